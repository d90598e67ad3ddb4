"""What a piece of Python code can read and change, as far as its text shows."""

import json
from dataclasses import dataclass, field
from enum import IntEnum, auto
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple


class Ref(NamedTuple):
    """A chain of names. It starts in `module` (dotted, perhaps relative), or else in the code's own globals."""

    module: str
    path: tuple[str, ...]


class How(IntEnum):
    SET = auto()  # binds the last name of the chain
    FILL = auto()  # stores into the object at the end of the chain
    COUNT = auto()  # adds a constant to it
    CALL = auto()  # calls it
    PASS = auto()  # hands it to other code
    START = auto()  # puts it, or what it returns, into force
    SUPPLY = auto()  # calls or hands on what a check has found lacking; the chain ends in the method, or in ""


ITS_RESULT = "()"  # In place of that method: what is lacking is in the result of a call.

ALL_ATTRIBUTES = "__dict__"


class Root(IntEnum):
    GLOBAL = auto()
    PARAMETER = auto()
    DEFAULT = auto()  # a parameter with a mutable default value
    CLOSURE = auto()
    RESULT = auto()  # what a call returned; the chain is that of the function called


class Change(NamedTuple):
    """A place where code may change an object that it did not create."""

    how: How
    root: Root
    ref: Ref
    for_effect: bool = False  # the call's result is thrown away
    decorates: bool = False
    stores_argument: bool = False
    is_from_argument: bool = False  # for a SET: the value is worked out from one
    of_element: bool = False  # It is about something in the object at the end of the chain.
    is_checked: bool = False  # for a RESULT: a condition looks at it

    @property
    def is_store(self) -> bool:
        return self.how in (How.SET, How.FILL)

    @property
    def rebinds_a_global(self) -> bool:
        """Of the code's own module."""
        return self.how is How.SET and self.root is Root.GLOBAL and len(self.ref.path) == 1 and not self.ref.module


@dataclass(slots=True)
class Behaviour:
    """Of one function, less the functions nested in it."""

    changes: set[Change] = field(default_factory=set)
    tested: set[str] = field(default_factory=set)  # names in any condition
    parameters: tuple[str, ...] = ()
    is_decorated: bool = False  # by something that may keep its result


@dataclass(slots=True)
class Uses:
    refs: set[Ref] = field(default_factory=set)
    imports: set[Ref] = field(default_factory=set)  # must exist, and are not looked into
    annotations: set[Ref] = field(default_factory=set)  # matter only to code that asks for them
    is_getter: bool = False  # it returns an object that it has not just made
    returns: set[Ref] = field(default_factory=set)  # the functions whose results it hands on, whole or in part
    attributes: set[str] = field(default_factory=set)
    dotted_strings: set[str] = field(default_factory=set)
    options: set[str] = field(default_factory=set)
    reads_own_module: bool = False
    reads_any_module: bool = False
    only_fills: str = ""  # the one global that the code stores into, if it does nothing else and cannot fail
    called: set[Ref] = field(default_factory=set)  # those of `refs` that are called and nothing else
    behaviours: dict[int, Behaviour] = field(default_factory=dict)  # by first line; 0 is the code outside functions

    def mentions(self, names: frozenset[str]) -> bool:
        mentioned = [*self.attributes]
        for module, path in self.refs:
            mentioned += (module, *path[:1])
        for behaviour in self.behaviours.values():
            mentioned += behaviour.parameters
        return not names.isdisjoint(mentioned)


_EMPTY: Any = frozenset()  # Most sets are, and nothing changes one after it is decoded.
_SHARED = 1 << 12  # Functions have many chains in common, and one object serves all.
_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_decode = json.JSONDecoder().raw_decode
_PLAIN_FIELDS = ("is_getter", "reads_own_module", "reads_any_module", "only_fills")


def encode_uses(uses: Uses) -> str:
    behaviours = [
        (line, list(each.changes), list(each.tested), each.parameters, each.is_decorated)
        for line, each in uses.behaviours.items()
    ]
    sets = [*uses.refs], [*uses.imports], [*uses.annotations], [*uses.attributes], [*uses.dotted_strings]
    more = [*uses.options], [*uses.called], [*uses.returns]
    return _encode((behaviours, *sets, *more, *attrgetter(*_PLAIN_FIELDS)(uses)))


@lru_cache(64)  # A test is looked at several times in a row.
def decode_uses(text: bytes) -> Uses:
    row = _decode(text.decode())[0]
    behaviours, refs, imports, annotations, attributes, dotted, options, called, returns, *plain = row
    return Uses(
        refs=_refs(refs),
        imports=_refs(imports),
        annotations=_refs(annotations),
        attributes=_set(attributes),
        dotted_strings=_set(dotted),
        options=_set(options),
        called=_refs(called),
        returns=_refs(returns),
        behaviours={each[0]: _behaviour(each) for each in behaviours},
        **dict(zip(_PLAIN_FIELDS, plain, strict=True)),
    )


def _set(members: list[Any]) -> set[Any]:
    return set(members) if members else _EMPTY


def _refs(rows: list[Any]) -> set[Ref]:
    return {_ref(module, *path) for module, path in rows} if rows else _EMPTY


@lru_cache(_SHARED)
def _ref(module: str, *path: str) -> Ref:
    return Ref(module, path)


@lru_cache(_SHARED)
def _change(how: int, root: int, ref: Ref, *flags: bool) -> Change:
    return Change(How(how), Root(root), ref, *flags)


def _behaviour(row: list[Any]) -> Behaviour:
    _, rows, tested, parameters, is_decorated = row
    changes = [_change(how, root, _ref(ref[0], *ref[1]), *flags) for how, root, ref, *flags in rows]
    return Behaviour(_set(changes), _set(tested), tuple(parameters), is_decorated)
