"""pytest-dependency skips a test unless those that it names have passed in the same run."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import pytest

from .protocol import Adapter, Need

_SCOPES: dict[str, Any] = {
    "session": pytest.Session,
    "package": pytest.Package,
    "module": pytest.Module,
    "class": pytest.Class,
}
_PARTS_LEFT_OUT = {"module": 1, "class": 2}  # of a node id, in its default name


class PytestDependency(Adapter):
    skipping_modules = frozenset({"pytest_dependency"})

    def compares_items(self, items: Sequence[pytest.Item]) -> bool:
        return any(_scope_of(item) in ("session", "package") or _calls_depends(item) for item in items)

    def needs(self, items: Sequence[pytest.Item]) -> Iterator[Need]:
        marks_all = self.config.getini("automark_dependency")
        earlier: list[pytest.Item] = []
        named: dict[tuple[object, str], list[pytest.Item]] = {}
        for item in items:
            mark = item.get_closest_marker("dependency")
            if _calls_depends(item):  # Which ones is known only when it runs.
                yield from ((item, each) for each in earlier)
            if mark and _scope_of(item) in _SCOPES:
                around = item.getparent(_SCOPES[_scope_of(item)])
                for name in mark.kwargs.get("depends") or ():
                    yield from ((item, each) for each in named.get((around, name), ()))
            if mark or marks_all:
                earlier.append(item)
                for scope, kind in _SCOPES.items():
                    default = item.nodeid.split("::", _PARTS_LEFT_OUT.get(scope, 0))[-1]
                    name = (mark and mark.kwargs.get("name")) or default
                    named.setdefault((item.getparent(kind), name), []).append(item)


def _scope_of(item: pytest.Item) -> str:
    mark = item.get_closest_marker("dependency")
    return str(mark.kwargs.get("scope", "module")) if mark else ""


def _calls_depends(item: pytest.Item) -> bool:
    """Whether the test or one of its fixtures names the plugin's function."""
    fixtures = getattr(getattr(item, "_fixtureinfo", None), "name2fixturedefs", {}).values()
    functions = [getattr(item, "function", None), *(each.func for definitions in fixtures for each in definitions)]
    codes = (getattr(inspect.unwrap(each), "__code__", None) for each in functions if inspect.isroutine(each))
    return any(code and "depends" in code.co_names for code in codes)
