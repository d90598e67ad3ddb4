"""Turns finished items into results, and delivers them in batches.

A result is final once the heap has been compared after its item, and the shared fixtures that it used are torn down.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from ...decide.bookkeeper import Result
from ...inputs.model import Fact, Trace, is_declarable, positions
from ...inputs.real import no_collections, now
from ...record.names.nodes import Scope
from ...record.recorder import Ended, Recorder
from ...shortcuts.surveys import Draft
from .shared_setup import Shared

UNCLEAN = "a shared fixture's teardown failed last time"
_LONGEST_WAIT = 10  # seconds of tests between two comparisons
_WAIT_PER_SECOND_OF_COMPARING = 30
# In a small run, comparing after each item costs little, and tells exactly which one has kept what.
_FEW_ITEMS, _FEW_OBJECTS = 24, 200_000


class Receiver(Protocol):
    """Where results go: to the store, or from an xdist worker to the controller."""

    def enter(self, process: str, new_facts: Mapping[int, Fact], results: Sequence[Result]) -> None: ...

    def end_ledger(self, process: str) -> None: ...

    def discard(self, nodeid: str, reason: str) -> None: ...

    def cached_after_all(self, nodeid: str) -> None: ...

    def enter_survey(self, process: str, new_facts: Mapping[int, Fact], draft: Draft) -> None: ...


@dataclass
class Finished:
    """An item that is over. One that was cut short has no result."""

    ended: Ended
    result: Result | None = None
    scopes: Sequence[Scope] = ()
    is_vouched_for: bool = False
    awaited: list[Shared] = field(default_factory=list)  # the fixtures whose teardown its result waits for
    closed: Sequence[Shared] = ()  # those that were torn down with it
    is_clean: bool = True  # That went well.


class Results:
    def __init__(self, recorder: Recorder, receiver: Receiver) -> None:
        self._recorder, self._receiver = recorder, receiver
        self._finished: list[Finished] = []
        self._held: dict[Shared, list[Finished]] = {}
        self._sent = 0  # the positions in the ledger that the receiver has
        self._due_at = 0.0
        self._is_small_run = False

    def expect(self, count: int) -> None:
        self._is_small_run = count <= _FEW_ITEMS and self._recorder.state.heap.size <= _FEW_OBJECTS
        self._plan_the_next()

    def add(self, finished: Finished, *, is_last: bool) -> None:
        self._finished.append(finished)
        if is_last or self._is_small_run or now() >= self._due_at or self._recorder.state.has_nothing_to_compare:
            self._deliver()

    def send_survey(self, draft: Draft) -> None:
        self._receiver.enter_survey("", self._unsent(draft.traces()), draft)

    def _deliver(self) -> None:
        batch, self._finished = self._finished, []
        self._recorder.state.compare()
        ready: list[Finished] = []
        with no_collections():
            for finished in batch:
                self._trace(finished)
                if finished.result and not finished.awaited:
                    ready.append(finished)
                ready += self._release(finished)
        if results := [self._conclude(each) for each in ready]:
            self._receiver.enter("", self._unsent(each.trace for each in results), results)
        for shared in (shared for each in batch if not each.is_clean for shared in each.closed):
            for nodeid in shared.users:
                self._receiver.discard(nodeid, UNCLEAN)
        if self._recorder.make_room(len(batch), needs_the_ledger=bool(self._held)):
            self._sent = 0
            self._receiver.end_ledger("")
        self._plan_the_next()

    def _plan_the_next(self) -> None:
        self._due_at = now() + min(_LONGEST_WAIT, _WAIT_PER_SECOND_OF_COMPARING * self._recorder.state.seconds)

    def _trace(self, finished: Finished) -> None:
        made, stateful = self._recorder.hand_on(finished.ended)
        if (result := finished.result) is None:
            return
        result.trace = self._recorder.reach(finished.scopes, finished.ended)
        if result.covered:
            result.covered = result.covered._replace(made=made, stateful=stateful)
        finished.scopes, finished.ended = (), Ended()
        for shared in finished.awaited:
            self._held.setdefault(shared, []).append(finished)

    def _release(self, finished: Finished) -> Iterable[Finished]:
        """The results that waited only for the fixtures that were torn down with this item."""
        for shared in finished.closed:
            waiting = self._held.pop(shared, [])
            teardown = self._recorder.reach([shared.teardown]) if waiting and shared.teardown.nodes else None
            for each in waiting:
                assert each.result is not None
                if teardown:
                    each.result.trace = each.result.trace.join(teardown)
                if not finished.is_clean:
                    each.result.trouble = UNCLEAN
                if each.result.covered:
                    each.result.covered.pieces.extend(shared.teardown.covered)
                each.awaited.remove(shared)
                if not each.awaited:
                    yield each

    def _conclude(self, finished: Finished) -> Result:
        result, reachability = finished.result, self._recorder.reachability
        assert result is not None
        result.trace = self._recorder.finish(result.trace)
        if unseen := reachability.unseen(result.trace):
            result.trace = reachability.without_unseen(result.trace)
            reasons = sorted(each.name for each in unseen if not (finished.is_vouched_for and is_declarable(each)))
            if reasons and not result.trouble:
                result.trouble = f"not cacheable: {reasons[0]}"
        return result

    def _unsent(self, traces: Iterable[Trace]) -> dict[int, Fact]:
        bits = 0
        for trace in traces:
            bits |= trace.shared
        new, self._sent = bits & ~self._sent, self._sent | bits
        return dict(zip(positions(new), self._recorder.reachability.facts(new), strict=True)) if new else {}
