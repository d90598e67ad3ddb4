"""The project's Python files, each read once, so that every digest describes the text that was loaded."""

import re
import sys
import zlib
from collections import deque
from collections.abc import Callable
from functools import cached_property
from hashlib import sha256
from itertools import takewhile
from typing import NamedTuple

from ..inputs.disk import Disk
from ..inputs.model import ABSENT, Kind, digest_of
from ..inputs.places import Places
from .outline import Outline, is_test_name

# Raise the number whenever the same text would get another outline.
_ANALYSIS = f"15 {sys.implementation.cache_tag}"
_TRAILS = re.compile(rb"\s*|\s+#.*")
_OF_AN_IMPORT = (Kind.TOP_LEVEL, Kind.OUTLINE)
_TESTS_AT_HAND = 2000

# By file name and version: a compressed analysis, if an earlier run has made one.
Recall = Callable[[str, str], bytes | None]


class Reach(NamedTuple):
    """Which other modules a file may get at."""

    mentions: tuple[str, ...]
    surveys_modules: bool

    @classmethod
    def of(cls, outline: Outline) -> "Reach":
        return cls(tuple(outline.mentions), outline.surveys_modules)


class Source:
    def __init__(self, path: str, name: str, text: bytes | None, keeper: "Sources | None" = None) -> None:
        self.path = path
        self.name = name
        self.text = text
        self.content = ABSENT if text is None else sha256(text).hexdigest()
        self.new_analysis = b""  # compressed; until the store has it
        self.fault: Exception | None = None  # in its analysis
        self._keeper = keeper

    @property
    def version(self) -> str:
        """What an analysis is valid for."""
        return f"{_ANALYSIS} {self.content}"

    @cached_property
    def outline(self) -> Outline:
        known = self.new_analysis or (self._keeper and self._keeper.recall(self.name, self.version)) or b""
        try:
            outline = Outline(zlib.decompress(known))
        except (zlib.error, TypeError):
            from .analysis import analyse  # Most runs analyse nothing.

            try:
                text = analyse(self.text)
                self.new_analysis = zlib.compress(text, 1)
            except Exception as error:  # It then counts as a file that does not parse.
                text, self.fault = analyse(None), error
            outline = Outline(text)
        vars(self)["reach"] = Reach.of(outline)
        if self._keeper:
            self._keeper.make_room(self, sum(map(is_test_name, outline.bodies)))
        return outline

    @cached_property
    def reach(self) -> Reach:
        """It stays when the outline is dropped."""
        return Reach.of(self.outline)

    def binds(self, name: str) -> bool:
        return ("outline" in vars(self) or name.encode() in (self.text or b"")) and name in self.outline.binders

    def digest(self, kind: Kind, detail: str = "") -> str:
        outline = self.outline
        if kind is Kind.TEXT and detail in outline.bodies:
            return digest_of(self._text_of(outline.bodies[detail].spans))
        digest = outline.digest(kind, detail) if outline.parses else f"unusable {self.content}"
        return digest + self._keeper.complaints(self) if kind in _OF_AN_IMPORT and self._keeper else digest

    def _text_of(self, spans: list[int]) -> list[list[bytes]]:
        """As `inspect` cuts it out, with the indented comments that follow."""
        lines = (self.text or b"").splitlines()
        return [
            [*lines[first - 1 : last], *filter(bytes.strip, takewhile(_TRAILS.fullmatch, lines[last:]))]
            for first, last in zip(spans[::3], spans[2::3], strict=True)
        ]


class Sources:
    def __init__(self, places: Places, disk: Disk) -> None:
        self._places, self._disk = places, disk
        self.by_path: dict[str, Source] = {}
        self._by_name: dict[str, Source] = {}
        self.recall: Recall = lambda *_: None
        self._with_tests: deque[tuple[Source, int]] = deque()
        self._tests = 0
        self._other_contents: dict[str, str] = {}

    def complaints(self, source: Source) -> str:
        def work_out() -> str:
            from .syntax import complaints

            return (found := complaints(source.text or b"")) and f" {digest_of(found)}"

        return self._disk.remembered(f"compiling {source.path}", source.version, work_out)

    def note(self, name: str, content: str) -> None:
        """Of a file that is no Python, and likewise counts by what is worked out from its text."""
        is_same = self._other_contents.setdefault(name, content) == content
        self._other_contents[name] = content if is_same else "changed meanwhile"

    def take_new_analyses(self) -> dict[str, tuple[str, bytes]]:
        """By file, with the version. From now on they are recalled."""
        found = {each.name: (each.version, each.new_analysis) for each in self.by_path.values() if each.new_analysis}
        for source in self.by_path.values():
            source.new_analysis = b""
        return found

    def contents(self) -> dict[str, str]:
        return self._other_contents | {each.name: each.content for each in self.by_path.values()}

    def make_room(self, source: Source, tests: int) -> None:
        """Outlines of test files would grow with the suite. Each is needed for a while, and is quick to read again."""
        while self._tests > _TESTS_AT_HAND:
            oldest, count = self._with_tests.popleft()
            self._tests -= count
            vars(oldest).pop("outline", None)
        if tests:
            self._with_tests.append((source, tests))
            self._tests += tests

    def drop_outlines(self) -> None:
        for source in self.by_path.values():
            vars(source).pop("outline", None)
        self._with_tests, self._tests = deque(), 0

    def at(self, path: str) -> Source:
        source = self.by_path.get(path)
        if source is None:
            name, text = self._places.portable(path), self._disk.read(path)
            source = self.by_path[path] = Source(path, name, text, self)
        return source

    def named(self, name: str) -> Source:
        source = self._by_name.get(name)
        if source is None:
            source = self._by_name[name] = self.at(self._places.absolute(name))
        return source
