"""The project's modules that were imported before the plugin started, as for a warning filter or an entry point.

A copy of the process imports them again, to see what that does. Where it cannot, they count whole for every item.
"""

import gc
import sys
from importlib import import_module
from types import FunctionType, ModuleType
from typing import NamedTuple

import pytest

from ..inputs.roles import PACKAGE
from ..record import objects
from ..record.names import nodes
from ..record.names.modules import Module
from ..record.names.nodes import Node, Vertex
from ..record.recorder import Recorder
from .fork import Fork
from .running.observation import Observation


class _Import(NamedTuple):
    """Of one module. Statements are known by their index."""

    began: tuple[int, ...]
    inputs: dict[int, set[Vertex]]
    effects: dict[int, set[Node]]


def take_in(config: pytest.Config, observation: Observation, *, is_first_run: bool) -> None:
    recorder = observation.recorder
    modules, recorder.imports.waiting = recorder.imports.waiting or [], None
    plugins = {id(vars(each)) for each in config.pluginmanager.get_plugins() if isinstance(each, ModuleType)}
    seen = _import_again(observation, modules) if modules and is_first_run and _were_only_imported(modules) else {}
    for module in modules:
        if module.path not in seen or id(module.namespace) in plugins:  # A plugin's hooks may have run already.
            recorder.imports.count_whole(module)
        if module.path in seen:
            recorder.imports.adopt(module, *seen[module.path])
    if seen:
        _watch(recorder, modules)


def _were_only_imported(modules: list[Module]) -> bool:
    """No script of the project has started pytest, and no installed package has got at them."""
    names = {name for module in modules for name in module.names}
    if "__main__" in names or not all(module.is_in_place() for module in modules):
        return False
    namespaces = map(objects.state_of, list(sys.modules.values()))
    installed = (each for each in namespaces if objects.role_of_namespace(each) == PACKAGE)
    return names.isdisjoint(_origin_of(value) for each in installed for value in list(each.values()))


def _origin_of(value: object) -> str:
    """The name of its module. attrs gives one of its own functions the `__module__` of each class that gets it."""
    if type(value) is FunctionType:
        return str(value.__globals__.get("__name__"))
    return str(objects.state_of(value).get("__name__")) if objects.is_a(value, ModuleType) else objects.home_of(value)


def _import_again(observation: Observation, modules: list[Module]) -> dict[str, _Import]:
    for module in modules:
        module.source.outline  # noqa: B018  The copy cannot use the store.
    try:
        fork = Fork(lambda _: _observe(observation, modules), observation.recorder.today.sources)
    except OSError:
        return {}
    with observation.apart():
        seen: dict[str, _Import] | None = fork.request(None)
        fork.close()
    return seen or {}


def _observe(observation: Observation, modules: list[Module]) -> dict[str, _Import]:
    recorder = observation.recorder
    names = [name for module in modules for name in module.names]
    for name in names:
        del sys.modules[name]
    with observation.paused(False):
        for name in reversed(names):  # `sys.modules` has each after those that it has imported.
            import_module(name)
    if recorder.local_fault or len(recorder.modules.by_path) != len(modules):
        return {}
    writes = recorder.effects.find(modules, eager=False)
    found = {each.path: _Import(each.began, {}, {}) for each in modules}
    for target, writers in writes.writers.items():
        for module, statement in writers:
            found[module.path].effects.setdefault(statement.index, set()).add(target)
    recorder.catch_up()
    ended = recorder.end_item(recorder.ambient)
    recorder.state.compare()
    for activity in ended.activities:
        node = activity.scope.stands_for
        has_kept = recorder.state.libraries.has_kept(activity) or recorder.state.hand_on(activity)[0]
        if has_kept and node and activity.scope.is_statement:  # Who relies on that work is not known.
            found[node.where].effects.setdefault(node.number, set()).add(nodes.AMBIENT)
    for module in modules:
        found[module.path].inputs.update((index, scope.nodes) for index, scope in module.scopes.items())
    return found


def _watch(recorder: Recorder, modules: list[Module]) -> None:
    homes = {id(module.namespace): module for module in modules}
    for function in gc.get_objects():
        if type(function) is FunctionType and (module := homes.get(id(function.__globals__))):
            filename = function.__code__.co_filename
            if filename in (module.path, module.namespace.get("__file__")):
                recorder.modules.by_filename[filename] = module
                recorder.observer.calls.watch_whole(function)
