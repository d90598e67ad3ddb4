"""The hooks that the project itself implements."""

import gc
import types
from collections.abc import Iterable

import pluggy
import pytest

from ...inputs.roles import PROJECT, role_of
from ...source.sources import Sources
from ...source.uses import Change, How, Root, Uses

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


def installed_hooks(config: pytest.Config, name: str) -> set[str]:
    """The top-level packages of the hooks that are not the project's."""
    others = set(getattr(config.pluginmanager.hook, name).get_hookimpls())
    others -= {hook for hook, _ in project_hooks(config, name)}
    return {str(getattr(hook.function, "__module__", "")).partition(".")[0] for hook in others}


def _uses_of(hook: pluggy.HookImpl, path: str, sources: Sources) -> Uses | None:
    code = getattr(hook.function, "__code__", None)
    body = code and sources.at(path).outline.body_at(code.co_firstlineno)
    return body.uses if body else None


def _changes(uses: Uses) -> list[Change]:
    changes = (change for behaviour in uses.behaviours.values() for change in behaviour.changes)
    return [each for each in changes if each.how not in (How.START, How.SUPPLY)]  # Each comes with its call.


def _only_watches(name: str, hook: pluggy.HookImpl, path: str, sources: Sources) -> bool:
    """Whether the hook hears of collectors without getting at their items, as one that logs errors does."""
    uses = _uses_of(hook, path, sources) if name in _OF_COLLECTORS else None
    if not uses or not uses.attributes.isdisjoint(_LEAD_TO_ITEMS):
        return False
    changes = (each for each in _changes(uses) if each.ref.path[-1:] != ("nodeid",) or each.how is not How.PASS)
    return not any(each.stores_argument or each.root is Root.PARAMETER for each in changes)


def _marks_each_alone(name: str, hook: pluggy.HookImpl, path: str, sources: Sources) -> bool:
    code = getattr(hook.function, "__code__", None)
    if name != "pytest_collection_modifyitems" or code is None or (code.co_name, code.co_filename) != (name, path):
        return False
    from .marking import marks_each_alone  # Few runs need it.

    return marks_each_alone(sources.at(path).text or b"", code.co_firstlineno)


def _leaves_nothing(hook: pluggy.HookImpl, path: str, sources: Sources) -> bool:
    """Apart from marks on its items, and the settings of the garbage collector."""

    def is_harmless(change: Change) -> bool:
        chain = change.ref.path
        if change.root is Root.PARAMETER:
            return chain[-1] in _KEEP_NOTHING
        return chain[:2] == _MARK or (len(chain) == 2 and hook.function.__globals__.get(chain[0]) is gc)

    uses = _uses_of(hook, path, sources)
    return uses is not None and all(each.how is How.CALL and is_harmless(each) for each in _changes(uses))


def seeing_items(config: pytest.Config, names: Iterable[str], sources: Sources) -> bool:
    return not all(_only_watches(*each, sources) for each in _all_hooks(config, names))


def taking_part(config: pytest.Config, names: Iterable[str], sources: Sources) -> bool:
    """In what the items of other files are like."""
    return not all(
        _only_watches(*each, sources) or _marks_each_alone(*each, sources) for each in _all_hooks(config, names)
    )


def leaving_something(config: pytest.Config, names: Iterable[str], sources: Sources) -> bool:
    """For a later hook to find."""
    return not all(
        _only_watches(*each, sources) or _leaves_nothing(*each[1:], sources) for each in _all_hooks(config, names)
    )


def _all_hooks(config: pytest.Config, names: Iterable[str]) -> list[tuple[str, pluggy.HookImpl, str]]:
    return [(name, *each) for name in names for each in project_hooks(config, name)]
