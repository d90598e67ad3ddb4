"""A Python file as statements that bind names, and functions that can be entered.

It is read from the text that `analysis.py` makes, fresh or from the store. No syntax tree is kept: the garbage
collector would walk it for the rest of the run.
"""

import json
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

from ..inputs.model import ABSENT, PRESENT, Kind, digest_of
from .uses import Ref, Uses, decode_uses

ANY_NAME = "*"
MARKS = "@marks"
_PLUGINS = "pytest_plugins"  # To bind this name is to load them.

# What a statement is like, as bits.
IS_IMPORT = 1
IS_FUTURE = 2  # a future import, which changes the meaning of every annotation in the file
IS_CONDITIONAL = 4  # its imports may not have happened, and they do not depend on one another
IS_MAIN_BLOCK = 8
IS_INERT = 16  # it cannot fail, and all that it does is to bind its names
IS_PASSIVE = 32  # see `passive.py`
HAS_LOOP = 64
MAY_CALL = 128
OWNS_ITS_LINES = 256  # no statement around it has a share in them
EVALUATES_ANNOTATIONS = 512

_NO_IMPORTS: Mapping[str, list[Ref]] = MappingProxyType({})


def may_be_a_test_class(name: str) -> bool:
    return "Test" in name


def is_test_name(name: str) -> bool:
    return name.startswith("test") or ".test" in name


class _Code:
    __slots__ = ("_uses", "digest", "name", "spans")
    name: str
    digest: str
    spans: list[int]
    _uses: Uses | bytes

    @property
    def uses(self) -> Uses:
        if type(self._uses) is Uses:
            return self._uses
        assert type(self._uses) is bytes
        uses = decode_uses(self._uses)
        if not is_test_name(self.name):  # Tests are many, and each is needed briefly.
            self._uses = uses
        return uses


class Statement(_Code):
    """A statement of a module, one alias of an import, a test method's header, or a test's marks.

    `spans` holds the first and the last line of each of its parts. `signature` is the digest of a documented function
    without the docstring, if no decorator gets to see it.
    """

    __slots__ = ("binds", "classes", "imports", "index", "result_of", "signature", "traits")

    def __init__(self, index: int, row: list[Any], uses: bytes) -> None:
        self.index, self._uses = index, uses
        self.digest, self.signature, self.traits, self.spans, binds, imports, classes, result_of = row
        self.binds: tuple[str, ...] = tuple(binds)
        self.name = binds[0] if binds else ""
        self.classes: tuple[str, ...] = tuple(classes)
        self.result_of: tuple[str, ...] = tuple(result_of)  # for `name = function(...)`: the function
        self.imports = _NO_IMPORTS
        if imports:
            self.imports = {name: [Ref(module, tuple(path)) for module, path in imports[name]] for name in imports}

    @property
    def is_import(self) -> bool:
        return bool(self.traits & IS_IMPORT)

    @property
    def is_inert(self) -> bool:
        return bool(self.traits & IS_INERT)


class Body(_Code):
    """The outermost functions of one qualified name, with all that is nested in them.

    `spans` holds, for each, the lines of its first decorator, of its `def` and of its end.
    """

    __slots__ = ("is_generator",)

    def __init__(self, row: list[Any], uses: bytes) -> None:
        self.name, self.digest, self.is_generator, self.spans = row
        self._uses = uses

    def is_in_a_decorator(self, line: int) -> bool:
        return any(first <= line < start for first, start in zip(self.spans[::3], self.spans[1::3], strict=True))


