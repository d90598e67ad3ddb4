"""Looks at live objects without running any of their code."""

import enum
import gc
import itertools
import logging
import re
import sys
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..inputs.roles import PROJECT, STDLIB, role_of
from ..source.uses import Ref
from .names.modules import Module, Modules
from .names.nodes import Node, cell

MISSING = object()
address = object.__hash__  # Unlike `id`, it raises no audit event.
_bases: Callable[[object], tuple[type, ...]] = vars(type)["__mro__"].__get__
_class_state: Callable[[type], Mapping[str, object]] = vars(type)["__dict__"].__get__
_has_state: Callable[[type], int] = vars(type)["__dictoffset__"].__get__
CONTAINERS = (dict, list, set, bytearray)
TABLES = (*CONTAINERS, deque)
SCALARS = frozenset({str, bytes, int, bool, float, type(None)})
_NATIVE_METHODS = (types.BuiltinMethodType, types.MethodWrapperType)
_CODE = (type, types.ModuleType, types.FunctionType, types.CodeType, types.BuiltinFunctionType)
_ENDS = (*_CODE, types.FrameType, logging.Logger)
_WITHOUT_STATE = (str, bytes, int, float, complex, tuple, frozenset, type(None), range, re.Pattern, enum.Enum)
_OF_VALUES = (
    "typing",
    "typing_extensions",
    "types",
    "pathlib",
    "datetime",
    "decimal",
    "fractions",
    "uuid",
    "zoneinfo",
    "_pytest",
)
_MANY = 5000
_HOLLOW = ("abc", "typing")
REACH_LIMIT = 1500


class Found(NamedTuple):
    """Where a chain of names first leaves the modules."""

    namespace: dict[str, object]
    name: str
    value: object
    rest: tuple[str, ...]


_SLOTS = (types.MemberDescriptorType, type(Found.name))


def find(module: Module, ref: Ref) -> Found:
    namespace, name, path = module.namespace, "", ref.path
    value: object = sys.modules.get(module.absolute(ref.module), MISSING) if ref.module else MISSING
    if not ref.module:
        name, path = path[0], path[1:]
        value = namespace.get(name, MISSING)
    while path and is_a(value, types.ModuleType):
        namespace, name, path = state_of(value), path[0], path[1:]
        value = namespace.get(name, MISSING)
    if is_a(value, _NATIVE_METHODS) and is_a(table := getattr(value, "__self__", None), TABLES):
        value = table  # `add = table.append` is one more name for the table.
    return Found(namespace, name, value, path)


def is_a(value: object, kinds: type | tuple[type, ...]) -> bool:
    """`isinstance` would ask a proxy for its `__class__`, and so wake it."""
    return issubclass(type(value), kinds)


def is_a_table(value: object) -> bool:
    return any("__setitem__" in _class_state(each) for each in _bases(type(value))) or is_a(value, set)


def state_of(value: object) -> dict[str, object]:
    kind = type(value)
    try:
        if not _has_state(kind):
            return {}
        state = (type if issubclass(kind, type) else object).__getattribute__(value, "__dict__")
    except (AttributeError, TypeError):
        return {}
    return state if type(state) in (dict, types.MappingProxyType) else {}


def classes_of(value: object) -> tuple[type, ...]:
    """Where the attributes come from that are not the object's own."""
    kind = type(value)
    return _bases(value) + _bases(kind) if issubclass(kind, type) else _bases(kind)


def instances_among(values: Sequence[object], kinds: Iterable[type]) -> Iterator[object]:
    """Of exactly these classes."""
    if len(values) > _MANY and _can_hash_classes():
        return itertools.compress(values, map(set(kinds).__contains__, map(type, values)))
    return itertools.compress(values, map(set(map(address, kinds)).__contains__, map(address, map(type, values))))


def _can_hash_classes() -> bool:
    """Without running a metaclass's code. That is several times quicker than going by address."""
    metaclasses: list[type] = [type]
    for each in metaclasses:
        metaclasses += type.__subclasses__(each)
    return all(_look_up(each, "__hash__") is object.__hash__ for each in metaclasses)


def attribute(value: object, *names: str) -> object:
    for name in names:
        value = type(value) if name == "__class__" else _look_up(value, name)
    return value


def _look_up(value: object, name: str) -> object:
    found = state_of(value).get(name, MISSING)
    if found is MISSING:
        for state in map(_class_state, classes_of(value)):
            if name in state:
                return _in_slot(state[name], value) if type(state[name]) in _SLOTS else state[name]
    return found


def _in_slot(slot: Any, value: object) -> object:
    try:
        return slot if is_a(value, type) else slot.__get__(value)
    except (AttributeError, TypeError):
        return MISSING


def is_descriptor(value: object) -> bool:
    kind = type(value)
    if issubclass(kind, type):
        return False
    return hasattr(kind, "__get__") if type(kind) is type else _look_up(kind, "__get__") is not MISSING


