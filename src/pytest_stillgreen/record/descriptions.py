"""Signs, in loaded modules and live objects, that a class's description may be read. See `inputs/descriptions.py`."""

import sys
from collections.abc import Iterable, Mapping
from types import FunctionType

from ..inputs.descriptions import BLIND_PACKAGES, SHOWING_ATTRIBUTES, SHOWING_MODULES
from ..inputs.outline import NAMES_A_METACLASS, Statement
from ..inputs.roles import STDLIB
from ..inputs.uses import Behaviour
from . import objects
from .modules import Module, Modules
from .nodes import FUNCTION, Vertex

_WRAPPERS = 10
_ONLY_COMPARE = ("__instancecheck__", "__subclasscheck__")


def are_read_by_module(name: str, modules: Modules) -> bool:
    top = name.partition(".")[0]
    if top in sys.stdlib_module_names:
        return top in SHOWING_MODULES
    is_ours = modules.is_known(name) or name.rpartition(".")[0] in modules.by_name
    return not is_ours and top not in BLIND_PACKAGES


def are_read_by_a_metaclass(module: Module, statement: Statement, used: Iterable[Vertex]) -> bool:
    """`used` is what running the statement used. A function can be a metaclass too, and leave no sign on the class."""
    if statement.traits & NAMES_A_METACLASS and any(each.kind == FUNCTION for each in used):
        return True
    return bool(statement.signature) and not all(
        _is_plain_class(module.namespace.get(each)) for each in statement.classes
    )


def are_read_by_a_call(behaviour: Behaviour, arguments: Mapping[str, object]) -> bool:
    """Not by a decorator that takes a function's docstring for its help text, or a proxy that hands on a plain name."""
    for name in map(arguments.get, behaviour.attribute_names):
        if type(name) is not str or not SHOWING_ATTRIBUTES.isdisjoint(name.split(".")):
            return True
    return not all(map(_is_no_method, map(arguments.get, behaviour.documented)))


def _is_no_method(value: object) -> bool:
    """Whether it is a function whose docstring is no part of a description, and wraps only such functions."""
    for _ in range(_WRAPPERS):
        if type(value) is not FunctionType:
            return False
        name = value.__code__.co_qualname
        if "." in name and "<locals>" not in name:
            return False
        if (value := objects.state_of(value).get("__wrapped__")) is None:
            return True
    return False


def _is_plain_class(value: object) -> bool:
    metaclasses = (each for each in objects.classes_of(type(value)) if objects.role_of_class(each) != STDLIB)
    members = (member for each in metaclasses for member in objects.state_of(each).items())
    return objects.is_a(value, type) and not any(
        objects.is_descriptor(member) and name not in _ONLY_COMPARE for name, member in members
    )