class Outline:
    def __init__(self, analysis: bytes) -> None:
        head, *uses = analysis.split(b"\n")
        statements, bodies, mentions, handed, *flags = json.loads(head)
        self.parses, self.surveys_modules, self.evaluates_annotations = flags
        self.read_from_handed_modules: list[str] = handed
        self.mentions: list[str] = mentions  # the words in the names of modules that it may import
        self.statements = [Statement(index, row, uses[index]) for index, row in enumerate(statements)]
        self.bodies = {row[0]: Body(row, uses[index]) for index, row in enumerate(bodies, len(statements))}
        self.binders: dict[str, list[Statement]] = {}
        for statement in self.statements:
            for name in statement.binds:
                self.binders.setdefault(name, []).append(statement)
        self._futures = [each.digest for each in self.statements[:9] if each.traits & IS_FUTURE]

    def statements_at(self, line: int) -> list[Statement]:
        return self._statements_at.get(line, [])

    def statements_from(self, line: int) -> list[Statement]:
        """Those on or after the line that may call something."""
        return [each for each in self.statements if each.traits & MAY_CALL and each.spans[-1] >= line]

    def body_at(self, line: int) -> Body | None:
        return self._bodies_at[line] if 0 <= line < len(self._bodies_at) else None

    def binders_of(self, name: str) -> list[Statement]:
        if ANY_NAME not in self.binders:
            return self.binders.get(name, [])
        if name not in self.binders or name == ANY_NAME:
            return self.binders[ANY_NAME]
        return sorted({*self.binders[name], *self.binders[ANY_NAME]}, key=lambda statement: statement.index)

    def digest(self, kind: Kind, detail: str) -> str:
        if kind in (Kind.FUNCTION, Kind.TEXT):
            return self.bodies[detail].digest if detail in self.bodies else ABSENT
        if kind is Kind.STATEMENT:
            return PRESENT if any(statement.digest == detail for statement in self.statements) else ABSENT
        if kind is Kind.USERS:
            running = (each for each in self.statements if not each.traits & (IS_INERT | IS_IMPORT))
            return digest_of(
                [each.digest for each in running if any(ref.path[:1] == (detail,) for ref in each.uses.refs)]
            )
        if kind is Kind.OUTLINE:
            return digest_of([each.digest for each in self.statements])
        if kind is Kind.NAMES:
            return digest_of(list(self.binders))
        if kind is Kind.TESTS and detail:
            return digest_of([each.digest for each in self.statements if each.name.startswith(f"{detail}.")])
        if kind is Kind.TESTS:
            return digest_of(list(filter(is_test_name, self.binders)))
        if kind is Kind.TOP_LEVEL:
            active = [each for each in self.statements if not each.traits & IS_INERT]
            # What an active statement calls or imports may need any name that is bound before it.
            earlier = self.statements[: active[-1].index + 1] if active else ()
            return digest_of([each.binds if each.is_inert else each.digest for each in earlier])
        if kind is Kind.ACTIONS:
            active = [each for each in self.statements if not each.traits & IS_PASSIVE or _PLUGINS in each.binds]
            return digest_of([each.digest for each in active])
        found = self.binders_of(detail)
        if kind is Kind.SIGNATURE and found:
            return digest_of([each.signature or each.digest for each in found] + self._futures)
        return digest_of([each.digest for each in found] + self._futures) if found else ABSENT

    @cached_property
    def _statements_at(self) -> dict[int, list[Statement]]:
        found: dict[int, list[Statement]] = {}
        for statement in self.statements:
            alone, spans = [statement], statement.spans
            for first, last in zip(spans[::2], spans[1::2], strict=True):
                shared = () if statement.traits & OWNS_ITS_LINES else found.keys() & range(first, last + 1)
                together = {line: found[line] + alone for line in shared}
                found |= dict.fromkeys(range(first, last + 1), alone) | together
        return found

    @cached_property
    def _bodies_at(self) -> list[Body | None]:
        found: list[Body | None] = [None] * (max((each.spans[-1] for each in self.bodies.values()), default=0) + 1)
        for body in self.bodies.values():
            for first, last in zip(body.spans[::3], body.spans[2::3], strict=True):
                found[first : last + 1] = [body] * (last + 1 - first)
        return found
