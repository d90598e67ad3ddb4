"""Lets a forecast check the items of a test file at once, however many they are.

A cover is the union of traces that held at one moment, with the text of their file in the place of all that the text
decides. So while a cover holds, each of its traces does.
"""

import json
from collections.abc import Set

from ..decide.traces import Traces
from ..inputs.current import CurrentDigests
from ..inputs.model import OF_SOURCE, Fact, Kind
from ..store.rows import StoredTrace

# The last two also show who changes a name at import, so a cover keeps that beside the text.
_DECIDED_BY_THE_TEXT = OF_SOURCE | {Kind.NAME, Kind.SIGNATURE}


class Cover:
    def __init__(self, file: str, traces: Traces, today: CurrentDigests) -> None:
        self._file, self._traces, self._today = file, traces, today
        self._written = today.imported.written.get(file, {})
        self._numbers: Set[int] = set()
        self.parts: list[StoredTrace] = []  # one for each ledger
        self.packed = ""

    def vouch_with(self, packed: str) -> None:
        """If this earlier cover holds, its traces are taken to hold without a look."""
        numbers, written, rows = json.loads(packed)
        parts = [StoredTrace(ledger, int(bits, 16), tuple(map(Fact.from_json, own))) for ledger, bits, own in rows]
        if written == self._written and all(map(self._traces.holds, parts)):
            self.parts, self._numbers, self.packed = parts, set(numbers), packed
            self._traces.take_as_holding(numbers)

    def fit_to(self, numbers: Set[int]) -> bool:
        """For traces that hold. Returns whether all of them are still in the store."""
        if numbers != self._numbers:
            parts = self._traces.united_apart_from(numbers, self._file, _DECIDED_BY_THE_TEXT)
            if not parts:
                return False
            text = Fact(Kind.FILE, self._file, "", self._today.sources.named(self._file).content)
            self.parts, self._numbers = [parts[0]._replace(own=(text, *parts[0].own)), *parts[1:]], numbers
            rows = [(ledger, hex(bits), own) for ledger, bits, own in self.parts]
            self.packed = json.dumps((sorted(numbers), self._written, rows))
        return True
