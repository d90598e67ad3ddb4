"""Inputs, their digests, and the four parts of a key."""

from collections.abc import Iterable
from enum import StrEnum
from hashlib import sha256
from typing import NamedTuple

ABSENT = "absent"
PRESENT = "present"
BY_A_STAGE = "stage"  # the detail of an output
ROWS, COLUMN_NAMES = "<rows>", "<names>"  # of a query: what decides its rows; which columns it has
PENDING = "pending"  # It is known only when some other item has run.
# Raise it with each fix of a stale pass that no digest shows: all older results then run once more.
RULES = 9
STRICT_RULES = 1  # The same, for fixes that matter only where a warning can fail the run.
PARTS = ("source", "toolchain", "env", "config")


class Kind(StrEnum):
    """The values are part of the store's format. Comments give `name` and `detail`.

    A path that is spelt in two ways has the first spelling as the `detail` of the second.
    """

    FUNCTION = "function"  # file, qualified name: the body
    TEXT = "text"  # file, qualified name: the lines of a function, comments and all
    NAME = "name"  # file, name: the statements that bind it and those that change it at import
    SIGNATURE = "signature"  # file, name: as NAME, less a plain function's docstring
    BINDING = "binding"  # file, name: the statements that bind it
    USERS = "users"  # file, name: the statements that use it
    STATEMENT = "statement"  # file, the statement's digest: whether it is still there
    OUTLINE = "outline"  # file: all of its statements, and those that change its names at import
    NAMES = "names"  # file: which names it binds
    TOP_LEVEL = "top-level"  # file: the statements that could fail or have an effect at import
    ACTIONS = "actions"  # file: those of them that could have an effect
    TESTS = "tests"  # file: the names in it that look like those of tests; file, class: the headers of such methods
    EFFECTS = "effects"  # whose state: the statements that change it at import
    MODULE = "module"  # file, dotted name: whether collection loaded the file under that name
    LOCATION = "location"  # top-level name: the file that importing it would load
    CANDIDATES = "candidates"  # folder, name: the entries that an import of the name could pick
    FIXTURE = "fixture"  # node id, name: the definitions behind a fixture requested at run time
    FILE = "file"  # path: content
    EXISTS = "exists"  # path: file, folder or absent
    ABSENT_AT_START = "absent-at-start"  # path: as EXISTS, before the run's start-up has made it
    STATUS = "status"  # path: type, permissions, size
    LINK = "link"  # path: where it points, if it is a link
    MODIFIED = "modified"  # path: modification time
    LISTING = "listing"  # folder: names and types
    COLLECTABLE = "collectable"  # folder, patterns: the folders in it, and the files that match
    GLOB = "glob"  # pattern: the matching files and their content
    MATCHES = "matches"  # folder, pattern: the names that match
    NORMALISED = "normalised"  # path, normaliser: content, less its formatting
    COLUMN = "column"  # SQL file, and a column's name, ROWS or COLUMN_NAMES: its definition
    EXPIRY = "expiry"  # rule, seconds since the epoch: whether that moment is still to come
    UPSTREAM = "upstream"  # node id of a stage, and "", "stdout" or "stderr": that output
    STAGE = "stage"  # node id, aspect: its definition
    UNTRACED = "untraced"  # whether strace is there; marks a command that ran without it
    FOLDER = "working-folder"  # where pytest was started
    LIBRARY = "library"  # path: content of installed code
    PROGRAM = "program"  # path: content of an executable or a shared library
    TOOL = "tool"  # name: the program that PATH leads to
    INSTALLED = "installed"  # folder: the distributions in it
    SERVER = "server"  # address, dialect: the version of a database server
    INTERPRETER = "interpreter"
    PLUGINS = "plugins"
    VARIABLE = "variable"  # name, and a detail if it is taken in any case
    VARIABLES = "variables"  # "all" or "runtime"
    MACHINE = "machine"  # an aspect from machine.py
    OPTION = "option"  # a command-line option's destination
    SETTING = "setting"  # an ini option
    OUTPUT = "output"  # path that the item wrote; never stale
    REMOVES = "removes"  # path that the item removed, and that may be the start-up's; never stale
    STATE = "state"  # dotted name through which the item inherits work, and of how many functions; never stale
    WIDENING = "widening"  # file, how it makes more count than it names: see source/widenings.py; never stale
    BASIS = "basis"  # topic, its facts as JSON: see bases.py
    ANSWER = "answer"  # topic, question: stale only together with the topic's basis
    AFTER = "after"  # node id of an item whose files this one read
    UNSEEN = "unseen"  # why the item cannot be cached, whether declaring inputs lifts that; never stored

    @property
    def part(self) -> str:
        return _PART.get(self, "source")


