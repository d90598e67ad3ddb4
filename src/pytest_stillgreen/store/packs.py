"""Results as plain data that another store can take in. Nothing in a pack is trusted to be well formed."""

import math
import re
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ..inputs.model import Fact, Kind, positions
from .actions import Outcome
from .blobs import DIGEST
from .rows import (
    STATES_PER_ITEM,
    Covered,
    Malformed,
    Pass,
    StoredTrace,
    as_text,
    as_time,
    to_text,
)

if TYPE_CHECKING:
    from .index import Index

_OUTCOMES = ("passed", "skipped", "xfailed")
_ENDLESS = re.compile(r"/(proc|sys|dev)/")
_OF_A_TEST = "cached_command::"  # No violation names these, so none could withdraw them.

Pack = dict[str, Any]


class Latest(NamedTuple):
    """The state of an item that was used last, or the same of a command."""

    name: str
    trace: int
    used_at: float
    state: Pass | None


class Packs:
    def __init__(self, connection: sqlite3.Connection, index: "Index") -> None:
        self._connection, self._execute, self._index = connection, connection.execute, index

    def latest(self) -> list[Latest]:
        """Of the items whose last run has passed."""
        index = self._index
        troubled = {item for item, trouble in index.troubles().items() if trouble.reason}
        found = [
            Latest(name, each.trace, each.used_at, each) for name, (each, *_) in index.passes(index.items()).items()
        ]
        found += (each for each in self.latest_commands() if not each.name.startswith(_OF_A_TEST))
        return [each for each in found if each.name not in troubled]

    def latest_commands(self) -> list[Latest]:
        rows = self._execute("SELECT name, trace, max(used_at) FROM actions GROUP BY name")
        return [Latest(to_text(name), trace, used_at, None) for name, trace, used_at in rows]

    def chosen(self, results: Iterable[Sequence[Any]]) -> list[Latest]:
        """Those of items and of commands with these names and traces."""
        wanted = {(name, trace) for name, trace in results}
        passes = self._index.passes({name for name, _ in wanted})
        found = [Latest(name, each.trace, each.used_at, each) for name, states in passes.items() for each in states]
        rows = self._execute("SELECT name, trace, used_at FROM actions")
        found += (Latest(to_text(name), trace, used_at, None) for name, trace, used_at in rows)
        return [each for each in found if (each.name, each.trace) in wanted]

    def export(self, results: Iterable[Latest]) -> Pack:
        """Only the facts that the results use go with them."""
        index, results = self._index, list(results)
        traces = {number: trace for number in {each.trace for each in results} if (trace := index.trace(number))}
        used: dict[int, int] = {}
        for trace in traces.values():
            used[trace.ledger] = used.get(trace.ledger, 0) | trace.shared
        ledgers = {number: index.ledger(number) for number in used}
        whole = {number for number, bits in used.items() if all(place in ledgers[number] for place in positions(bits))}
        results = [each for each in results if each.trace in traces and traces[each.trace].ledger in whole]
        passes = [
            (each.name, each.trace, state.identity.hex(), *state[2:5], index.any_coverage(each.name, state))
            for each in results
            if (state := each.state)
        ]
        return {
            "ledgers": [
                (number, [(place, *ledgers[number][place]) for place in positions(used[number])]) for number in whole
            ],
            "traces": [
                (number, each.ledger, hex(each.shared), each.own)
                for number, each in traces.items()
                if each.ledger in whole
            ],
            "passes": passes,
            "actions": [
                (each.name, each.trace, each.used_at, index.actions.outcome(each.name, each.trace))
                for each in results
                if not each.state
            ],
        }

    def take_in(self, pack: Pack, name: str, now: float) -> int:
        """Returns how many results were new. It raises before it writes."""
        try:
            ledgers, traces, passes, actions = _checked(pack)
        except (ValueError, TypeError, KeyError, AttributeError, IndexError, OverflowError) as error:
            raise Malformed(str(error)) from None
        index = self._index
        troubles, too_old = index.troubles(), index.withdrawals.times()
        # A result from elsewhere must not answer for an item whose last run here was no pass.
        too_old |= {item: math.inf for item, trouble in troubles.items() if trouble.reason}
        known = index.passes({item for item, _, _ in passes})
        # When it ran tells a result from all others of its item, wherever it has been since.
        held = {(item, each.identity, each.checked_at): each.trace for item, states in known.items() for each in states}
        numbers: dict[int, int] = {}
        places: dict[int, int] = {}

        def local(number: int) -> int:
            if number not in numbers:
                trace = traces[number]
                if trace.ledger not in places:
                    places[trace.ledger] = index.add_ledger(now)
                    index.add_page(places[trace.ledger], ledgers[trace.ledger])
                numbers[number] = index.add_trace(trace._replace(ledger=places[trace.ledger]))
            return numbers[number]

        count, present = 0, set()
        for item, state, covered in passes:
            if (item, state.identity, state.checked_at) in held:
                present.add(held[item, state.identity, state.checked_at])
            elif state.checked_at > too_old.get(item, 0):
                state = state._replace(trace=local(state.trace), used_at=min(now, state.checked_at))
                index.add_pass(item, state, may_be_full=len(known.get(item, ())) >= STATES_PER_ITEM)
                count += 1
                if trouble := troubles.get(item):
                    index.set_trouble(item, trouble.after_a_pass(state.trace))
                if covered:
                    index.add_coverage(item, state, covered)
        for job, number, used_at, outcome in actions:
            same = [each for each in index.actions.traces(job) if index.actions.outcome(job, each) == outcome]
            present.update(same)
            if not same and used_at > too_old.get(job, 0):
                index.actions.add(job, local(number), outcome, min(now, used_at))
        self.note_shared({*present, *numbers.values()}, name)
        return count

    def shared_in(self, packs: Collection[str]) -> set[int]:
        """The traces whose results are in one of these."""
        return {trace for trace, pack in self._execute("SELECT trace, pack FROM shared") if pack in packs}

    def note_shared(self, traces: Iterable[int], pack: str) -> None:
        self._connection.executemany(
            "INSERT OR IGNORE INTO shared (trace, pack) VALUES (?, ?)", ((each, pack) for each in traces)
        )

    def seen(self) -> dict[str, str]:
        """The entries that need not be fetched again. One that was refused has what it was refused under."""
        return dict(self._execute("SELECT name, refused_under FROM fetched"))

    def note_seen(self, name: str, refused_under: str = "") -> None:
        self._execute("INSERT OR REPLACE INTO fetched VALUES (?, ?)", (name, refused_under))


