"""A library's function that shows up on a stack, with what its bytecode says about the state that it may keep."""

import dis
from collections.abc import Iterator
from functools import cached_property
from inspect import CO_OPTIMIZED
from itertools import pairwise
from types import CodeType

from ..inputs.roles import GENERATED, PACKAGE, STDLIB, package_of
from ..observe.calls import Calls
from . import objects
from .names.nodes import Node, cell

_HARNESS = ("_pytest", "pluggy", "xdist", "execnet", "hypothesis", "coverage", "pytest_asyncio", "pytest_django")
_FILLING = frozenset({"setdefault", "append", "add", "update", "set", "put", "insert", "extend", "setattr"})
_REBINDING = frozenset(dis.opmap[name] for name in ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF"))
_STORE_ITEM, _STORE_GLOBAL, _STORE_DEREF = (dis.opmap[f"STORE_{each}"] for each in ("SUBSCR", "GLOBAL", "DEREF"))


class LibrarySite:
    """A function of the standard library or of an installed package."""

    def __init__(self, code: CodeType, role: str, namespace: dict[str, object]) -> None:
        self.code, self.namespace = code, namespace
        self.cell = cell_of(code)
        self.is_function = bool(code.co_flags & CO_OPTIMIZED)
        self.is_standard = role in (STDLIB, GENERATED)
        self.is_harness = package_of(code.co_filename) in _HARNESS
        self.is_a_hook_call = package_of(code.co_filename) == "pluggy"
        self.is_machinery = (
            self.is_harness or role not in (PACKAGE, STDLIB) or code.co_filename.startswith("<frozen imp")
        )
        self.is_watched = False

    @cached_property
    def can_fill(self) -> bool:
        return _STORE_ITEM in self.code.co_code[::2] or not _FILLING.isdisjoint(self.code.co_names)

    @cached_property
    def can_store(self) -> bool:
        return self.can_fill or not _REBINDING.isdisjoint(self.code.co_code[::2])

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """Its parameters, and those of enclosing functions."""
        return self.code.co_varnames[: self.code.co_argcount + self.code.co_kwonlyargcount] + self.code.co_freevars

    @cached_property
    def names(self) -> frozenset[str]:
        """The attributes and globals that it names."""
        return frozenset(self.code.co_names)

    @cached_property
    def global_stores(self) -> list[str]:
        """The globals that it binds, and the tables that it may fill."""
        tables = {name for name in self.code.co_names if self.can_fill and objects.is_a_table(self.namespace.get(name))}
        if not tables and _STORE_GLOBAL not in self.code.co_code[::2]:
            return []
        names = []
        for step, following in pairwise(dis.get_instructions(self.code)):
            is_only_read = following.opname in ("LOAD_ATTR", "LOAD_METHOD") and following.argval not in _FILLING
            is_filled = step.opname == "LOAD_GLOBAL" and step.argval in tables and not is_only_read
            names += [step.argval] if is_filled or step.opcode == _STORE_GLOBAL else []
        return names

    @cached_property
    def cache(self) -> object:
        """The `functools.cache` around it, if there is one."""
        top, *rest = self.code.co_qualname.split(".")
        found = objects.attribute(self.namespace.get(top), *rest)
        found = found.__func__ if type(found) in (staticmethod, classmethod) else found  # type: ignore[attr-defined]
        return found if type(found).__name__ == "_lru_cache_wrapper" else None

    def watch(self, calls: Calls) -> None:
        if not self.is_watched and not self.is_machinery:
            self.is_watched = True
            calls.watch_code(self.code, self.namespace)


def names_bound_in(code: CodeType) -> Iterator[str]:
    """The attributes, globals and closure variables that it binds. `dis` would take twenty times as long."""
    instructions, high = code.co_code, 0
    variables = tuple(dict.fromkeys((*code.co_varnames, *code.co_cellvars))) + code.co_freevars
    for operation, argument in zip(instructions[::2], instructions[1::2], strict=True):
        if operation in _REBINDING:
            yield (variables if operation == _STORE_DEREF else code.co_names)[high | argument]
        high = (high | argument) << 8 if operation == dis.EXTENDED_ARG else 0


def cell_of(code: CodeType) -> Node:
    """For a library's function. Reached by entering it, once it is watched."""
    return cell(code.co_filename, str(code.co_firstlineno))
