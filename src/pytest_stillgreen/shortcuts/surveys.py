"""Saves what lets later runs collect less: the survey of this collection and, if all went well, a receipt."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..decide.bookkeeper import Bookkeeper
from ..decide.planner import Verdict
from ..decide.receipts import receipt_facts
from ..inputs.imported import Imported
from ..inputs.model import Fact, Trace
from ..inputs.real import now
from ..store.access import Store
from ..store.index import Index
from ..store.shortcuts import Keys, Receipt, Sheet, Survey


class NewSheet(NamedTuple):
    actions: Trace | None
    items_from: Trace | None
    items: list[tuple[str, bytes]]
    is_apart: bool


class Draft(NamedTuple):
    """A survey as the process that collected sends it."""

    stamp: float | None  # of the survey whose other sheets it keeps
    frame: Trace
    steps: list[str]
    sheets: dict[str, NewSheet]
    imported: Imported
    state: str
    covers: dict[str, str]
    facts: list[Fact] | None  # what collection and the cached items rely on; None rules out a receipt

    def traces(self) -> list[Trace]:
        return [self.frame, *(each for sheet in self.sheets.values() for each in sheet[:2] if each)]


class Surveys:
    def __init__(self, store: Store, bookkeeper: Bookkeeper, keys: Keys) -> None:
        self._store, self._bookkeeper, self._keys = store, bookkeeper, keys
        self._draft: Draft | None = None
        self._contents: dict[str, str] = {}

    def enter(self, process: str, draft: Draft) -> None:
        ledger, keys, self._draft = self._bookkeeper.ledgers[process], self._keys, draft

        def save(index: Index) -> None:
            def number(trace: Trace | None) -> int | None:
                return trace and ledger.save(index, trace, now())

            if draft.stamp in (None, index.shortcuts.stamp(keys.selection)):
                sheets = {step: Sheet(number(new[0]), number(new[1]), *new[2:]) for step, new in draft.sheets.items()}
                frame = number(draft.frame) or 0
                survey = Survey(keys.context, frame, draft.steps, draft.imported, draft.state, draft.covers)
                index.shortcuts.set_survey(keys.selection, survey, sheets, now())

        self._store.write(save)
        draft.sheets.clear()

    def has_read(self, contents: Mapping[str, str]) -> None:
        """The digests of the Python files that one process has looked at."""
        for name, content in contents.items():
            if self._contents.setdefault(name, content) != content:
                self._draft = None

    def end(self, verdicts: Sequence[Verdict]) -> None:
        draft, bookkeeper = self._draft, self._bookkeeper
        if draft is None or draft.facts is None or not verdicts:
            return
        if not all((each.cached and not each.waiting) or each.nodeid in bookkeeper.saved for each in verdicts):
            return
        selected = {each.nodeid for each in verdicts}
        facts = receipt_facts([*draft.facts, *bookkeeper.facts_of_passes()], self._contents, selected)
        seconds = bookkeeper.seconds + sum(each.matches[0].seconds for each in verdicts if each.cached)

        def save(index: Index) -> None:
            if facts is not None and selected.isdisjoint(index.troubles()):  # Another run may have seen one fail.
                receipt = Receipt(self._keys.whole_context, facts, draft.imported.search_path, len(selected), seconds)
                index.shortcuts.set_receipt(self._keys.selection, receipt)

        self._store.write(save)
