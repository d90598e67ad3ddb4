"""Decides which items run. Every branch that decides gives its reason."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ..api import Decision
from ..store.index import Index
from ..store.rows import Pass, Trouble
from .causes import WAITS
from .identity import identity_changes
from .traces import Ask, Digester, Traces

NEW = "new"
VALIDATING = "validating a cached result"
Veto = Callable[[str], str | None]


class Candidate(NamedTuple):
    nodeid: str
    identity: bytes
    must_run: str = ""  # why, if the item itself says so


@dataclass(frozen=True)
class Policy:
    validate: bool = False
    sample: float = 0
    force: Sequence[str] = ()
    run_all: str = ""  # why every item must run

    def apply(self, verdicts: Sequence["Verdict"], veto: Veto) -> None:
        """Makes some of the cached items run."""
        forced = [force_pattern(pattern) for pattern in self.force]
        for verdict in (each for each in verdicts if each.cached):
            if reason := veto(verdict.nodeid):
                verdict.matches = []
                verdict.run(reason)
            elif any(pattern.search(verdict.nodeid) for pattern in forced):
                verdict.run("forced")
            elif self.validate or self.run_all:
                verdict.run(self.run_all or VALIDATING)
        hits = [verdict for verdict in verdicts if verdict.cached] if self.sample else []
        hits.sort(key=lambda verdict: verdict.matches[0].checked_at)
        for verdict in hits[: math.ceil(len(hits) * self.sample / 100)]:
            verdict.run(VALIDATING)


@dataclass(slots=True)
class Verdict:
    nodeid: str
    reasons: tuple[str, ...]
    cached: bool = False
    matches: Sequence[Pass] = ()  # the stored states that hold today
    trouble: Trouble | None = None
    last_trace: int | None = None
    states: int = 0
    is_latest: bool = True  # the match is the state that was used last
    is_spared: bool = False  # its file is not collected
    waiting: Pass | None = None  # the state that holds if the items that it needs give what they gave before
    seconds: float = 0  # when it last passed
    differs: str = ""  # the most basic part of the key in which the nearest state differs

    def run(self, reason: str) -> None:
        self.cached, self.reasons, self.waiting = False, _only(reason), None

    def cache_after_all(self) -> None:
        if self.waiting:
            self.cached, self.reasons, self.matches = True, ("what it needs gave the same outputs",), [self.waiting]

    def public(self) -> Decision:
        seconds = self.matches[0].seconds if self.matches else 0
        return Decision(nodeid=self.nodeid, cached=self.cached, hit=self.is_hit, reasons=self.reasons, seconds=seconds)

    @property
    def is_hit(self) -> bool:
        return bool(self.matches) and not (self.trouble and self.trouble.validations_due)


@lru_cache(64)
def _only(reason: str) -> tuple[str]:
    """Most verdicts of a run share one."""
    return (reason,)


def force_pattern(pattern: str) -> re.Pattern[str]:
    """Brackets stand for themselves, as they are part of node ids."""
    return re.compile(re.escape(pattern.removeprefix("./")).replace(r"\*", ".*").replace(r"\?", "."))


class Planner:
    def __init__(self, index: Index, digest: Digester, policy: Policy, ask: Ask = lambda *_: None) -> None:
        self._index, self._policy = index, policy
        self.traces = Traces(index, digest, ask)
        self._troubles = index.troubles()

    def judge(self, candidates: Sequence[Candidate], veto: Veto) -> list[Verdict]:
        counts = Counter(candidate.nodeid for candidate in candidates)
        passes, troubles = self._index.passes(counts), self._troubles
        verdicts = []
        for nodeid, identity, must_run in candidates:
            verdict = self._look_up(nodeid, identity, passes.get(nodeid, []), troubles.get(nodeid))
            if must_run or counts[nodeid] > 1:
                verdict.matches = []
                verdict.run(must_run or "its node id is not unique")
            verdicts.append(verdict)
        self._policy.apply(verdicts, veto)
        return verdicts

    def spare(self, items: Sequence[tuple[str, bytes]]) -> list[Verdict] | None:
        """Verdicts for distinct node ids with their identities, if all are cached. Each has just its first match."""
        passes, verdicts = self._index.passes([nodeid for nodeid, _ in items]), []
        for nodeid, identity in items:
            states = passes.get(nodeid, [])
            match = next(self._matching(identity, states), None)
            if match is None:
                return None
            verdicts.append(self._look_up(nodeid, identity, [match], self._troubles.get(nodeid)))
            verdicts[-1].is_spared, verdicts[-1].is_latest = True, match is states[0]
        self._policy.apply(verdicts, lambda _: None)
        return verdicts if all(each.cached for each in verdicts) else None

    def _matching(self, identity: bytes, states: list[Pass]) -> Iterator[Pass]:
        return (each for each in states if each.identity == identity and not self.traces.changes(each.trace))

    def _look_up(self, nodeid: str, identity: bytes, states: list[Pass], trouble: Trouble | None) -> Verdict:
        verdict = Verdict(nodeid, (), trouble=trouble, states=len(states), seconds=states[0].seconds if states else 0)
        verdict.matches = tuple(self._matching(identity, states))
        known = [*verdict.matches, *states]
        verdict.last_trace = trouble.trace if trouble and not verdict.matches else known[0].trace if known else None
        if trouble and trouble.validations_due:
            verdict.run(f"not trusted since a soundness violation; passes still due: {trouble.validations_due}")
        elif verdict.matches:
            verdict.cached, verdict.is_latest = True, verdict.matches[0] is states[0]
            verdict.reasons = _only(f"{verdict.matches[0].outcome} with the same inputs")
        elif trouble:
            verdict.run(trouble.reason)
        elif states:
            changes = [
                (*identity_changes(each.identity, identity), *self.traces.changes(each.trace)) for each in states
            ]
            waits = [all(text.startswith(WAITS) for text in each) for each in changes]
            nearest = min(range(len(states)), key=lambda place: (not waits[place], len(changes[place])))
            verdict.reasons, verdict.waiting = changes[nearest], states[nearest] if waits[nearest] else None
            verdict.differs = self.traces.first_part.get(states[nearest].trace, "source")
        else:
            verdict.run(NEW)
        return verdict
