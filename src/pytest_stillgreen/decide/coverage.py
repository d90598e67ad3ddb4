"""Decides which cached items must run after all, so that coverage comes out as in a full run.

Most lines are an item's own, and what is stored with its pass stands for them. Work that is done once is not: which
item covers its lines, and which one the way around them, depends on who comes first.
"""

from collections.abc import Callable, Iterable, Sequence

from ..inputs.model import Fact, Kind
from ..source.lines import Lines, Piece, Step
from ..store.index import Index
from ..store.rows import Covered, Pass
from .planner import Verdict
from .traces import Traces

Function = tuple[str, str]  # file and name
_FIRST_USERS = 2  # One does the work, and the next finds it done.


class CoveragePlan:
    def __init__(self, index: Index, traces: Traces, lines: Lines, settings: str) -> None:
        self._index, self._traces, self._lines, self._settings = index, traces, lines, settings
        self._stored: dict[str, Covered] = {}

    def complete(
        self, verdicts: Sequence[Verdict], collected: Iterable[str], name_if_measured: Callable[[str], str]
    ) -> None:
        """`collected` has the pieces that this run has covered so far."""
        for verdict in verdicts:
            if verdict.cached:
                self._require(verdict)
        before = self._pieces(collected)
        self._run_for_stateful_functions(verdicts, before)
        self._run_for_borrowed_work(verdicts, before, name_if_measured)

    def pieces_of(self, verdicts: Iterable[Verdict]) -> list[Piece]:
        return self._pieces(text for each in verdicts if each.cached for text in self._stored[each.nodeid].pieces)

    def _require(self, verdict: Verdict) -> None:
        found = list(filter(None, (self._load(verdict.nodeid, match) for match in verdict.matches)))
        fitting = next((each for each in found if all(map(self._lines.today, each.pieces))), None)
        if fitting:
            self._stored[verdict.nodeid] = fitting
        else:
            verdict.run("the layout of code that it covers has changed" if found else "its coverage is not stored")

    def _run_for_stateful_functions(self, verdicts: Sequence[Verdict], before: list[Piece]) -> None:
        cached = [each for each in verdicts if each.cached]
        last = (self._index.last_coverage(each.nodeid, self._settings) for each in verdicts if not each.cached)
        earlier = list(filter(None, last))
        records = [*earlier, *self._stored.values()]
        made = {function for each in self._stored.values() for function in each.made}
        stateful = {function for each in records for function in (*each.made, *each.stateful)}
        open_ones = stateful if len(cached) < len(verdicts) else stateful - made
        # Where only a running item took some way through one, it may have needed any of the others before it.
        others = _steps([*before, *self.pieces_of(cached)])
        found_done = (
            piece
            for each in earlier
            for piece in self._pieces(each.pieces)
            if (piece.file, piece.function) not in each.made
        )
        lonely = {(file, function) for file, function, _ in _steps(found_done) - others} & stateful
        users: dict[Function, int] = {}
        for verdict in cached if open_ones else ():
            pieces = self._pieces(self._stored[verdict.nodeid].pieces)
            for function in open_ones.intersection((each.file, each.function) for each in pieces if each.is_entered):
                users[function] = users.get(function, 0) + 1
                if verdict.cached and (users[function] <= _FIRST_USERS or function in lonely):
                    verdict.run(f"coverage of {': '.join(function)} depends on the tests before")

    def _run_for_borrowed_work(
        self, verdicts: Sequence[Verdict], before: list[Piece], name_if_measured: Callable[[str], str]
    ) -> None:
        covered = {(each.file, each.function) for each in (*before, *self.pieces_of(verdicts)) if each.is_entered}

        def is_uncovered(fact: Fact) -> bool:
            name = name_if_measured(fact.name) if fact.kind in (Kind.FUNCTION, Kind.TOP_LEVEL) else ""
            return bool(name) and (name, fact.detail) not in covered

        handled: set[Fact] = set()
        for verdict in verdicts:
            found = self._traces.select(verdict.matches[0].trace, is_uncovered) if verdict.cached else ()
            missing = set(found) - handled
            if missing:
                handled |= missing
                verdict.run(f"coverage of {': '.join(filter(None, min(missing)[1:3]))} came from another test")

    def _load(self, nodeid: str, state: Pass) -> Covered | None:
        return self._index.coverage(nodeid, state, self._settings)

    def _pieces(self, texts: Iterable[str]) -> list[Piece]:
        return list(filter(None, map(self._lines.today, set(texts))))


def _steps(pieces: Iterable[Piece]) -> set[tuple[str, str, Step]]:
    return {(piece.file, piece.function, step) for piece in pieces for step in piece.steps}
