"""Saves the traces of the processes of a run."""

from collections.abc import Mapping

from ..inputs.model import Fact, Trace, positions
from ..store.index import Index
from ..store.rows import StoredTrace

_RECENT = 500  # Items that share a trace mostly run one after another, so a short memory will do.


class Ledger:
    """Of one process."""

    def __init__(self) -> None:
        self._number = 0
        self._facts: dict[int, Fact] = {}
        self._unsaved: list[int] = []
        self._traces: dict[Trace, int] = {}

    def extend(self, new_facts: Mapping[int, Fact]) -> None:
        self._facts.update(new_facts)
        self._unsaved += new_facts

    def facts_of(self, trace: Trace) -> list[Fact]:
        return [*(self._facts[place] for place in positions(trace.shared)), *trace.own]

    def save(self, index: Index, trace: Trace, now: float) -> int:
        number = self._traces.get(trace)
        if number is None:
            self._number = self._number or index.add_ledger(now)
            if self._unsaved:
                index.add_page(self._number, {place: self._facts[place] for place in self._unsaved})
                self._unsaved = []
            if len(self._traces) >= _RECENT:
                self._traces.clear()
            number = self._traces[trace] = index.add_trace(StoredTrace(self._number, trace.shared, tuple(trace.own)))
        return number
