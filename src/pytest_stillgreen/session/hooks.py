"""The hooks that the project itself implements."""

import types
from collections.abc import Iterable

import pluggy
import pytest

from ..inputs.roles import PROJECT, role_of
from ..inputs.sources import Sources
from ..inputs.uses import How, Root

_OF_COLLECTORS = ("pytest_collectstart", "pytest_collectreport")
_LEAD_TO_ITEMS = ("result", "session", "obj", "module", "collect")
_KEEP_NOTHING, _MARK = ("add_marker", "get_closest_marker", "iter_markers", "getoption", "getini"), ("pytest", "mark")
COME_AFTER = ("pytest_terminal_summary", "pytest_unconfigure")  # the end of the session


def project_hooks(config: pytest.Config, name: str) -> list[tuple[pluggy.HookImpl, str]]:
    """Each with the path of its file."""
    found = []
    caller = vars(config.pluginmanager.hook).get(name)
    for hook in caller.get_hookimpls() if caller else ():
        code = getattr(hook.function, "__code__", None)
        is_module = isinstance(hook.plugin, types.ModuleType)
        path = (getattr(hook.plugin, "__file__", "") if is_module else code.co_filename if code else "") or ""
        if role_of(path) == PROJECT:
            found.append((hook, path))
    return found


def _only_watches(name: str, hook: pluggy.HookImpl, path: str, sources: Sources) -> bool:
    """Whether the hook hears of collectors without getting at their items, as one that logs errors does."""
    code = getattr(hook.function, "__code__", None)
    body = code and name in _OF_COLLECTORS and sources.at(path).outline.body_at(code.co_firstlineno)
    if not body or not body.uses.attributes.isdisjoint(_LEAD_TO_ITEMS):
        return False
    changes = (change for behaviour in body.uses.behaviours.values() for change in behaviour.changes)
    return not any(each.stores_argument or each.root is Root.PARAMETER for each in changes)


def _only_marks(hook: pluggy.HookImpl, path: str, sources: Sources) -> bool:
    """Whether the hook leaves nothing behind but marks on its items."""
    code = getattr(hook.function, "__code__", None)
    body = code and sources.at(path).outline.body_at(code.co_firstlineno)
    if not body:
        return False
    changes = (change for behaviour in body.uses.behaviours.values() for change in behaviour.changes)
    return all(
        each.how is How.CALL
        and (each.ref.path[-1] in _KEEP_NOTHING if each.root is Root.PARAMETER else each.ref.path[:2] == _MARK)
        for each in changes
    )


def taking_part(config: pytest.Config, names: Iterable[str], sources: Sources) -> bool:
    return not all(_only_watches(*each, sources) for each in _all_hooks(config, names))


def leaving_something(config: pytest.Config, names: Iterable[str], sources: Sources) -> bool:
    """For a later hook to find."""
    return not all(
        _only_watches(*each, sources) or _only_marks(*each[1:], sources) for each in _all_hooks(config, names)
    )


def _all_hooks(config: pytest.Config, names: Iterable[str]) -> list[tuple[str, pluggy.HookImpl, str]]:
    return [(name, *each) for name in names for each in project_hooks(config, name)]
