"""Keeps the store small and whole.

Whatever is removed, a run that is under way stays sound: ids are never used again, and a result that lacks any of its
parts is a miss.
"""

import contextlib
import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from .actions import Outcome
from .blobs import digest_of_file
from .folder import INDEX, Damaged
from .rows import checked, to_text, unpack, unpack_json, unpack_numbers

T = TypeVar("T")
Progress = Callable[[list[T], str], Iterable[T]]

_DAY = 24 * 3600
_USE_TRACES = (
    *(("passes", "trace"), ("troubles", "trace"), ("actions", "trace")),
    *(("surveys", "frame"), ("sheets", "actions"), ("sheets", "items_from")),
)
_USED_TRACES = " UNION ALL ".join(
    f"SELECT {column} FROM {table} WHERE {column} NOT NULL" for table, column in _USE_TRACES
)
_ENTRIES = "SELECT used_at FROM passes UNION ALL SELECT used_at FROM actions"
_MADE_HERE = "WHERE trace NOT IN (SELECT trace FROM shared)"  # The blobs of the others are fetched when needed.
_SHORTCUTS = ("receipts", "surveys", "sheets")
_OF_ITEMS = (("passes", "item"), ("troubles", "item"), ("failures", "item"), ("actions", "name"))


class Limits(NamedTuple):
    size: int = 10 * 1000**3  # bytes
    age: float = 30 * _DAY  # seconds
    keep: int = 100  # entries


class Usage(NamedTuple):
    results: int
    items: int
    commands: int
    blobs: int
    index_bytes: int
    blob_bytes: int


def unhurried(things: list[T], _: str) -> Iterable[T]:
    return things


