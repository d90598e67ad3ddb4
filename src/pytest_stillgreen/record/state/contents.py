"""A digest of the addresses that an object leads to. It differs when anything is stored below the object."""

import dis
import gc
import logging
import types
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Set
from typing import NamedTuple, TypeGuard, TypeVar

from ...inputs.roles import PACKAGE, PROJECT
from ..objects import address, attribute, classes_of, home_of, is_a_table, is_descriptor, role_of_class, state_of

T = TypeVar("T")
_LIMIT = 50_000  # objects below one name
_WRAPPERS = 4  # around one method
ATOMS = frozenset({
    int, str, bytes, float, bool, complex, type(None), type(...), range, type, object, types.CodeType,
    types.ModuleType, types.FrameType, types.TracebackType, types.GetSetDescriptorType, types.MemberDescriptorType,
    types.WrapperDescriptorType, types.MethodDescriptorType,
})  # fmt: skip
_CONTAINERS = (dict, list, set, deque)
_PLAIN = frozenset({*_CONTAINERS, tuple, frozenset, types.CellType})
_WITHOUT_STATE = (
    "_pytest", "pluggy", "typing", "typing_extensions", "pathlib", "datetime", "decimal", "uuid", "zoneinfo", "re",
    "unittest", "inspect", "dataclasses", "_abc", "ast", "asyncio", "pydantic", "pydantic_core",
)  # fmt: skip
_SHOW_ALL_THEIR_STATE = ("builtins", "collections", "functools", "types", "weakref")
_STORE_DEREF = dis.opmap["STORE_DEREF"]
_IMMUTABLE_TYPE = 1 << 8
# How a kind of object is looked at
_SKIP, _OPEN, _OPEN_WITH_ATTRIBUTES, _OPAQUE, _FUNCTION, _FOREIGN = range(6)


class Contents(NamedTuple):
    address: int
    digest: int
    size: int
    is_opaque: bool  # Native code may keep more in it than the garbage collector shows.
    fills_itself: bool  # A mere read or call may store into it.


class Reader:
    """It stops at the project's instances, classes and functions, and at instances of installed packages."""

    def __init__(self, namespaces: set[int]) -> None:
        self._namespaces = namespaces  # the addresses of the globals of the project's modules
        self._way = by_class(_way_of)

    def is_foreign(self, value: object) -> bool:
        """Whether it is an instance of an installed package's Python class."""
        return self._way(type(value)) == _FOREIGN

    def is_opaque(self, value: object) -> bool:
        return self._way(type(value)) in (_FOREIGN, _OPAQUE) or issubclass(type(value), logging.Logger)

    def read(self, value: object) -> Contents | int:
        """Just the address, for an object that has no contents of its own to look at."""
        start = self._parts([value])
        if start is None:
            return address(value)
        seen, addresses, layer, size = {address(value)}, [], start, 0
        while layer and size < _LIMIT:
            addresses.append(hash(tuple(map(address, layer))))
            size += len(layer)
            inner = {address(each): each for each in layer if type(type(each)) is not type or type(each) not in ATOMS}
            fresh = [each for key, each in inner.items() if key not in seen]
            seen.update(inner)
            layer = (fresh and self._parts(fresh)) or []
        if type(value) is bytearray:
            addresses.append(hash(bytes(value)))
        is_opaque = self._way(type(value)) == _OPAQUE
        return Contents(address(value), hash(tuple(addresses)), size, is_opaque, _fills_itself(value))

    def _parts(self, values: list[object]) -> list[object] | None:
        """What these objects refer to. None if none of them is looked into."""
        opened: list[object] = []
        parts: list[object] = []
        for value in values:
            way = self._way(type(value))
            if way == _FUNCTION:
                if address(value.__globals__) not in self._namespaces:  # type: ignore[attr-defined]
                    opened += value.__closure__ or ()  # type: ignore[attr-defined]
            elif _makes_only_empty_tables(value):
                parts += (part for entry in list(dict.items(value)) if _is_filled(entry[1]) for part in entry)
            elif way not in (_SKIP, _FOREIGN):
                if way == _OPEN_WITH_ATTRIBUTES:
                    state_of(value)  # Python makes its `__dict__` on demand, which would look like a change.
                opened.append(value)
        return [*gc.get_referents(*opened), *parts] if opened or parts or _makes_only_empty_tables(values[0]) else None


