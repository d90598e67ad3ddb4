"""What a library's function may keep, judged from its text."""

import ast
import re
from functools import cached_property, lru_cache
from inspect import CO_OPTIMIZED
from types import CodeType

from ..inputs.mangling import mangle
from ..inputs.real import read_bytes
from ..inputs.roles import PACKAGE
from ..inputs.scan import scan_bodies
from ..inputs.syntax import Function, first_line, parse
from ..inputs.uses import Behaviour, Change, How, Root
from .nodes import Node, cell

# Python calls these only when a value is missing.
IMPLICIT_GUARDS = ("__getattr__", "__get__", "__missing__", "_missing_")
_MAY_STORE = re.compile(
    rb"(?:\]|\.\w+) *(?::.*)?[+|]?=[^=]|global|cache|memo|lazy|once|reify|setattr|\.(?:add|append|put|set|update)"
)
_TABLE = re.compile("cache|memo")


class LibrarySite:
    """Code that is not the project's. It matters where it keeps what it was given."""

    def __init__(self, code: CodeType, role: str) -> None:
        self.code = code
        self.is_function = bool(code.co_flags & CO_OPTIMIZED)
        self.is_third_party = role == PACKAGE
        arguments = code.co_varnames[: code.co_argcount]
        self.holder_name = "".join(arguments[1:2] if code.co_name == "__get__" else arguments[:1])
        self.cell = cell_of(code)
        self._callees: set[LibrarySite] = set()

    @cached_property
    def behaviour(self) -> Behaviour:
        """Empty for a function that stores nothing."""
        return self._scanned if _MAY_STORE.search(self._text()) else Behaviour()

    def learn_from(self, callee: "LibrarySite") -> None:
        """A function keeps work, too, if it checks for what a function that it calls stores."""
        if callee not in self._callees:
            self._callees.add(callee)
            for store in callee.stores if self.is_third_party else ():
                path = store.ref.path
                is_shared = store.root is Root.GLOBAL or (len(path) > 1 and path[0] == self.holder_name)
                if is_shared and path[-1] in self.code.co_names and path[-1] in self._scanned.guards - {"environ"}:
                    self.caches.append(store)
                    self.may_keep = True
                    vars(self).pop("own_cache", None)

    @cached_property
    def may_keep(self) -> bool:
        return bool(self.caches) or self.behaviour.memoised

    @cached_property
    def own_cache(self) -> Change | None:
        """In the first argument, or else a table that is handed in."""
        tables = (each for each in self.caches if each.root is Root.PARAMETER and each.how is How.FILL)
        handed_in = (each for each in tables if _TABLE.search(each.ref.path[-1]))
        return next((each for each in self.caches if each.ref.path[0] == self.holder_name), next(handed_in, None))

    @cached_property
    def is_skipped_on_a_hit(self) -> bool:
        return self.behaviour.memoised or self.code.co_name in IMPLICIT_GUARDS

    @cached_property
    def caches(self) -> list[Change]:
        """Stores into something that the function also checks."""
        checked = self.behaviour.guards | (self.behaviour.tested if self.is_third_party else set())
        return [
            each
            for each in self.stores
            if (each.ref.path[-1] in checked and each.ref.path[-1] != "environ") or self.code.co_name in IMPLICIT_GUARDS
        ]

    @cached_property
    def stores(self) -> list[Change]:
        changes = self.behaviour.changes if self.code.co_name != "__init__" else ()
        return sorted((each for each in changes if each.is_store and not _is_remote(each)), key=repr)

    @cached_property
    def _scanned(self) -> Behaviour:
        """Parses this function alone: libraries are large."""
        text = self._text()
        tree = parse(b"if 1:\n" + text if text[:1].isspace() else text)
        function = next((node for node in ast.walk(tree) if isinstance(node, Function)), None) if tree else None
        if function is None:
            return Behaviour()
        mangle(function, text, "".join(self.code.co_qualname.partition(".<locals>")[0].split(".")[-2:-1]))
        return scan_bodies([function]).behaviours[first_line(function)]

    def _text(self) -> bytes:
        last = max((end or 0 for _, end, _, _ in self.code.co_positions()), default=0)
        return b"".join(_lines_of(self.code.co_filename)[self.code.co_firstlineno - 1 : last])


def _is_remote(store: Change) -> bool:
    """Into what a call returns, or by whoever gets the global that this shares."""
    return store.root is Root.RESULT or (store.root is Root.GLOBAL and store.only_shares)


def cell_of(code: CodeType) -> Node:
    return cell(code.co_filename, str(code.co_firstlineno))


@lru_cache(64)
def _lines_of(path: str) -> list[bytes]:
    return (read_bytes(path) or b"").splitlines(keepends=True)
