"""What commands gave, each time with the trace of its inputs."""

import sqlite3
from typing import Any, NamedTuple

from ..inputs.model import digest_of
from .blobs import FILE, Entry
from .rows import STATES_PER_ITEM, check_seal, checked, pack_json, seal_of, to_blob, unpack_json


class Outcome(NamedTuple):
    problem: str  # how it fell short of what was expected
    exit: int
    seconds: float
    stdout: str  # a blob
    stderr: str
    outputs: list[Entry]

    @classmethod
    def from_json(cls, row: list[Any]) -> "Outcome":
        problem, code, seconds, stdout, stderr, outputs = row
        entries = [Entry(str(path), str(kind), int(mode), str(content)) for path, kind, mode, content in outputs]
        return cls(str(problem), int(code), float(seconds), str(stdout), str(stderr), entries)

    def digest(self, part: str) -> str:
        """Of the output folder, or else of one of the two logs."""
        return {"stdout": self.stdout, "stderr": self.stderr}.get(part) or digest_of(list(map(tuple, self.outputs)))

    def blobs(self) -> set[str]:
        return {self.stdout, self.stderr, *(each.content for each in self.outputs if each.kind == FILE)}


class Actions:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute = connection.execute

    def traces(self, name: str) -> list[int]:
        """The one used last comes first."""
        rows = self._execute("SELECT trace FROM actions WHERE name = ? ORDER BY used_at DESC", (to_blob(name),))
        return [trace for (trace,) in rows]

    def outcome(self, name: str, trace: int) -> Outcome:
        query = "SELECT outcome, seal FROM actions WHERE name = ? AND trace = ?"
        with checked():
            packed, seal = self._execute(query, (to_blob(name), trace)).fetchone()
            check_seal(seal, name, trace, packed)
            return Outcome.from_json(unpack_json(packed))

    def add(self, name: str, trace: int, outcome: Outcome, now: float) -> None:
        packed = pack_json(outcome)
        row = (to_blob(name), trace, packed, now, seal_of(name, trace, packed))
        self._execute("INSERT OR REPLACE INTO actions VALUES (?, ?, ?, ?, ?)", row)
        for old in self.traces(name)[STATES_PER_ITEM:]:
            self.remove(name, old)

    def mark_used(self, name: str, trace: int, now: float) -> None:
        self._execute("UPDATE actions SET used_at = ? WHERE name = ? AND trace = ?", (now, to_blob(name), trace))

    def remove(self, name: str, trace: int) -> None:
        self._execute("DELETE FROM actions WHERE name = ? AND trace = ?", (to_blob(name), trace))
