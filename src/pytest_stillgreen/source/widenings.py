"""The places where code makes more count than it names. A trace notes them, so that users can be told of them."""

import re
from typing import NamedTuple

from ..inputs.model import Fact, Kind
from .sources import Sources

OWN_GLOBALS, ANY_MODULE, LINE_NUMBERS, AS_A_VALUE, PRELOADED = "globals", "modules", "lines", "value", "preloaded"
# Reads of source text are observed. These give line numbers without one.
READ_THE_LAYOUT = frozenset({
    "tb_lineno", "f_lineno", "co_firstlineno", "co_lines", "co_positions", "__firstlineno__", "walk_tb", "walk_stack",
    "getrepr", "findCaller",
})  # fmt: skip


class _Way(NamedTuple):
    pattern: str  # of the lines that may have caused it
    effect: str
    remedy: str


_WAYS = {
    OWN_GLOBALS: _Way(
        r"\b(globals|locals|vars|dir|eval|exec)\(|\[__name__\]",
        "looks up its globals by computed names, so all of them count",
        "put what it looks for into a dict",
    ),
    ANY_MODULE: _Way(
        r"sys\.modules|__import__|importorskip|f_globals|__globals__|getmodule|get_objects|get_referrers",
        "can get at any module, so all of them count",
        "name the module",
    ),
    LINE_NUMBERS: _Way(
        "|".join((*READ_THE_LAYOUT, "lineno", r"\.py(:|\", line )\d")),
        "reads line numbers, so whole files count",
        "keep that to the tests that check line numbers",
    ),
    AS_A_VALUE: _Way(
        r"^(?!\s*(import|from|#)\s).*\b{word}\b(?!\.\w)",
        "uses the module {word} as a value, so all its names count",
        "use the names that are needed, as in {word}.NAME",
    ),
    PRELOADED: _Way(
        r"(?!)", "was loaded before the plugin started, so all of it counts for every test", "load it from conftest.py"
    ),
}


class Widening(NamedTuple):
    file: str
    way: str
    word: str = ""  # the name under which the file has a module
    target: str = ""  # the file that counts whole; empty for any

    @classmethod
    def of(cls, fact: Fact) -> "Widening":
        return cls(fact.name, *fact.detail.split(" ", 2))

    @property
    def fact(self) -> Fact:
        return Fact(Kind.WIDENING, self.file, f"{self.way} {self.word} {self.target}", "")

    @property
    def remedy(self) -> str:
        return _WAYS[self.way].remedy.format(word=self.word)

    def lines(self, sources: Sources) -> list[int]:
        """Those of today's text that may have caused it."""
        pattern = re.compile(_WAYS[self.way].pattern.replace("{word}", re.escape(self.word)).encode())
        lines = (sources.named(self.file).text or b"").splitlines()
        return [number for number, line in enumerate(lines, 1) if pattern.search(line)]

    def describe(self, line: int | None) -> str:
        place = f"{self.file}:{line}" if line else self.file
        return f"{place} {_WAYS[self.way].effect.format(word=self.word)}"