_PART = {
    **dict.fromkeys((Kind.LIBRARY, Kind.PROGRAM, Kind.TOOL, Kind.INSTALLED, Kind.SERVER), "toolchain"),
    **dict.fromkeys((Kind.INTERPRETER, Kind.PLUGINS, Kind.UNTRACED), "toolchain"),
    **dict.fromkeys((Kind.VARIABLE, Kind.VARIABLES, Kind.MACHINE, Kind.EXPIRY), "env"),
    **dict.fromkeys((Kind.OPTION, Kind.SETTING, Kind.FOLDER, Kind.STAGE), "config"),
}
_DECLARABLE = "declarable"
REMARKS = frozenset(
    {Kind.OUTPUT, Kind.REMOVES, Kind.STATE, Kind.WIDENING}
)  # A trace holds them, and they are no input.
# The text of one Python file decides these.
OF_SOURCE = frozenset(
    {
        Kind.FUNCTION,
        Kind.TEXT,
        Kind.BINDING,
        Kind.USERS,
        Kind.STATEMENT,
        Kind.NAMES,
        Kind.TOP_LEVEL,
        Kind.ACTIONS,
        Kind.TESTS,
    }
)


class Fact(NamedTuple):
    """An input with the digest that it had when it was used."""

    kind: Kind
    name: str
    detail: str
    digest: str

    @classmethod
    def from_json(cls, row: list[str]) -> "Fact":
        kind, *texts = row
        return cls(Kind(kind), *texts)


class Trace(NamedTuple):
    """All the inputs of an item.

    `shared` has one bit for each position in a ledger, the list of facts of one process. Facts that
    belong to a single test stay out of the ledger, which would otherwise grow with the suite.
    """

    shared: int
    own: frozenset[Fact]

    def join(self, other: "Trace") -> "Trace":
        return Trace(self.shared | other.shared, self.own | other.own)


def unseen(reason: str, *, declarable: bool = False) -> Fact:
    return Fact(Kind.UNSEEN, reason, _DECLARABLE if declarable else "", "")


def service(address: str, database: str = "") -> Fact:
    """For a connection to something outside the run."""
    what = f"the database {database}" if database else "it"
    remedy = f"if {what} decides no outcome, set incremental_ignore_services = {address.removeprefix('through ')}"
    return unseen(f"network {address}; {remedy}", declarable=True)


def expiring(rule: str, deadline: int) -> Fact:
    return Fact(Kind.EXPIRY, rule, str(deadline), PRESENT)


def changed_meanwhile(name: str) -> Fact:
    return unseen(f"{name} changed while it ran")


def is_declarable(fact: Fact) -> bool:
    return fact.detail == _DECLARABLE


def digest_of(*values: object) -> str:
    """For values whose `repr` is exact and stable."""
    return sha256(repr(values).encode("utf-8", "surrogatepass")).hexdigest()


def digest_of_list(reprs: Iterable[str]) -> str:
    """As `digest_of` one list, given the `repr` of each member."""
    return sha256(f"([{', '.join(reprs)}],)".encode("utf-8", "surrogatepass")).hexdigest()


def positions(bits: int) -> list[int]:
    lowest = max(0, (bits & -bits).bit_length() - 1)
    text = bin(bits >> lowest)[:1:-1]
    found = []
    position = text.find("1")
    while position >= 0:
        found.append(lowest + position)
        position = text.find("1", position + 1)
    return found


def bits_at(places: Iterable[int]) -> int:
    places = list(places)
    raw = bytearray(max(places, default=0) // 8 + 1)
    for place in places:
        raw[place >> 3] |= 1 << (place & 7)
    return int.from_bytes(raw, "little")