def can_change(value: object) -> bool:
    if is_a(value, (types.MethodType, types.BuiltinMethodType)):
        return can_change(getattr(value, "__self__", None))
    if value is MISSING or type(value) is object or is_a(value, _CODE + _WITHOUT_STATE):
        return False
    if home_of(type(value)).partition(".")[0] in _OF_VALUES and type(value) is not types.SimpleNamespace:
        return False
    is_marker = not state_of(value) and _is_plain(value)
    return not is_marker and "__wrapped__" not in state_of(value)


def _is_plain(value: object) -> bool:
    """Its classes are the project's, and all of its own state is in its `__dict__`."""
    return all(
        (role_of_class(each) == PROJECT or home_of(each) in _HOLLOW) and not state_of(each).get("__slots__")
        for each in classes_of(value)[:-1]
    )


def home_of(kind: object) -> str:
    """The name of the module that defines a class or function."""
    if type(kind) is types.FunctionType or type(kind) is types.BuiltinFunctionType:
        return str(kind.__module__)
    return str(type.__getattribute__(kind if is_a(kind, type) else type(kind), "__module__"))


def role_of_namespace(namespace: dict[str, object]) -> str:
    path = namespace.get("__file__")
    if type(path) is str:
        return role_of(path)
    return STDLIB if str(namespace.get("__name__")).partition(".")[0] in sys.stdlib_module_names else PROJECT


def role_of_class(kind: object) -> str:
    return role_of_namespace(state_of(sys.modules.get(home_of(kind))))


def class_cells(modules: Modules, kind: type) -> list[Node]:
    """Whoever has an instance has reached its class by name, or the function that makes the class."""
    for each in type.__getattribute__(kind, "__mro__"):
        top = type.__getattribute__(each, "__qualname__").partition(".")[0]
        found = [module for module in modules.by_name.get(home_of(each), ()) if top in module.source.outline.binders]
        if found:
            return [cell(module.path, top) for module in found]
    return []


def class_holding(value: object, names: tuple[str, ...], *, rebinds: bool) -> type | None:
    """The class whose state changes through `value.name...`, if that state is not an instance's own."""
    if names[:1] == ("__class__",):
        value, names = type(value), names[1:]
    if is_a(value, type) and (not names or (rebinds and len(names) == 1)):
        return value  # type: ignore[return-value]
    if not names or (rebinds and len(names) == 1) or (names[0] in state_of(value) and not is_a(value, type)):
        return None
    owner = next((each for each in classes_of(value) if names[0] in state_of(each)), None)
    shared = state_of(owner).get(names[0])
    return owner if can_change(shared) and not is_descriptor(shared) else None


def holds_only_constants(value: object) -> bool:
    """Whether it is a plain container of scalars, and of tuples of them."""
    if type(value) not in (dict, list, set):
        return False
    layer = gc.get_referents(value)
    while tuples := [each for each in layer if type(each) is tuple]:
        if not all(type(each) is tuple or type(each) in SCALARS for each in layer):
            return False
        layer = gc.get_referents(*tuples)
    return SCALARS.issuperset(map(type, layer))


def kept_by(value: object) -> list[object]:
    """The value, or for a class or function the data that it carries."""
    if is_a(value, type):
        return [each for name, each in state_of(value).items() if not name.startswith("__")]
    if type(value) is types.FunctionType:
        return [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__, state_of(value)]
    return [value]


def reachable(*values: object, with_code: bool = False, ends: tuple[type, ...] = ()) -> list[object]:
    """The nearest objects that can hold others. The search stops at code, and at what the whole process shares."""
    found: dict[int, object] = {}
    code: dict[int, object] = {}
    layer, ends = list(values), _ENDS + ends
    while layer and len(found) < REACH_LIMIT:
        fresh = {address(each): each for each in layer[:REACH_LIMIT] if gc.is_tracked(each) or type(each) in CONTAINERS}
        inner = {key: each for key, each in fresh.items() if key not in found and not is_a(each, ends)}
        found |= inner
        if with_code:
            code |= {key: each for key, each in fresh.items() if is_a(each, (type, types.FunctionType))}
        layer = gc.get_referents(*inner.values())
    return [*found.values(), *code.values()]


def elements_of(value: object) -> list[object]:
    """What can change inside plain containers, however they are nested."""
    found = {address(value): value}
    layer = [value]
    while layer and len(found) < REACH_LIMIT:
        inside = gc.get_referents(*(each for each in layer if is_a(each, (tuple, *TABLES))))[:REACH_LIMIT]
        layer = [each for each in inside if gc.is_tracked(each) or type(each) is dict if address(each) not in found]
        found.update(zip(map(address, layer), layer, strict=True))
    return [each for each in found.values() if each is not value and can_change(each)]


def makes_fresh_objects(callee: object) -> bool:
    """Whether it is a class that neither it nor its metaclass turns into a singleton."""
    if not is_a(callee, type):
        return False
    for maker in (type.__getattribute__(callee, "__new__"), type.__getattribute__(type(callee), "__call__")):
        if type(maker) is types.FunctionType and role_of_class(maker) == PROJECT:
            return False
    return True
