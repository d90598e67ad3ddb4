"""What lets a run collect less: surveys and receipts. They only save work, and can be dropped at any time."""

import sqlite3
from collections.abc import Container, Mapping
from typing import NamedTuple

from ..inputs.imported import Imported
from ..inputs.model import Fact, Kind
from .rows import check_seal, checked, pack_json, seal_of, to_blob, to_text, unpack_json

_SELECTIONS = 16
LAYOUT = 3  # A part of each selection's name, so that no version reads the sheets of another.


class Keys(NamedTuple):
    """What a run's shortcuts are filed under."""

    selection: str  # the arguments that decide which items there are
    context: str  # all else that is given before the first conftest.py is loaded
    display: str  # the other arguments, which code may yet ask for by name

    @property
    def whole_context(self) -> str:
        return f"{self.context} {self.display}"


class Sheet(NamedTuple):
    """One step of a collection: the start-up, a folder or a file. The first two fields are traces."""

    actions: int | None  # while it holds, the step does to the process what it did before
    items_from: int | None  # while it holds, the step gives these items; None if they are made in every run
    items: list[tuple[str, bytes]]  # the node ids and identities of those that were selected
    is_apart: bool  # it need not be imported: that leaves nothing for others, and reads nothing that later ones write


class Survey(NamedTuple):
    """The last collection of one selection."""

    context: str
    frame: int  # the trace of what decides which files are collected
    steps: list[str]  # by path, in order
    imported: Imported
    state: str  # a digest of all that the steps left behind for one another
    covers: dict[str, str]  # by file: see `shortcuts/covers.py`


class Receipt(NamedTuple):
    """Every item of a selection is cached while these facts hold."""

    context: str
    facts: list[Fact]
    search_path: list[str]
    count: int  # type: ignore[assignment]
    seconds: float


class Shortcuts:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute = connection.execute

    def receipt(self, selection: str) -> Receipt | None:
        row = self._execute("SELECT receipt FROM receipts WHERE selection = ?", (selection,)).fetchone()
        if row is None:
            return None
        with checked():
            context, facts, *rest = unpack_json(row[0])
            return Receipt(context, list(map(Fact.from_json, facts)), *rest)

    def survey(self, selection: str) -> tuple[Survey, dict[str, Sheet]] | None:
        row = self._execute("SELECT frame, survey, seal FROM surveys WHERE selection = ?", (selection,)).fetchone()
        if row is None:
            return None
        check_seal(row[2], selection, *row[:2])
        rows = self._execute("SELECT * FROM sheets WHERE selection = ?", (selection,)).fetchall()
        for *sheet, seal in rows:
            check_seal(seal, *sheet)
        with checked():
            context, steps, imported, *rest = unpack_json(row[1])
            sheets = {
                to_text(step): Sheet(actions, origin, *_unpack(items)) for _, step, actions, origin, items, _ in rows
            }
            return Survey(context, row[0], steps, Imported(**imported), *rest), sheets

    def facts_of_collection(self, kinds: Container[Kind]) -> list[Fact]:
        """As far as receipts show them."""
        receipts = (
            self.receipt(selection) for (selection,) in self._execute("SELECT selection FROM receipts").fetchall()
        )
        return [fact for each in receipts if each for fact in each.facts if fact.kind in kinds]

    def set_receipt(self, selection: str, receipt: Receipt) -> None:
        self._execute("INSERT OR REPLACE INTO receipts VALUES (?, ?)", (selection, pack_json(receipt)))

    def set_survey(self, selection: str, survey: Survey, sheets: Mapping[str, Sheet], now: float) -> None:
        """Steps without a new sheet keep the one that they have."""
        packed = pack_json((survey.context, survey.steps, vars(survey.imported), survey.state, survey.covers))
        head = (selection, survey.frame, packed)
        self._execute("INSERT OR REPLACE INTO surveys VALUES (?, ?, ?, ?, ?)", (*head, now, seal_of(*head)))
        known = self._execute("SELECT step FROM sheets WHERE selection = ?", (selection,)).fetchall()
        for gone in {step for (step,) in known} - set(map(to_blob, survey.steps)):
            self._execute("DELETE FROM sheets WHERE selection = ? AND step = ?", (selection, gone))
        for step, (actions, origin, items, is_apart) in sheets.items():
            packed = pack_json([[(nodeid, identity.hex()) for nodeid, identity in items], is_apart])
            row = (selection, to_blob(step), actions, origin, packed)
            self._execute("INSERT OR REPLACE INTO sheets VALUES (?, ?, ?, ?, ?, ?)", (*row, seal_of(*row)))
        recent = "SELECT selection FROM surveys ORDER BY made_at DESC LIMIT ?"
        for table in ("sheets", "receipts", "surveys"):
            self._execute(f"DELETE FROM {table} WHERE selection NOT IN ({recent})", (_SELECTIONS,))

    def stamp(self, selection: str) -> float:
        """Changes whenever the survey is replaced."""
        row = self._execute("SELECT made_at FROM surveys WHERE selection = ?", (selection,)).fetchone()
        return float(row[0]) if row else 0

    def drop_receipts(self) -> None:
        self._execute("DELETE FROM receipts")


def _unpack(blob: bytes) -> tuple[list[tuple[str, bytes]], bool]:
    items, is_apart = unpack_json(blob)
    return [(nodeid, bytes.fromhex(identity)) for nodeid, identity in items], is_apart
