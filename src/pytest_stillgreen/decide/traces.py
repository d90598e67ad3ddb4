"""Stored traces, held against today's digests. Each distinct fact is checked once, and each distinct trace."""

from collections.abc import Callable, Container, Iterable
from functools import cached_property
from typing import NamedTuple

from ..inputs.bases import facts_in, shortened
from ..inputs.model import Fact, Kind, bits_at, digest_of, positions
from ..store.index import Index
from ..store.rows import StoredTrace
from . import causes
from .keys import Key, LedgerKeys, is_input

Digester = Callable[[Kind, str, str], str]
Ask = Callable[[str, str], str | None]  # by topic and question; None if it cannot be answered
INCOMPLETE = ("its stored record is incomplete",)
# The number of traces grows with the suite, and so does the length of each.
_BITS_AT_HAND, _BITS_PER_FACT = 8 * (16 << 20), 8 * 300
_ORDER = ("toolchain", "config", "env", "source")


class _Change(NamedTuple):
    rank: int  # of its part in `_ORDER`
    text: str
    topic: str = ""  # if it is in a basis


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

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """By the name of the fact."""
        found: dict[str, list[int]] = {}
        for place, fact in self.facts.items():
            found.setdefault(fact.name, []).append(place)
        return found

    def select(self, bits: int, wanted: Callable[[Fact], bool]) -> list[Fact]:
        if wanted not in self._selections:
            self._selections[wanted] = bits_at(place for place, fact in self.facts.items() if _found_in(fact, wanted))
        bits &= self._selections[wanted]
        return [each for place in positions(bits) for each in _found_in(self.facts[place], wanted)] if bits else []


