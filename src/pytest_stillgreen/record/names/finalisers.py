"""The functions that a finaliser may run. It runs whenever garbage is collected, so no scope sees them."""

import gc
from collections.abc import Iterator, Mapping
from types import CellType, FunctionType

from ...observe.events import names_in
from .. import objects
from .modules import Module, Modules
from .nodes import Node

FINALISER = "__del__"
_OF_A_STREAM = ("close", "flush")  # Its native finaliser calls them.
_WRAPPERS = (property, staticmethod, classmethod, CellType)


def run_by_finalisers(modules: Modules, module: Module, name: str) -> Iterator[Node]:
    """For a class and those in it, or for a function that defines one. They are followed as far as names lead."""
    top, *rest = name.split(".")
    owners = [objects.attribute(module.namespace.get(top), *rest)]
    for owner in owners:
        if not objects.is_a(owner, type):
            yield from _named_from(modules, [owner], [])
            continue
        inner = objects.state_of(owner).values()
        owners += (each for each in inner if objects.is_a(each, type) and _is_defined_in(each, owner))
        if (finaliser := objects.attribute(owner, FINALISER)) is not objects.MISSING:
            states, first = _states_of(owner), (FINALISER,) if type(finaliser) is FunctionType else _OF_A_STREAM
            yield from _named_from(modules, [state.get(each) for state in states for each in first], states)


def _named_from(modules: Modules, pending: list[object], states: list[Mapping[str, object]]) -> Iterator[Node]:
    seen: set[int] = set()
    while pending:
        function = pending.pop()
        if objects.address(function) in seen:
            continue
        seen.add(objects.address(function))
        if objects.is_a(function, _WRAPPERS):
            pending += gc.get_referents(function)
        elif type(function) is FunctionType:
            code, places = function.__code__, list(states)
            names = names_in(code)
            pending += (*(function.__closure__ or ()), *(function.__defaults__ or ()))
            if module := modules.by_filename.get(code.co_filename):
                yield from module.entered_at(code.co_firstlineno, code.co_name.startswith("<"))
                named = map(function.__globals__.get, names)
                places += (function.__globals__, *(state for each in named for state in _states_of(each)))
            pending += (place[each] for each in names for place in places if each in place)


def _states_of(value: object) -> list[Mapping[str, object]]:
    """Where its attributes are, for a class or module as for an instance."""
    return list(map(objects.state_of, (value, *objects.classes_of(value))))


def _is_defined_in(inner: object, outer: object) -> bool:
    names = [type.__getattribute__(each, "__qualname__") for each in (inner, outer)]
    return bool(names[0].startswith(names[1] + "."))
