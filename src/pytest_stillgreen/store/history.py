"""Past runs, failures and violations: what the store knows beyond results."""

import json
import sqlite3
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .rows import checked, pack_json, pack_json_list, to_blob, to_text, unpack_json

_RUNS, _RUNS_IN_DETAIL = 200, 5


class Run(NamedTuple):
    ended_at: float
    paths: list[str]  # pytest's other arguments are not kept: they may hold secrets
    exit: int
    ran: int
    cached: int
    seconds: float
    seconds_saved: float
    costs: dict[str, float]  # the dearest causes, with the seconds of the items that they ran
    uncacheable: list[tuple[str, str, float]]  # the dearest such items, with the reason and their seconds
    seconds_net: float | None = None  # as in `decide/savings.py`; runs of format 2 lack these three
    recording_share: float = 0
    corpora: Sequence[dict[str, Any]] = ()  # as in `corpus/judging/standing.py`


class RunItem(NamedTuple):
    nodeid: str
    state: str  # cached, or the outcome
    seconds: float
    reasons: list[str]
    of_the_command: str = ""  # for a stage: whether its command has passed, cached or not


class StoredViolation(NamedTuple):
    id: int
    nodeid: str
    key: str
    new_inputs: list[str]
    found_at: float


class History:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute = connection.execute

    def add_run(self, run: Run, items: Iterable[RunItem] | None) -> None:
        details = None if items is None else pack_json_list(items)
        last = self._execute("INSERT INTO runs VALUES (NULL, ?, ?)", (pack_json(run), details)).lastrowid or 0
        self._execute("DELETE FROM runs WHERE id <= ?", (last - _RUNS,))
        if details is not None:
            recent = "SELECT id FROM runs WHERE items NOT NULL ORDER BY id DESC LIMIT ?"
            self._execute(
                f"UPDATE runs SET items = NULL WHERE items NOT NULL AND id NOT IN ({recent})", (_RUNS_IN_DETAIL,)
            )

    def runs(self) -> dict[int, Run]:
        """By number, oldest first."""
        with checked():
            return {
                number: Run(*unpack_json(run)) for number, run in self._execute("SELECT id, run FROM runs ORDER BY id")
            }

    def recording_share(self) -> float:
        row = self._execute("SELECT run FROM runs ORDER BY id DESC LIMIT 1").fetchone()
        with checked():
            return Run(*unpack_json(row[0])).recording_share if row else 0

    def items(self, run: int) -> list[RunItem] | None:
        row = self._execute("SELECT items FROM runs WHERE id = ?", (run,)).fetchone()
        with checked():
            return [RunItem(*each) for each in unpack_json(row[0])] if row and row[0] else None

    def last_outcomes(self) -> dict[str, str]:
        """Of the stages in the runs whose items are kept."""
        numbers = self._execute("SELECT id FROM runs WHERE items NOT NULL ORDER BY id").fetchall()
        items = (each for (number,) in numbers for each in self.items(number) or ())
        return {each.nodeid: each.of_the_command for each in items if each.of_the_command}

    def add_failure(self, item: str) -> None:
        self._execute(
            "INSERT INTO failures VALUES (?, 1) ON CONFLICT (item) DO UPDATE SET count = count + 1", (to_blob(item),)
        )

    def failures(self) -> dict[str, int]:
        with checked():
            return {to_text(item): +count for item, count in self._execute("SELECT item, count FROM failures")}

    def add_violation(self, item: str, key: str, new_inputs: Iterable[str], now: float) -> None:
        row = (to_blob(item), key, json.dumps(list(new_inputs)), now)
        self._execute("INSERT INTO violations VALUES (NULL, ?, ?, ?, ?)", row)

    def violations(self) -> list[StoredViolation]:
        rows: list[Any] = self._execute("SELECT * FROM violations ORDER BY id").fetchall()
        with checked():
            return [
                StoredViolation(number, to_text(item), key, json.loads(new), at) for number, item, key, new, at in rows
            ]

    def clear_violation(self, violation: StoredViolation) -> None:
        """Its item is trusted again once it has no other."""
        item = to_blob(violation.nodeid)
        self._execute("DELETE FROM violations WHERE id = ?", (violation.id,))
        if not self._execute("SELECT 1 FROM violations WHERE item = ?", (item,)).fetchone():
            self._execute("DELETE FROM withdrawals WHERE item = ?", (item,))
            self._execute("DELETE FROM troubles WHERE item = ? AND reason = x''", (item,))
            self._execute("UPDATE troubles SET validations_due = 0 WHERE item = ?", (item,))