def blobs_of(pack: Pack) -> Iterator[str]:
    for *_, outcome in pack["actions"]:
        yield from Outcome.from_json(outcome).blobs()


def _checked(
    pack: Pack,
) -> tuple[
    dict[int, dict[int, Fact]],
    dict[int, StoredTrace],
    list[tuple[str, Pass, Covered | None]],
    list[tuple[str, int, float, Outcome]],
]:
    ledgers = {number: {_place(place): _fact(fact) for place, *fact in rows} for number, rows in pack["ledgers"]}
    traces = {}
    for number, ledger, bits, own in pack["traces"]:
        traces[number] = StoredTrace(ledger, int(bits, 16), tuple(map(_fact, own)))
        if ledger not in ledgers or traces[number].shared < 0:
            raise ValueError("a trace without its facts")
    passes = []
    for item, trace, identity, outcome, seconds, checked_at, covered in pack["passes"]:
        if outcome not in _OUTCOMES or trace not in traces:
            raise ValueError("a result that is none")
        state = Pass(trace, bytes.fromhex(identity), outcome, as_time(seconds), as_time(checked_at), 0)
        passes.append((as_text(item), state, _covered(covered) if covered else None))
    actions = [
        (as_text(name), trace, as_time(at), Outcome.from_json(outcome)) for name, trace, at, outcome in pack["actions"]
    ]
    if not all(trace in traces and all(map(DIGEST.fullmatch, outcome.blobs())) for _, trace, _, outcome in actions):
        raise ValueError("an outcome without its parts")
    return ledgers, traces, passes, actions


def _fact(row: Sequence[Any]) -> Fact:
    kind, name, detail, digest = row
    if _ENDLESS.match(as_text(name)) or "\0" in name:
        raise ValueError("a path that is no input")
    return Fact(Kind(kind), name, as_text(detail), as_text(digest))


def _covered(row: list[Any]) -> Covered:
    covered = Covered.from_json(row)
    for piece in covered.pieces:
        if not re.fullmatch(r"[^\0]+\0[^\0]+\0(-?\d{1,9}[, ]?)*", piece):
            raise ValueError("lines that are none")
    return covered._replace(settings=as_text(covered.settings))


def _place(value: object) -> int:
    if type(value) is not int or not 0 <= value < 1 << 24:
        raise ValueError("no position")
    return value
