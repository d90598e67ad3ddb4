"""Digests of live values: parameters, marks and options."""

import datetime
import decimal
import enum
import fractions
import io
import re
import types
import uuid
from collections.abc import Callable, Iterable
from hashlib import sha256
from pathlib import PurePath

from .model import digest_of
from .places import Places

_EXACT_REPR = frozenset(
    {type(None), bool, float, complex, bytes, range, type(...)}
    | {decimal.Decimal, fractions.Fraction, uuid.UUID, datetime.date, datetime.timedelta, datetime.timezone}
)
_MUTABLE = (list, dict, set, bytearray)
_MAX_DEPTH = 40
_OBJECT_DEPTH = 3


class Fingerprint:
    """Describes values without running any of the project's code.

    `exact` stays true while the description determines the value. Once it is false, the caller
    must also depend on the code that built the value.
    """

    def __init__(self, places: Places, is_named: Callable[[object], bool] = lambda _: False) -> None:
        self._places, self._is_named = places, is_named
        self._seen: dict[int, tuple[int, object]] = {}  # Holding an object keeps its id from being used again.
        self._open: set[int] = set()
        self.exact = True

    def digest(self, value: object) -> str:
        return digest_of(self._describe(value, _OBJECT_DEPTH))

    def _describe(self, value: object, objects_left: int) -> object:
        kind = type(value)
        if type(value) is str:
            return self._places.portable_text(value)
        if type(value) is int:
            return value if value.bit_length() < 64 else ("int", hex(value))
        if type(kind) is type and kind in _EXACT_REPR:
            return value
        key = id(value)
        if key in self._open or len(self._open) > _MAX_DEPTH:
            self.exact = False
            return ...
        label = kind.__qualname__
        if type(kind) is type and kind in _MUTABLE:  # A store into it shows wherever else it is.
            if key in self._seen:
                return ("again", self._seen[key][0])
            self._seen[key] = (len(self._seen), value)
            label += " with a name" * self._is_named(value)
        self._open.add(key)
        try:
            return (label, self._parts(value, objects_left))
        finally:
            self._open.discard(key)

    def _parts(self, value: object, objects_left: int) -> object:
        kind = type(value)
        for container in (list, tuple, set, frozenset, dict):
            if issubclass(kind, container):
                self.exact &= kind is container
                members: Iterable[object] = dict.items(value) if container is dict else container.__iter__(value)  # type: ignore[arg-type]
                parts = [self._describe(member, objects_left) for member in members]
                return sorted(map(repr, parts)) if container in (set, frozenset) else parts
        if kind.__module__.startswith("pathlib") and isinstance(value, PurePath):
            return self._places.portable_text(str(value))
        if type(value) is datetime.datetime or type(value) is datetime.time:
            return (repr(value.replace(tzinfo=None)), self._describe(value.tzinfo, objects_left))
        if type(value) is bytearray:
            return bytes(value)
        if type(value) is re.Pattern:
            return (value.pattern, value.flags)
        if kind is type and getattr(value, "__module__", "") == "builtins":
            return repr(value)
        self.exact = False
        return self._outline(value, objects_left)

    def _outline(self, value: object, objects_left: int) -> object:
        """Tells objects apart where their order, and so their ids, can differ between runs."""
        kind = type(value)
        if issubclass(kind, type):
            return type.__repr__(value)
        if type(value) is types.FunctionType:
            return value.__qualname__
        if issubclass(kind, types.ModuleType):
            return object.__getattribute__(value, "__dict__").get("__name__")
        if issubclass(kind, enum.Enum):
            return object.__getattribute__(value, "_name_")
        for base in (str, int, float):
            if issubclass(kind, base):
                return base.__repr__(value)
        if kind.__module__ in ("numpy", "array", "builtins"):
            try:
                view = memoryview(value)  # type: ignore[arg-type]
                return None if "O" in view.format else sha256(view.tobytes()).hexdigest()
            except (TypeError, ValueError):
                return None
        if not objects_left:
            return None
        return [(name, self._describe(each, objects_left - 1)) for name, each in _public_state(value)]


def _public_state(value: object) -> list[tuple[str, object]]:
    """Private attributes are left out: they hold counters, caches and addresses."""
    try:
        state = dict(object.__getattribute__(value, "__dict__"))
    except (AttributeError, TypeError):
        state = {}
    for base in type(value).__mro__:
        for name, slot in vars(base).items():
            if type(slot) is types.MemberDescriptorType:
                try:
                    state[name] = slot.__get__(value)
                except AttributeError:
                    continue
    if type(value) is io.FileIO and type(state.get("name")) is int:
        del state["name"]  # A descriptor's number tells only how many other files were open.
    return [(name, each) for name, each in state.items() if type(name) is str and not name.startswith("_")]
