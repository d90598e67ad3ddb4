"""What a piece of Python code can read and change, as far as its text shows."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple


class Ref(NamedTuple):
    """A chain of names. It starts in `module` (dotted, perhaps relative), or else in the code's own globals."""

    module: str
    path: tuple[str, ...]


class How(Enum):
    SET = auto()  # binds the last name of the chain
    FILL = auto()  # stores into the object at the end of the chain
    COUNT = auto()  # adds a constant to it
    CALL = auto()  # calls it
    PASS = auto()  # hands it to other code


class Root(Enum):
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
    is_checked: bool = False  # for a RESULT: a condition looks at it

    @property
    def is_store(self) -> bool:
        return self.how in (How.SET, How.FILL)


@dataclass
class Behaviour:
    """Of one function, less the functions nested in it."""

    changes: set[Change] = field(default_factory=set)
    tested: set[str] = field(default_factory=set)  # names in any condition
    guards: set[str] = field(default_factory=set)  # names checked for "is it there yet?"
    guarded_parameters: set[tuple[str, ...]] = field(default_factory=set)  # those checks that start at a parameter
    other_guards: set[str] = field(default_factory=set)  # attributes checked on any other object
    parameters: tuple[str, ...] = ()
    memoised: bool = False
    per_instance: bool = False  # what is memoised lives on the first argument


@dataclass
class Uses:
    refs: set[Ref] = field(default_factory=set)
    imports: set[Ref] = field(default_factory=set)  # must exist, and are not looked into
    annotations: set[Ref] = field(default_factory=set)  # matter only to code that asks for them
    is_getter: bool = False  # it returns an object that it has not just made
    is_predicate: bool = False  # it returns the result of a check
    attributes: set[str] = field(default_factory=set)
    dotted_strings: set[str] = field(default_factory=set)
    options: set[str] = field(default_factory=set)
    reads_own_module: bool = False
    reads_any_module: bool = False
    only_fills: str = ""  # the one global that the code stores into, if it does nothing else
    behaviours: dict[int, Behaviour] = field(default_factory=dict)  # by first line; 0 is the code outside functions

    def mentions(self, names: frozenset[str]) -> bool:
        roots = (name for ref in self.refs for name in (ref.module, *ref.path[:1]))
        parameters = (name for behaviour in self.behaviours.values() for name in behaviour.parameters)
        return not all(names.isdisjoint(each) for each in (self.attributes, roots, parameters))