def reached_from(roots: list[object], ends: Set[int], classes: Set[int]) -> dict[int, object] | None:
    """What the roots lead to, by address. It passes no end, and only these classes. None if that is too much."""
    found: dict[int, object] = {}
    layer = roots
    while layer:
        if len(found) > 4 * _LIMIT:
            return None
        layer = list(filter(gc.is_tracked, layer))
        by_address = dict(zip(map(address, layer), layer, strict=True))
        fresh = {key: each for key, each in by_address.items() if key not in found and key not in ends}
        found |= fresh
        values = [each for key, each in fresh.items() if key in classes or not _ends_a_walk(type(each))]
        functions = [each for each in values if type(each) is types.FunctionType]
        layer = gc.get_referents(*(each for each in values if type(each) is not types.FunctionType))
        layer += (part for each in functions for part in (each.__closure__, each.__defaults__, vars(each)))
    return found


def by_class(function: Callable[[type], T]) -> Callable[[type], T]:
    """A cache that neither keeps a class alive nor runs its metaclass's `__hash__`."""
    known: dict[int, tuple[T, object]] = {}

    def cached(kind: type) -> T:
        key = address(kind)
        if key not in known:
            known[key] = (function(kind), weakref.ref(kind, lambda _: known.pop(key, None)))
        return known[key][0]

    return cached


@by_class
def is_of_the_project(kind: type) -> bool:
    """Whether the class, or one of its bases, is the project's."""
    bases = classes_of(kind)[: -len(type(kind).__mro__)]
    return any(role_of_class(each) == PROJECT and not each.__flags__ & _IMMUTABLE_TYPE for each in bases)


@by_class
def code_in(kind: type) -> set[int]:
    """The code of a class's own descriptors, and of the wrappers around its methods, by address."""
    found: set[int] = set()
    layer = list(state_of(kind).values())
    for _ in range(_WRAPPERS):
        wrappers = [each for each in layer if type(each) is not types.FunctionType and is_descriptor(each)]
        layer += [attribute(type(each), "__get__") for each in wrappers]
        functions = [each for each in layer if type(each) is types.FunctionType]
        found.update(address(each.__code__) for each in functions)
        layer = [part for each in wrappers for part in (*gc.get_referents(each), *list(state_of(each).values()))]
        layer += gc.get_referents(*(variable for each in functions for variable in each.__closure__ or ()))
    return found


@by_class
def _ends_a_walk(kind: type) -> bool:
    is_code = issubclass(kind, (type, types.ModuleType, logging.Logger, logging.Handler))
    return is_code or (type(kind) is type and kind in ATOMS) or home_of(kind).partition(".")[0] in ("_pytest", "pluggy")


def _way_of(kind: type) -> int:
    package = home_of(kind).partition(".")[0]
    if kind is types.FunctionType:
        return _FUNCTION
    if type(kind) is type and kind in _PLAIN:
        return _OPEN
    if issubclass(kind, (type, types.ModuleType, logging.Logger, logging.Handler, str, int, float, bytes)):
        return _SKIP
    if (type(kind) is type and kind in ATOMS) or package in _WITHOUT_STATE:
        return _SKIP
    if issubclass(kind, (*_CONTAINERS, tuple)):
        return _OPEN_WITH_ATTRIBUTES
    if is_of_the_project(kind):
        return _SKIP
    is_compiled = not kind.__dictoffset__ and any(map(_has_a_native_new, kind.__mro__[:-1]))  # as by Cython
    is_native = bool(kind.__flags__ & _IMMUTABLE_TYPE) or is_compiled
    if is_native and package.lstrip("_") not in _SHOW_ALL_THEIR_STATE:
        return _OPAQUE
    return _FOREIGN if role_of_class(kind) == PACKAGE and not is_native else _OPEN_WITH_ATTRIBUTES


def _makes_only_empty_tables(value: object) -> TypeGuard[dict[object, object]]:
    """A read of it adds an entry, and that is no work."""
    return type(value) is defaultdict and any(value.default_factory is each for each in _CONTAINERS)


def _is_filled(entry: object) -> bool:
    return not any(type(entry) is each for each in _CONTAINERS) or bool(entry)


def _has_a_native_new(kind: type) -> bool:
    return type(state_of(kind).get("__new__")) is types.BuiltinFunctionType


def _fills_itself(value: object) -> bool:
    kind = type(value)
    if (type(kind) is type and kind in _PLAIN) or _makes_only_empty_tables(value) or home_of(kind) == "_io":
        return False
    if type(value) is types.FunctionType:
        variables = gc.get_referents(*value.__closure__ or ())
        return any(map(is_a_table, variables)) or _STORE_DEREF in value.__code__.co_code[::2]
    return any(not {"__missing__", "__next__", "__call__"}.isdisjoint(vars(each)) for each in kind.__mro__)
