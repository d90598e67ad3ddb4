"""The adapters of one run, asked as one."""

import importlib
import sys
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import pytest

from .protocol import Adapter, Databases, Need

# By the module that must be loaded: the adapter's module and class.
_ADAPTERS = (
    ("pytest", "rewriters", "Rewriters"),
    ("pytest", "collectors", "Collectors"),
    ("syrupy", "syrupy", "Syrupy"),
    ("inline_snapshot.pytest_plugin", "inline_snapshot", "InlineSnapshot"),
    ("pytest_dependency", "pytest_dependency", "PytestDependency"),
    ("pytest_depends", "pytest_depends", "PytestDepends"),
    ("pytest_order", "pytest_order", "PytestOrder"),
    ("pytest_django.plugin", "pytest_django", "PytestDjango"),
)


class Adapters(Adapter):
    """Make it once all plugins are configured."""

    def __init__(self, config: pytest.Config) -> None:
        super().__init__(config)
        self._active: list[Adapter] = [
            getattr(importlib.import_module(f".{module}", __package__), name)(config)
            for needed, module, name in _ADAPTERS
            if needed in sys.modules
        ]
        self.skipping_modules = {module for each in self._active for module in each.skipping_modules}

    def needs_every_test(self) -> str:
        return self._why_every_test

    def compares_items(self, items: Sequence[pytest.Item]) -> bool:
        return any(each.compares_items(items) for each in self._active)

    def needs(self, items: Sequence[pytest.Item]) -> Iterator[Need]:
        for adapter in self._active:
            yield from (pair for pair in adapter.needs(items) if pair[0] is not pair[1])

    def neighbours(self, items: Sequence[pytest.Item]) -> dict[pytest.Item, list[str]]:
        found: dict[pytest.Item, list[str]] = {}
        for adapter in self._active:
            for item, names in adapter.neighbours(items).items():
                found.setdefault(item, []).extend(names)
        return found

    def has_set_up(self, fixture: str, databases: Databases) -> None:
        for adapter in self._active:
            adapter.has_set_up(fixture, databases)

    def leaves_out(self, left_out: Collection[str], running: Collection[str]) -> None:
        for adapter in self._active:
            adapter.leaves_out(left_out, running)

    def doubts(self, passed: Collection[str]) -> dict[str, str]:
        return {nodeid: reason for each in self._active for nodeid, reason in each.doubts(passed).items()}

    @cached_property
    def _why_every_test(self) -> str:
        for adapter in self._active:
            try:
                reason = adapter.needs_every_test()
            except (AttributeError, ImportError, LookupError, TypeError):
                reason = f"this version of {type(adapter).__module__.rpartition('.')[2]} is not known to be safe"
            if reason:
                return reason
        return ""
