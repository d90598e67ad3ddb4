"""Enters results into the store, and notices when a failure contradicts what the store holds."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from ..api import Violation
from ..inputs.bases import unfolded
from ..inputs.model import Fact, Trace
from ..inputs.real import now
from ..store.access import Store
from ..store.index import Index
from ..store.rows import FAILED, STATES_PER_ITEM, VALIDATIONS_TO_REGAIN_TRUST, Covered, Pass, Trouble
from .causes import noun
from .keys import is_input
from .ledgers import Ledger
from .planner import Verdict
from .receipts import is_coarse
from .traces import Traces

_USE_IS_NOTED_EVERY = 12 * 3600  # seconds


@dataclass(slots=True)
class Result:
    nodeid: str
    identity: bytes
    outcome: str  # passed, skipped or xfailed
    seconds: float
    trace: Trace
    trouble: str = ""  # why it is no pass to remember
    covered: Covered | None = None


class Bookkeeper:
    def __init__(self, store: Store, on_violation: Callable[[Violation], None]) -> None:
        self._store = store
        self._on_violation = on_violation
        self._verdicts: dict[str, Verdict] = {}
        self.ledgers: dict[str, Ledger] = defaultdict(Ledger)
        self._shared_by_passes: dict[Ledger, int] = defaultdict(int)
        self._facts_of_passes: set[Fact] = set()
        self.seconds = 0.0  # of the results that were saved
        self.saved: dict[str, int] = {}  # each with its trace, which no earlier pass has
        self._contradicted: dict[str, tuple[str, set[tuple[str, ...]]]] = {}
        self.failed: set[str] = set()
        self.uncacheable: dict[str, str] = {}
        self.violations: list[Violation] = []

    def begin(self, verdicts: Sequence[Verdict]) -> None:
        self._verdicts = {verdict.nodeid: verdict for verdict in verdicts if not verdict.cached}
        long_ago = now() - _USE_IS_NOTED_EVERY
        used = (each for each in verdicts if each.cached and (not each.is_latest or each.matches[0].used_at < long_ago))
        revived = [(each.nodeid, each.matches[0].trace) for each in used]
        cured = [each.nodeid for each in verdicts if each.cached and each.trouble]

        def update(index: Index) -> None:
            index.mark_used(revived, now())
            for nodeid in cured:
                index.set_trouble(nodeid, None)

        if revived or cured:
            self._store.write(update)

    def fails(self, nodeid: str) -> None:
        """Takes effect at once: the process that ran the item may not live to send its result."""
        verdict = self._verdicts.get(nodeid)
        if verdict is None or nodeid in self.failed:
            return
        self.failed.add(nodeid)
        if verdict.is_hit:
            key, _ = self._contradicted[nodeid] = self._store.read(partial(_key_and_inputs, verdict)) or ("", set())
            moment = max(now(), *(each.checked_at for each in verdict.matches))  # Another machine's clock may be ahead.
            self._store.write(lambda index: index.withdrawals.note(nodeid, key, moment))
        self.discard(nodeid, FAILED)
        self._store.write(lambda index: index.history.add_failure(nodeid))

    def cached_after_all(self, nodeid: str) -> None:
        if nodeid in self._verdicts:
            self._verdicts[nodeid].cache_after_all()

    def discard(self, nodeid: str, reason: str) -> None:
        if nodeid in self._verdicts:
            self._store.write(partial(self._set_trouble, self._verdicts[nodeid], reason, None))

    def discard_saved(self, reason: str) -> None:
        def discard_all(index: Index) -> None:
            for nodeid, trace in list(self.saved.items()):
                self._set_trouble(self._verdicts[nodeid], reason, trace, index)

        self._store.write(discard_all)

    def enter(self, process: str, new_facts: Mapping[int, Fact], results: Sequence[Result]) -> None:
        """`new_facts` are the positions of the process's ledger that the results are the first to use."""
        ledger = self.ledgers[process]
        ledger.extend(new_facts)
        results = [result for result in results if result.nodeid in self._verdicts]
        for result in results:
            if result.trouble == FAILED:
                self.fails(result.nodeid)
            elif result.trouble:
                self.uncacheable[result.nodeid] = result.trouble
        self._store.write(partial(self._save, ledger, results))
        for result in results:
            if result.nodeid in self._contradicted:
                self._report(result.nodeid, ledger.facts_of(result.trace))

    def end_ledger(self, process: str) -> None:
        """The process counts its positions afresh from here on."""
        ledger = self.ledgers.pop(process, Ledger())
        self._facts_of_passes.update(self._shared_facts_of_passes(ledger))
        del self._shared_by_passes[ledger]

    def facts_of_passes(self) -> list[Fact]:
        """For a receipt."""
        return [*self._facts_of_passes.union(*map(self._shared_facts_of_passes, self.ledgers.values()))]

    def end(self) -> None:
        for nodeid in list(self._contradicted):
            self._report(nodeid, [])

    def _shared_facts_of_passes(self, ledger: Ledger) -> Iterator[Fact]:
        return filter(is_coarse, unfolded(ledger.facts_of(Trace(self._shared_by_passes[ledger], frozenset()))))

    def _save(self, ledger: Ledger, results: Sequence[Result], index: Index) -> None:
        moment = now()
        for result in results:
            verdict, trace = self._verdicts[result.nodeid], ledger.save(index, result.trace, moment)
            if result.trouble or result.nodeid in self.failed:
                self._set_trouble(verdict, FAILED if result.nodeid in self.failed else result.trouble, trace, index)
                continue
            for match in verdict.matches:
                index.remove_pass(result.nodeid, match.trace, match.identity)
            new = Pass(trace, result.identity, result.outcome, result.seconds, moment, moment)
            index.add_pass(result.nodeid, new, may_be_full=verdict.states - len(verdict.matches) >= STATES_PER_ITEM)
            if result.covered:
                index.add_coverage(result.nodeid, new, result.covered)
            self.saved[result.nodeid] = trace
            self.seconds += result.seconds
            self._shared_by_passes[ledger] |= result.trace.shared
            self._facts_of_passes.update(filter(is_coarse, unfolded(result.trace.own)))
            if verdict.trouble:
                index.set_trouble(result.nodeid, verdict.trouble.after_a_pass(trace))

    def _set_trouble(self, verdict: Verdict, reason: str, trace: int | None, index: Index) -> None:
        nodeid, was_distrusted = verdict.nodeid, bool(verdict.trouble and verdict.trouble.validations_due)
        is_distrusted = was_distrusted or (verdict.is_hit and nodeid in self.failed)
        if is_distrusted:  # Whatever went unseen is missing from its other states too.
            index.remove_passes(nodeid)
        for match in verdict.matches:
            index.remove_pass(nodeid, match.trace, match.identity)
        if nodeid in self.saved:
            index.remove_pass(nodeid, self.saved.pop(nodeid))
        due = VALIDATIONS_TO_REGAIN_TRUST if is_distrusted else 0
        index.set_trouble(nodeid, Trouble(reason, trace or verdict.last_trace, due))

    def _report(self, nodeid: str, facts: list[Fact]) -> None:
        key, known = self._contradicted.pop(nodeid)
        inputs = filter(is_input, unfolded(facts))
        new = sorted({noun(fact) for fact in inputs if fact[:3] not in known and fact.digest} if known else ())
        violation = Violation(nodeid=nodeid, key=key, new_inputs=tuple(new))
        self.violations.append(violation)
        self._store.write(lambda index: index.history.add_violation(nodeid, key, new, now()))
        self._on_violation(violation)


def _key_and_inputs(verdict: Verdict, index: Index) -> tuple[str, set[tuple[str, ...]]]:
    traces, match = Traces(index, lambda *_: ""), verdict.matches[0]
    return traces.key(match.trace, verdict.nodeid, match.identity).whole, {
        fact[:3] for fact in traces.inputs(match.trace)
    }
