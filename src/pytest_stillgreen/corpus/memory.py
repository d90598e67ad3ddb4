"""Looks jobs up in the store, and saves what they gave. Each process writes for itself, as others wait for it."""

from collections.abc import Sequence

from ..decide.ledgers import Ledger
from ..decide.traces import Digester, Traces
from ..inputs.model import Fact, Trace, bits_at
from ..inputs.real import now
from ..store.access import Store
from ..store.actions import Outcome
from ..store.index import Index


class Memory:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._traces: tuple[Index, Traces] | None = None
        self._ledger = Ledger()
        self._positions: dict[Fact, int] = {}

    def recall(self, name: str, digest: Digester, *, is_same_moment: bool = False) -> tuple[list[int], Outcome] | None:
        """The traces that hold, and the latest outcome among them."""

        def look_up(index: Index) -> tuple[list[int], Outcome] | None:
            if self._traces is None or self._traces[0] is not index:
                self._traces = (index, Traces(index, digest))
            elif not is_same_moment:
                self._traces[1].start_over(digest)
            holding = [each for each in index.actions.traces(name) if not self._traces[1].changes(each)]
            return (holding, index.actions.outcome(name, holding[0])) if holding else None

        return self._store.read(look_up)

    def use(self, name: str, trace: int) -> list[Fact]:
        """Call it after `recall` has found the trace."""
        self._store.write(lambda index: index.actions.mark_used(name, trace, now()))
        return self._traces[1].inputs(trace) if self._traces else []

    def replace(self, name: str, old: Sequence[int], facts: Sequence[Fact], outcome: Outcome | None) -> None:
        def save(index: Index) -> None:
            for trace in old:
                index.actions.remove(name, trace)
            if outcome is not None:
                new = [fact for fact in dict.fromkeys(facts) if fact not in self._positions]
                entries = dict(enumerate(new, len(self._positions)))
                self._positions.update(zip(new, entries, strict=True))
                self._ledger.extend(entries)
                whole = Trace(bits_at(map(self._positions.__getitem__, facts)), frozenset())
                index.actions.add(name, self._ledger.save(index, whole, now()), outcome, now())

        if old or outcome is not None:
            self._store.write(save)
