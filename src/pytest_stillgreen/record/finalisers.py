"""The functions that a class's finaliser may run. It runs whenever garbage is collected, so no scope sees them."""

from collections.abc import Iterator
from types import FunctionType
from typing import Any

from ..observe.events import names_in
from . import objects
from .modules import Modules
from .nodes import Node

_FIRST = ("__del__", "close", "flush")  # The native finaliser of a stream calls the last two.
_HOLDS_A_FUNCTION_IN = {property: "fget", staticmethod: "__func__", classmethod: "__func__"}


def run_by_the_finaliser(modules: Modules, kind: object) -> Iterator[Node]:
    """As far as names lead: to its methods, and to the functions among their globals."""
    if not objects.is_a(kind, type) or (finaliser := objects.attribute(kind, "__del__")) is objects.MISSING:
        return
    states = list(map(objects.state_of, objects.classes_of(kind)))
    pending: list[Any] = [
        state.get(name) for state in states for name in _FIRST[: 1 if type(finaliser) is FunctionType else None]
    ]
    seen: set[FunctionType] = set()
    while pending:
        function = pending.pop()
        if type(type(function)) is type and type(function) in _HOLDS_A_FUNCTION_IN:
            pending.append(getattr(function, _HOLDS_A_FUNCTION_IN[type(function)]))
        elif type(function) is FunctionType and function not in seen:
            seen.add(function)
            pending.append(objects.state_of(function).get("__wrapped__"))
            code = function.__code__
            if module := modules.by_filename.get(code.co_filename):
                yield from module.entered_at(code.co_firstlineno, code.co_name.startswith("<"))
            places = [*states, function.__globals__] if module else states
            pending += (place[name] for name in names_in(code) for place in places if name in place)
