"""The chain of names from a test to a changed input, as in `test_home → fixture client → create_app → SETTINGS`.

A trace holds no edges. They are found again in the source, among the functions and names that the trace has.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ..inputs.model import Fact, Kind
from ..source.outline import ANY_NAME, Body, Statement, is_test_name
from ..source.sources import Sources
from ..source.widenings import Widening
from ..store.index import Index
from .causes import OF_A_NAME, noun
from .traces import Traces

_OF_A_FILE = (Kind.FILE, Kind.NAMES, Kind.TOP_LEVEL, Kind.OUTLINE)
_ANY_FILE, _AS_A_FIXTURE = "", "<fixture>"
_GAP = "…"  # a library, an import or kept work


class _Part(NamedTuple):
    """A function or a global."""

    file: str
    name: str


class Chains:
    def __init__(self, index: Index, sources: Sources) -> None:
        self._traces, self._sources = Traces(index, lambda *_: ""), sources
        self._known: set[_Part] = set()
        self._users: dict[tuple[str, str], set[_Part]] = {}  # by a word, with the file in which it is a global

    def of(self, nodeid: str, trace: int | None, reasons: Sequence[str]) -> dict[str, list[str]]:
        """For each reason that is about the project's code: the steps from the test to it."""
        facts = [] if trace is None else self._traces.select(trace, _is_of_code)
        parts = {_Part(each.name, each.detail) for each in facts if each.kind in OF_A_NAME}
        for part in parts - self._known:
            self._take_in(part)
        file, *names = nodeid.partition("[")[0].split("::")
        tests = {each for each in parts if names and each.name.rpartition(".")[2] == names[-1]}
        tests = {each for each in tests if each.file == file} or tests
        widenings = sorted(Widening.of(each) for each in facts if each.kind is Kind.WIDENING)
        found = {}
        for reason in reasons:
            about = (each for each in facts if reason.startswith(each.name) and reason.startswith(f"{noun(each)} "))
            changed = next((each for each in about if each.kind is not Kind.WIDENING), None)
            if changed and (steps := self._steps(changed, tests, parts, widenings)):
                found[reason] = steps if steps[0] != _GAP else [names[-1] if names else file, *steps]
        return found

    def _steps(self, changed: Fact, tests: set[_Part], parts: set[_Part], widenings: list[Widening]) -> list[str]:
        target = _Part(changed.name, changed.detail)
        path = self._path_to([target], tests, parts) if changed.kind in OF_A_NAME else []
        is_explained = changed.kind is Kind.FUNCTION or len(path) > 1 or target in tests
        for widening in sorted(widenings, key=lambda each: not each.target):
            if not is_explained and widening.target in ("", changed.name):
                causes = self._causes(widening, parts)
                path = self._path_to(causes, tests, parts)
                line = causes[path[-1]] if path else None
                return [*self._labels(path, tests), f"({widening.describe(line)})", changed.detail or changed.name]
        return self._labels(path, tests) if path and target not in tests else []

    def _path_to(self, ends: Collection[_Part], tests: set[_Part], parts: set[_Part]) -> list[_Part]:
        """The shortest from a test, or else from any function."""
        following: dict[_Part, _Part | None] = dict.fromkeys(ends)
        met = list(ends)
        for part in met:
            if part in tests:
                break
            users = sorted((self._users_of(part) & parts) - following.keys())
            following.update(dict.fromkeys(users, part))
            met += users
        start = next((each for each in met if each in tests), None)
        start = start or next((each for each in met if self._body(each)), next(iter(met), None))
        path = []
        while start is not None:
            path.append(start)
            start = following[start]
        return path

    def _labels(self, path: Sequence[_Part], tests: set[_Part]) -> list[str]:
        labels = [] if path and path[0] in tests else [_GAP]
        for user, part in zip([None, *path], path, strict=False):
            statements = self._statements(part)
            if user in self._users.get((_AS_A_FIXTURE, part.name.rpartition(".")[2]), ()):
                labels.append(f"fixture {part.name}")
            elif part is path[-1] or not statements or not all(each.is_import for each in statements):
                labels.append(part.name)
        return labels

    def _causes(self, widening: Widening, parts: set[_Part]) -> dict[_Part, int]:
        """Each with its line."""
        outline, found = self._sources.named(widening.file).outline, dict[_Part, int]()
        for line in widening.lines(self._sources):
            body = outline.body_at(line)
            for name in [body.name] if body else (each.name for each in outline.statements_at(line)):
                if (part := _Part(widening.file, name)) in parts:
                    found.setdefault(part, line)
        return found

    def _users_of(self, part: _Part) -> set[_Part]:
        *owners, word = part.name.split(".")
        if owners and word.startswith("__"):  # Python calls it for the users of the class.
            word = owners[-1]
        places = (part.file, _ANY_FILE, _AS_A_FIXTURE) if self._body(part) else (part.file, _ANY_FILE)
        return set[_Part]().union(*(self._users.get((place, word), ()) for place in places))

    def _take_in(self, part: _Part) -> None:
        self._known.add(part)
        for word in self._words_in(part):
            self._users.setdefault(word, set()).add(part)

    def _words_in(self, part: _Part) -> Iterator[tuple[str, str]]:
        body, statements = self._body(part), self._statements(part)
        own = _ANY_FILE if ANY_NAME in self._sources.named(part.file).outline.binders else part.file
        yield part.file, part.name.partition(".")[0]
        for uses in (each.uses for each in (*statements, *([body] if body else ()))):
            for module, path in (*uses.refs, *uses.imports):
                yield from ((_ANY_FILE if module or place else own, word) for place, word in enumerate(path))
            yield from ((_ANY_FILE, word) for word in uses.attributes)
            yield from ((_ANY_FILE, word) for text in uses.dotted_strings for word in text.split(".")[1:])
        if body and (is_test_name(part.name) or b"fixture" in (self._sources.named(part.file).text or b"")):
            yield from ((_AS_A_FIXTURE, word) for each in body.uses.behaviours.values() for word in each.parameters)

    def _body(self, part: _Part) -> Body | None:
        return self._sources.named(part.file).outline.bodies.get(part.name)

    def _statements(self, part: _Part) -> list[Statement]:
        return self._sources.named(part.file).outline.binders.get(part.name, [])


def _is_of_code(fact: Fact) -> bool:
    return fact.kind in (*OF_A_NAME, Kind.WIDENING) or (fact.kind in _OF_A_FILE and fact.name.endswith(".py"))