class Upkeep:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection, self._execute = connection, connection.execute

    def usage(self, folder: Path) -> Usage:
        sizes = _blob_sizes(folder)
        counts = ("count(*) FROM passes", "count(DISTINCT item) FROM passes", "count(*) FROM actions")
        results, items, commands = (self._one(f"SELECT {each}") for each in counts)
        on_disk = sum(each.stat().st_size for each in folder.glob(f"{INDEX}*"))
        return Usage(results, items, commands, len(sizes), on_disk, sum(sizes.values()))

    def is_due(self, now: float) -> bool:
        """At most once a day, and not in a new store."""
        row = self._execute("SELECT at FROM chores WHERE name = 'gc'").fetchone()
        if row is None or abs(now - row[0]) >= _DAY:
            self._execute("INSERT OR REPLACE INTO chores VALUES ('gc', ?)", (now,))
        return row is not None and abs(now - row[0]) >= _DAY

    def evict(self, folder: Path, limits: Limits, now: float) -> int:
        """Least recently used first. Returns how many entries went."""
        newest = f"SELECT used_at FROM ({_ENTRIES}) ORDER BY used_at DESC LIMIT 1 OFFSET ?"
        row = self._execute(newest, (limits.keep - 1,)).fetchone() if limits.keep else (float("inf"),)
        cutoff = min(row[0] if row else 0, max(now - limits.age, self._cutoff_for(folder, limits.size)))
        count = sum(
            self._execute(f"DELETE FROM {table} WHERE used_at < ?", (cutoff,)).rowcount
            for table in ("passes", "actions")
        )
        for table in _SHORTCUTS if count else ():
            self._execute(f"DELETE FROM {table}")
        for table, column in (("file_hints", "path"), ("analyses", "name")):
            names = [name for (name,) in self._execute(f"SELECT {column} FROM {table}")]
            gone = (
                names
                if count
                else [each for each in names if each.startswith(b"/") and not os.path.exists(to_text(each))]
            )
            self._connection.executemany(f"DELETE FROM {table} WHERE {column} = ?", zip(gone))
        self._execute(
            "DELETE FROM failures WHERE item NOT IN (SELECT item FROM passes UNION ALL SELECT item FROM troubles)"
        )
        if not self._execute("SELECT 1 FROM passes").fetchone():
            self._execute("DELETE FROM handovers")
            self._execute("DELETE FROM fetched")
        self.drop_unused()
        return count

    def forget(self, is_wanted: Callable[[str], object]) -> int:
        """All that is known of these items. Returns their number."""
        names = set()
        for table, column in _OF_ITEMS:
            rows = [
                row for row in self._execute(f"SELECT DISTINCT {column} FROM {table}") if is_wanted(to_text(row[0]))
            ]
            self._connection.executemany(f"DELETE FROM {table} WHERE {column} = ?", rows)
            names.update(rows)
        for table in _SHORTCUTS if names else ():
            self._execute(f"DELETE FROM {table}")
        self.drop_unused()
        return len(names)

    def drop_unused(self) -> None:
        self._execute(f"DELETE FROM traces WHERE id NOT IN ({_USED_TRACES})")
        self._execute("DELETE FROM shared WHERE trace NOT IN (SELECT id FROM traces)")
        self._execute("DELETE FROM ledgers WHERE id NOT IN (SELECT ledger FROM traces)")
        if self._execute("DELETE FROM ledger_pages WHERE ledger NOT IN (SELECT ledger FROM traces)").rowcount:
            used: set[int] = set()
            for (page,) in self._execute("SELECT entries FROM ledger_pages"):
                used.update(unpack_numbers(page)[1::2])
            for (own,) in self._execute("SELECT own FROM traces WHERE facts IS NULL"):
                used.update(unpack_numbers(own))
            unused = [row for row in self._execute("SELECT id FROM facts") if row[0] not in used]
            self._connection.executemany("DELETE FROM facts WHERE id = ?", unused)

    def drop_orphans(self, folder: Path, grace: float, progress: Progress[Path] = unhurried) -> int:
        """A running stage writes its blobs before it refers to them, so those younger than `grace` seconds stay."""
        used = {digest for _, outcome in self._outcomes() for digest in outcome.blobs()}
        orphans = [path for path in _blob_sizes(folder) if path.name not in used] + list(folder.glob("damaged-*"))
        count = 0
        for path in progress(orphans, "removing"):
            with contextlib.suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime >= (30 * _DAY if path.parent == folder else grace):
                    path.unlink()
                    count += 1
        return count

    def shrink(self) -> None:
        """Outside a transaction. It gives way to a run that is using the store."""
        if self._one("PRAGMA freelist_count") * 5 > self._one("PRAGMA page_count"):
            self._execute("PRAGMA busy_timeout = 200")
            with contextlib.suppress(sqlite3.OperationalError):
                self._execute("VACUUM")
                self._execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def problems(self, folder: Path, progress: Progress[Path] = unhurried) -> Iterator[str]:
        yield from (
            f"index: {text}" for (text,) in self._execute("PRAGMA integrity_check(5)").fetchall() if text != "ok"
        )
        packed = ("shared FROM traces", "facts FROM traces WHERE facts NOT NULL", "entries FROM ledger_pages")
        try:
            for each in (*packed, "pieces FROM coverage", "receipt FROM receipts"):
                for (blob,) in self._execute(f"SELECT {each}"):
                    unpack(blob)
            used = {digest for _, outcome in self._outcomes() for digest in outcome.blobs()}
            own = {digest for _, outcome in self._outcomes(_MADE_HERE) for digest in outcome.blobs()}
        except Damaged as error:
            yield f"index: {error}"
            return
        if lost := self._one("SELECT count(*) FROM passes WHERE trace NOT IN (SELECT id FROM traces)"):
            yield f"index: {lost} results have lost their inputs"
        paths = [path for path in _blob_sizes(folder) if path.name in used]
        yield from (f"blob {name} is missing" for name in sorted(own - {path.name for path in paths}))
        yield from (
            f"blob {path.name} is damaged" for path in progress(paths, "checking") if digest_of_file(path) != path.name
        )

    def _cutoff_for(self, folder: Path, size: int) -> float:
        """The time of last use before which entries do not fit. Each gets an equal share of the index."""
        sizes = {path.name: each for path, each in _blob_sizes(folder).items()}
        pages = self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count")
        index_bytes = pages * self._one("PRAGMA page_size")
        if index_bytes + sum(sizes.values()) <= size:
            return 0
        share = index_bytes / max(1, self._one(f"SELECT count(*) FROM ({_ENTRIES})"))
        newest_first = sorted(self._outcomes(), key=lambda pair: -pair[0])
        entries = [(at, sum(sizes.pop(digest, 0) for digest in outcome.blobs())) for at, outcome in newest_first]
        entries += ((at, 0) for (at,) in self._execute("SELECT used_at FROM passes"))
        total = 0.0
        for used_at, blob_bytes in sorted(entries, reverse=True):
            total += share + blob_bytes
            if total > size * 0.9:  # Some of the index does not shrink with its entries.
                return used_at + 1e-6
        return 0

    def _outcomes(self, which: str = "") -> list[tuple[float, Outcome]]:
        with checked():
            rows = self._execute(f"SELECT used_at, outcome FROM actions {which}")
            return [(used_at, Outcome.from_json(unpack_json(outcome))) for used_at, outcome in rows]

    def _one(self, query: str) -> int:
        return int(self._execute(query).fetchone()[0])


def _blob_sizes(folder: Path) -> dict[Path, int]:
    sizes = {}
    for parent, _, names in os.walk(folder / "blobs"):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                sizes[Path(parent, name)] = os.lstat(os.path.join(parent, name)).st_size
    return sizes
