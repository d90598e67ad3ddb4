"""Stored traces, held against today's digests. Each distinct fact is checked once, and each distinct trace."""

from collections.abc import Callable, Iterable
from functools import cached_property

from ..inputs.model import Fact, Kind, bits_at, digest_of, positions
from ..store.index import Index
from ..store.rows import StoredTrace
from . import causes
from .keys import Key, LedgerKeys, is_input

Digester = Callable[[Kind, str, str], str]
_Change = tuple[int, str]  # the place of its part in `_ORDER`, and its text
INCOMPLETE = ("its stored record is incomplete",)
# The number of traces grows with the suite, and so does the length of each.
_BITS_AT_HAND, _BITS_PER_FACT = 8 * (16 << 20), 8 * 300
_ORDER = ("toolchain", "config", "env", "source")


class _Ledger:
    def __init__(self, facts: dict[int, Fact]) -> None:
        self.facts = facts
        self.unknown = ~bits_at(facts)
        self.checked = self.stale = 0
        self.changes: dict[int, _Change] = {}  # by position
        self.causes: dict[int, list[_Change]] = {}  # by the stale bits of a trace
        self._selections: dict[object, int] = {}

    @cached_property
    def keys(self) -> LedgerKeys:
        return LedgerKeys(self.facts)

    def select(self, bits: int, wanted: Callable[[Fact], bool]) -> list[Fact]:
        if wanted not in self._selections:
            self._selections[wanted] = bits_at(place for place, fact in self.facts.items() if wanted(fact))
        bits &= self._selections[wanted]
        return [self.facts[place] for place in positions(bits)] if bits else []


class Traces:
    def __init__(self, index: Index, digest: Digester) -> None:
        self._index, self._digest = index, digest
        self._traces: dict[int, StoredTrace | None] = {}
        self._bits_at_hand = 0
        self._ledgers: dict[int, _Ledger] = {}
        self.first_part: dict[int, str] = {}  # of a trace with changes: the most basic part of the key that differs
        self._causes: dict[int, tuple[str, ...]] = {}
        self._parts: dict[int, Key] = {}

    def changes(self, number: int) -> tuple[str, ...]:
        """What has changed since the trace was recorded. Empty for a hit."""
        if number not in self._causes:
            trace = self._load(number)
            if trace is None:
                self._causes[number] = INCOMPLETE
            else:
                found = self._shared_changes(trace) + list(filter(None, map(self._change, trace.own)))
                self._causes[number] = causes.essential(text for _, text in sorted(found)) if found else ()
                if found:
                    self.first_part[number] = _ORDER[min(found)[0]]
        return self._causes[number]

    def start_over(self, digest: Digester) -> None:
        """Forget what was found to hold. What was read from the index stays."""
        self._digest, self._causes, self._traces = digest, {}, {}
        for ledger in self._ledgers.values():
            ledger.checked = ledger.stale = 0
            ledger.changes, ledger.causes = {}, {}

    def select(self, number: int, wanted: Callable[[Fact], bool]) -> list[Fact]:
        trace = self._load(number)
        if trace is None:
            return []
        return [*self._ledgers[trace.ledger].select(trace.shared, wanted), *filter(wanted, trace.own)]

    def union(self, numbers: Iterable[int], wanted: Callable[[Fact], bool]) -> list[Fact]:
        bits: dict[int, int] = {}
        found: set[Fact] = set()
        for trace in filter(None, map(self._load, numbers)):
            bits[trace.ledger] = bits.get(trace.ledger, 0) | trace.shared
            found.update(filter(wanted, trace.own))
        return list(found.union(*(self._ledgers[ledger].select(bits[ledger], wanted) for ledger in bits)))

    def inputs(self, number: int) -> list[Fact]:
        return self.select(number, is_input)

    def key(self, number: int, item: str, identity: bytes) -> Key:
        if number not in self._parts:
            trace = self._load(number)
            self._parts[number] = (
                self._ledgers[trace.ledger].keys.of(trace.shared, trace.own) if trace else LedgerKeys({}).of(0, ())
            )
        parts = self._parts[number]
        return parts._replace(source=digest_of(item, identity, parts.source))

    def _shared_changes(self, trace: StoredTrace) -> list[_Change]:
        ledger = self._ledgers[trace.ledger]
        if unchecked := trace.shared & ~ledger.checked:
            ledger.checked |= unchecked
            found = {place: self._change(ledger.facts[place]) for place in positions(unchecked)}
            ledger.changes |= {place: change for place, change in found.items() if change}
            ledger.stale |= bits_at(filter(found.get, found))
        stale = trace.shared & ledger.stale
        if stale not in ledger.causes:
            ledger.causes[stale] = [ledger.changes[place] for place in positions(stale)]
        return ledger.causes[stale]

    def _change(self, fact: Fact) -> _Change | None:
        try:
            today = self._digest(fact.kind, fact.name, fact.detail)
        except (LookupError, ValueError, OSError):  # A fact from a remote may name anything.
            today = f"not {fact.digest}"
        return None if today == fact.digest else (_ORDER.index(fact.kind.part), causes.change(fact, today))

    def _load(self, number: int) -> StoredTrace | None:
        """None unless the trace is there with every one of its facts."""
        if number not in self._traces:
            if self._bits_at_hand > _BITS_AT_HAND:
                self._traces, self._bits_at_hand = {}, 0
            trace = self._index.trace(number)
            if trace is not None:
                self._bits_at_hand += trace.shared.bit_length() + _BITS_PER_FACT * len(trace.own)
                if trace.ledger not in self._ledgers or trace.shared & self._ledgers[trace.ledger].unknown:  # It grows.
                    self._ledgers[trace.ledger] = _Ledger(self._index.ledger(trace.ledger))
                    trace = None if trace.shared & self._ledgers[trace.ledger].unknown else trace
            self._traces[number] = trace
        return self._traces[number]
