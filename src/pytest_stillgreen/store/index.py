"""Queries on index.db."""

import contextlib
import os
import sqlite3
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..inputs.disk import Hint
from ..inputs.model import Fact, Kind
from .actions import Actions
from .history import History
from .rows import (
    STATES_PER_ITEM,
    Covered,
    Pass,
    StoredTrace,
    Trouble,
    check_seal,
    checked,
    pack_bits,
    pack_json,
    pack_numbers,
    seal_of,
    to_blob,
    to_text,
    unpack_bits,
    unpack_json,
    unpack_numbers,
)
from .shortcuts import Shortcuts
from .upkeep import Upkeep
from .withdrawals import Withdrawals

if TYPE_CHECKING:
    from .packs import Packs

_BATCH = 500
_WRITERS = 100
_NO_NUMBERS = pack_numbers(())
_KINDS = {str(kind): kind for kind in Kind}

Analyses = Mapping[str, tuple[str, bytes]]  # by file: the version, and the compressed text


class Index:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._execute = connection.execute
        self._token, self._changes = int.from_bytes(os.urandom(7)), connection.total_changes
        self._facts: dict[int, Fact] = {}  # An id never stands for another fact.
        self.shortcuts, self.actions = Shortcuts(connection), Actions(connection)
        self.history, self.upkeep = History(connection), Upkeep(connection)
        self.withdrawals = Withdrawals(connection, self)

    @cached_property
    def packs(self) -> "Packs":
        from .packs import Packs  # Few runs need it.

        return Packs(self._connection, self)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """One consistent view, whatever other runs write meanwhile."""
        if self._connection.in_transaction:
            yield
            return
        self._execute("BEGIN")
        try:
            yield
        finally:
            self._connection.rollback()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        self._execute("BEGIN IMMEDIATE")
        with self._connection:
            yield
            self._stamp()

    def _stamp(self) -> None:
        """Each commit that changes anything does so, and every WAL thus has the page of this table."""
        if self._connection.total_changes == self._changes:
            return
        if not self._execute("UPDATE writers SET commits = commits + 1 WHERE token = ?", (self._token,)).rowcount:
            number = self._execute("INSERT INTO writers VALUES (NULL, ?, 1)", (self._token,)).lastrowid or 0
            self._execute("DELETE FROM writers WHERE id <= ?", (number - _WRITERS,))
        self._changes = self._connection.total_changes

    def image(self) -> bytes:
        """The content of an index.db that holds all that this one does."""
        with tempfile.TemporaryDirectory(prefix="stillgreen-") as folder:  # `serialize` needs SQLite 3.36.
            path = Path(folder, "image.db")
            with contextlib.closing(sqlite3.connect(path)) as copy:
                copy.execute("PRAGMA synchronous = OFF")
                self._connection.backup(copy)
            return path.read_bytes()

    def close(self, *, checkpoint: bool) -> None:
        try:
            if checkpoint:  # Moves all results into index.db, so that a copy of it is whole.
                self._execute("PRAGMA busy_timeout = 200")
                self._execute("PRAGMA wal_checkpoint(TRUNCATE)")
        finally:
            self._connection.close()

    def passes(self, items: Collection[str]) -> dict[str, list[Pass]]:
        """The state used last comes first."""
        query = "SELECT * FROM passes WHERE item IN ({}) ORDER BY used_at DESC"
        found: dict[str, list[Pass]] = {}
        with checked():
            for item, *row, used_at, seal in self._each(query, [to_blob(each) for each in items]):
                state = Pass._make([*row, +used_at])
                check_seal(seal, item + state.sealed())
                found.setdefault(to_text(item), []).append(state)
        return found

    def troubles(self) -> dict[str, Trouble]:
        rows = self._execute("SELECT item, reason, trace, validations_due FROM troubles")
        with checked():
            return {to_text(item): Trouble(to_text(reason), trace, +due) for item, reason, trace, due in rows}

    def trace(self, number: int) -> StoredTrace | None:
        """None unless it is there with all of its own facts."""
        row = self._execute("SELECT ledger, shared, own, facts, seal FROM traces WHERE id = ?", (number,)).fetchone()
        if row is None:
            return None
        ledger, shared, numbers, facts, seal = row
        check_seal(seal, (number, ledger), shared, facts)
        if facts is None:  # Format 1 has them by number.
            wanted = set(unpack_numbers(numbers))
            own = tuple(self._facts_at(wanted).values())
            return StoredTrace(ledger, unpack_bits(shared), own) if len(own) == len(wanted) else None
        with checked():
            own = tuple([Fact(_KINDS[kind], *texts) for kind, *texts in unpack_json(facts)])
        return StoredTrace(ledger, unpack_bits(shared), own)

    def ledger(self, number: int) -> dict[int, Fact]:
        """By position. A page that lacks one of its facts is left out."""
        entries: dict[int, Fact] = {}
        query = "SELECT entries, seal FROM ledger_pages WHERE ledger = ?"
        for page, seal in self._execute(query, (number,)).fetchall():
            numbers = unpack_numbers(page)
            known = self._facts_at(numbers[1::2])
            if len(known) == len(set(numbers[1::2])):
                facts = [known[each] for each in numbers[1::2]]
                check_seal(seal, number, page, _joined(facts))
                entries.update(zip(numbers[::2], facts, strict=True))
        return entries

    def hints(self) -> dict[str, Hint]:
        with checked():
            return {to_text(path): Hint(*rest) for path, *rest in self._execute("SELECT * FROM file_hints")}

    def analysis(self, name: str, version: str) -> bytes | None:
        query = "SELECT analysis FROM analyses WHERE name = ? AND version = ?"
        return next((row[0] for row in self._execute(query, (to_blob(name), version)).fetchall()), None)

    def analysed_versions(self) -> dict[str, str]:
        with checked():
            return {to_text(name): version for name, version in self._execute("SELECT name, version FROM analyses")}

    def items(self) -> list[str]:
        with checked():
            return [
                to_text(item) for (item,) in self._execute("SELECT item FROM passes UNION SELECT item FROM troubles")
            ]

    def traces_in_use(self) -> list[int]:
        """For each item, those of its last result."""
        latest = "SELECT trace, max(used_at) FROM passes GROUP BY item"
        return [
            trace for trace, _ in self._execute(f"{latest} UNION SELECT trace, 0 FROM troubles WHERE trace NOT NULL")
        ]

    def coverage(self, item: str, state: Pass, settings: str) -> Covered | None:
        return self._coverage("AND trace = ? AND identity = ?", item, settings, state.trace, state.identity)

    def any_coverage(self, item: str, state: Pass) -> Covered | None:
        query = "SELECT settings FROM coverage WHERE item = ? AND trace = ? AND identity = ?"
        row = self._execute(query, (to_blob(item), state.trace, state.identity)).fetchone()
        return self.coverage(item, state, row[0]) if row else None

    def last_coverage(self, item: str, settings: str) -> Covered | None:
        return self._coverage("ORDER BY trace DESC", item, settings)

    def add_coverage(self, item: str, state: Pass, covered: Covered) -> None:
        row = (to_blob(item), state.trace, state.identity, covered.settings, pack_json(covered[1:]))
        self._execute("INSERT OR REPLACE INTO coverage VALUES (?, ?, ?, ?, ?)", row)

    def handovers(self) -> set[str]:
        with checked():
            return {to_text(name) for (name,) in self._execute("SELECT name FROM handovers")}

    def add_ledger(self, now: float) -> int:
        return self._insert("INSERT INTO ledgers (created_at) VALUES (?)", (now,))

    def add_page(self, ledger: int, facts: Mapping[int, Fact]) -> None:
        page = pack_numbers(number for place, fact in facts.items() for number in (place, self._add_fact(fact)))
        seal = seal_of(ledger, page, _joined(facts.values()))
        self._execute("INSERT INTO ledger_pages VALUES (?, ?, ?)", (ledger, page, seal))
        self._add_handovers(facts.values())

    def add_trace(self, trace: StoredTrace) -> int:
        (number,) = self._execute("SELECT total(seq) + 1 FROM sqlite_sequence WHERE name = 'traces'").fetchone()
        number, shared, facts = int(number), pack_bits(trace.shared), pack_json(trace.own)
        row = (number, trace.ledger, shared, _NO_NUMBERS, facts, seal_of((number, trace.ledger), shared, facts))
        self._add_handovers(trace.own)
        return self._insert("INSERT INTO traces VALUES (?, ?, ?, ?, ?, ?)", row)

    def add_pass(self, item: str, new: Pass, *, may_be_full: bool) -> None:
        name = to_blob(item)
        self._execute(
            "INSERT OR REPLACE INTO passes VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (name, *new, seal_of(name + new.sealed()))
        )
        if may_be_full:
            self._execute(
                "DELETE FROM passes WHERE item = :item AND (trace, identity) NOT IN "
                "(SELECT trace, identity FROM passes WHERE item = :item ORDER BY used_at DESC LIMIT :most)",
                {"item": name, "most": STATES_PER_ITEM},
            )

    def mark_used(self, passes: Iterable[tuple[str, int]], now: float) -> None:
        rows = [(now, to_blob(item), trace) for item, trace in passes]
        latest = "SELECT rowid FROM actions WHERE name = ? ORDER BY used_at DESC LIMIT 1"
        if self._execute("SELECT 1 FROM actions").fetchone():  # The stages that need a cached one look up its action.
            self._connection.executemany(
                f"UPDATE actions SET used_at = ? WHERE rowid IN ({latest})", (row[:2] for row in rows)
            )
        self._connection.executemany("UPDATE passes SET used_at = ? WHERE item = ? AND trace = ?", rows)

    def remove_pass(self, item: str, trace: int, identity: bytes | None = None) -> None:
        row = (to_blob(item), trace, identity)
        self._execute("DELETE FROM passes WHERE item = ? AND trace = ? AND identity = ifnull(?, identity)", row)

    def remove_passes(self, item: str) -> None:
        self._execute("DELETE FROM passes WHERE item = ?", (to_blob(item),))

    def set_trouble(self, item: str, trouble: Trouble | None) -> None:
        if trouble is None:
            self._execute("DELETE FROM troubles WHERE item = ?", (to_blob(item),))
        else:
            row = (to_blob(item), to_blob(trouble.reason), trouble.trace, trouble.validations_due)
            self._execute("INSERT OR REPLACE INTO troubles VALUES (?, ?, ?, ?)", row)
            self.shortcuts.drop_receipts()

    def add_hints(self, hints: Mapping[str, Hint], analyses: Analyses) -> None:
        many = self._connection.executemany
        many(
            "INSERT OR REPLACE INTO file_hints VALUES (?, ?, ?)",
            ((to_blob(path), *each) for path, each in hints.items()),
        )
        many(
            "INSERT OR REPLACE INTO analyses VALUES (?, ?, ?)",
            ((to_blob(name), *each) for name, each in analyses.items()),
        )

    def clear(self) -> None:
        """Traces and facts stay until garbage is collected."""
        for table in (
            "passes",
            "troubles",
            "actions",
            "failures",
            "violations",
            "file_hints",
            "analyses",
            "surveys",
            "sheets",
            "receipts",
            "fetched",
        ):
            self._execute(f"DELETE FROM {table}")

    def _facts_at(self, numbers: Collection[int]) -> dict[int, Fact]:
        unknown = [each for each in numbers if each not in self._facts]
        rows = self._each("SELECT id, kind, name, detail, digest FROM facts WHERE id IN ({})", unknown)
        with checked():
            self._facts.update((number, Fact(_KINDS[kind], *map(to_text, texts))) for number, kind, *texts in rows)
        return {each: self._facts[each] for each in numbers if each in self._facts}

    def _add_fact(self, fact: Fact) -> int:
        row = (str(fact.kind), to_blob(fact.name), to_blob(fact.detail), to_blob(fact.digest))
        query = "SELECT id FROM facts WHERE kind = ? AND name = ? AND detail = ? AND digest = ?"
        found = self._execute(query, row).fetchone()
        return int(found[0]) if found else self._insert("INSERT INTO facts VALUES (NULL, ?, ?, ?, ?)", row)

    def _add_handovers(self, facts: Iterable[Fact]) -> None:
        for fact in facts:
            if fact.kind is Kind.AFTER or fact.kind is Kind.OUTPUT:
                self._execute("INSERT OR IGNORE INTO handovers VALUES (?)", (to_blob(fact.name),))

    def _coverage(self, which: str, item: str, settings: str, *more: object) -> Covered | None:
        query = f"SELECT pieces FROM coverage WHERE item = ? AND settings = ? {which}"
        for (packed,) in self._execute(query, (to_blob(item), settings, *more)).fetchall()[:1]:
            with checked():
                return Covered.from_json([settings, *unpack_json(packed)])
        return None

    def _insert(self, statement: str, row: tuple[object, ...]) -> int:
        return self._execute(statement, row).lastrowid or 0

    def _each(self, query: str, keys: list[Any]) -> Iterator[Any]:
        for start in range(0, len(keys), _BATCH):
            batch = keys[start : start + _BATCH]
            yield from self._execute(query.format(",".join("?" * len(batch))), batch).fetchall()


def _joined(facts: Iterable[Fact]) -> bytes:
    return to_blob("\n".join(map("\t".join, facts)))