class Traces:
    def __init__(self, index: Index, digest: Digester, ask: Ask = lambda *_: None) -> None:
        self._index, self._digest, self._ask = index, digest, ask
        self.outdated: set[Fact] = set()  # in any basis
        self._in_bases: dict[Fact, _Change | None] = {}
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
                found = [each for each in found if not each.topic] or self._after_asking(trace, found)
                self._causes[number] = causes.essential(each.text for each in sorted(found)) if found else ()
                if found:
                    self.first_part[number] = _ORDER[min(found).rank]
        return self._causes[number]

    def holds(self, trace: StoredTrace) -> bool:
        return self._is_whole(trace) and not self._shared_changes(trace) and not any(map(self._change, trace.own))

    def take_as_holding(self, numbers: Iterable[int]) -> None:
        self._causes.update(dict.fromkeys(numbers, ()))

    def start_over(self, digest: Digester) -> None:
        """Forget what was found to hold. What was read from the index stays."""
        self._digest, self._causes, self._traces, self._in_bases = digest, {}, {}, {}
        for ledger in self._ledgers.values():
            ledger.checked = ledger.stale = 0
            ledger.changes, ledger.causes = {}, {}

    def select(self, number: int, wanted: Callable[[Fact], bool]) -> list[Fact]:
        trace = self._load(number)
        return self._select(trace, wanted) if trace else []

    def union(self, numbers: Iterable[int], wanted: Callable[[Fact], bool]) -> list[Fact]:
        return self.facts_of(filter(None, map(self._load, numbers)), wanted)

    def facts_of(self, traces: Iterable[StoredTrace], wanted: Callable[[Fact], bool]) -> list[Fact]:
        return list({fact for each in _by_ledger(traces, wanted) for fact in self._select(each, wanted)})

    def united_apart_from(self, numbers: Iterable[int], file: str, kinds: Container[Kind]) -> list[StoredTrace] | None:
        """One for each ledger, less the facts of these kinds about one file. None if a trace is gone."""

        def is_kept(fact: Fact) -> bool:
            return fact.name != file or fact.kind not in kinds

        def cut(trace: StoredTrace) -> StoredTrace:
            ledger = self._ledgers[trace.ledger]
            dropped = (each for each in ledger.places.get(file, ()) if not is_kept(ledger.facts[each]))
            return trace._replace(shared=trace.shared & ~bits_at(dropped))

        traces = list(map(self._load, numbers))
        return list(map(cut, _by_ledger(filter(None, traces), is_kept))) if all(traces) else None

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

    def _select(self, trace: StoredTrace, wanted: Callable[[Fact], bool]) -> list[Fact]:
        return [
            *self._ledgers[trace.ledger].select(trace.shared, wanted),
            *(each for fact in trace.own for each in _found_in(fact, wanted)),
        ]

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

    def _after_asking(self, trace: StoredTrace, changes: list[_Change]) -> list[_Change]:
        """Of changes in bases: the first one after which some answer is no longer the same."""
        by_topic = {each.topic: each for each in changes}
        for fact in self._select(trace, _is_an_answer) if changes else ():
            if fact.name in by_topic and (today := self._ask(fact.name, fact.detail)) != fact.digest:
                change = by_topic[fact.name]
                return [change._replace(text=causes.with_answer(change.text, fact) if today else change.text)]
        return []

    def _change_in(self, basis: Fact) -> _Change | None:
        try:
            facts = facts_in(basis)
        except (TypeError, ValueError):
            return _Change(0, INCOMPLETE[0])
        for fact in set(facts) - self._in_bases.keys():
            self._in_bases[fact] = self._change(fact, is_in_a_basis=True)
        changes = {fact: change for fact in facts if (change := self._in_bases[fact])}
        self.outdated.update(changes)
        return min(changes.values())._replace(topic=basis.name) if changes else None

    def _change(self, fact: Fact, *, is_in_a_basis: bool = False) -> _Change | None:
        if fact.kind in (Kind.BASIS, Kind.ANSWER):
            return self._change_in(fact) if fact.kind is Kind.BASIS else None
        try:
            today = self._digest(fact.kind, fact.name, fact.detail)
            today = shortened(fact.kind, today) if is_in_a_basis else today
        except (LookupError, ValueError, OSError):  # A fact from a remote may name anything.
            today = f"not {fact.digest}"
        return None if today == fact.digest else _Change(_ORDER.index(fact.kind.part), causes.change(fact, today))

    def _load(self, number: int) -> StoredTrace | None:
        """None unless the trace is there with every one of its facts."""
        if number not in self._traces:
            if self._bits_at_hand > _BITS_AT_HAND:
                self._traces, self._bits_at_hand = {}, 0
            trace = self._index.trace(number)
            if trace is not None:
                self._bits_at_hand += trace.shared.bit_length() + _BITS_PER_FACT * len(trace.own)
            self._traces[number] = trace if trace and self._is_whole(trace) else None
        return self._traces[number]

    def _is_whole(self, trace: StoredTrace) -> bool:
        if trace.ledger not in self._ledgers or trace.shared & self._ledgers[trace.ledger].unknown:  # It grows.
            self._ledgers[trace.ledger] = _Ledger(self._index.ledger(trace.ledger))
        return not trace.shared & self._ledgers[trace.ledger].unknown


def _is_an_answer(fact: Fact) -> bool:
    return fact.kind is Kind.ANSWER


def _found_in(fact: Fact, wanted: Callable[[Fact], bool]) -> list[Fact]:
    """A basis stands for its facts."""
    if fact.kind is not Kind.BASIS:
        return [fact] if wanted(fact) else []
    try:
        return [] if wanted is _is_an_answer else list(filter(wanted, facts_in(fact)))
    except (TypeError, ValueError):
        return []


def _by_ledger(traces: Iterable[StoredTrace], wanted: Callable[[Fact], bool]) -> list[StoredTrace]:
    """One for each ledger. Of their own facts, only the wanted ones are kept."""
    bits: dict[int, int] = {}
    own: dict[int, set[Fact]] = {}
    for trace in traces:
        bits[trace.ledger] = bits.get(trace.ledger, 0) | trace.shared
        own.setdefault(trace.ledger, set()).update(each for each in trace.own if _found_in(each, wanted))
    return [StoredTrace(ledger, bits[ledger], tuple(own[ledger])) for ledger in bits]
