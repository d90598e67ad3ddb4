"""Decides, before collection, which test files need no items, and which of those need not even be imported.

It assumes that the files which are collected leave the process as they did last time. Whoever leaves files out must
check that afterwards, and collect them late if it is not so.
"""

from itertools import takewhile
from typing import NamedTuple

from ..decide.planner import Planner, Policy, Verdict
from ..decide.receipts import is_coarse
from ..inputs.current import CurrentDigests
from ..inputs.imported import SHARED
from ..inputs.model import Fact, Kind
from ..store.index import Index
from ..store.rows import StoredTrace
from ..store.shortcuts import Keys
from .covers import Cover


class Forecast(NamedTuple):
    stamp: float  # of the survey
    state: str  # what collection is assumed to leave behind
    spared: dict[str, list[Verdict]]  # by file
    unimported: frozenset[str]  # those of them that are not even imported
    intact: frozenset[str]  # the steps whose sheets still hold, if the assumption does
    written: dict[str, dict[str, str]]  # as in `Imported`, for the unimported files
    modules: dict[str, dict[str, str]]
    fixtures: dict[str, dict[str, list[tuple[str, str]]]]  # likewise, for all spared files
    standard: list[str]
    covers: dict[str, str]  # as in `Survey`
    facts: list[Fact]  # for a receipt: what the spared files and their items rely on


def forecast(index: Index, today: CurrentDigests, keys: Keys, policy: Policy) -> Forecast | None:
    found = index.shortcuts.survey(keys.selection)
    if found is None or found[0].context != keys.context or found[1].keys() != set(found[0].steps):
        return None
    survey, sheets = found
    fixtures, survey.imported.fixtures = survey.imported.fixtures, {}
    with today.assuming(survey.imported) as assumed:
        planner = Planner(index, assumed.digest, policy)

        def holds(trace: int | None) -> bool:
            return trace is not None and not planner.traces.changes(trace)

        if not holds(survey.frame):
            return None
        # A file that was imported late would see what a later one does, so none before a doubtful step is left out.
        certain = list(takewhile(lambda step: holds(sheets[step].actions), reversed(survey.steps)))
        intact = [step for step in certain if sheets[step].items_from is None or holds(sheets[step].items_from)]
        # Any later file can get at one that has been imported, so its items must not have to be made late.
        is_state_certain = len(certain) == len(survey.steps)
        candidates = [step for step in reversed(intact) if sheets[step].is_apart or is_state_certain]
        unchanged = [SHARED, *(step for step in intact if sheets[step].items_from is not None)]
        survey.imported.fixtures = {file: fixtures[file] for file in unchanged if file in fixtures}
        handovers, spared, relied_on = index.handovers(), dict[str, list[Verdict]](), list[StoredTrace]()

        def is_handed_over(fact: Fact) -> bool:
            is_file = fact.kind in (Kind.FILE, Kind.PROGRAM)
            return fact.kind in (Kind.AFTER, Kind.OUTPUT) or (is_file and fact.name in handovers)

        def is_linked(verdicts: list[Verdict], cover: Cover) -> bool:
            """An item of another file may pull one of these into the run."""
            is_read = any(each.nodeid in handovers for each in verdicts)
            return is_read or bool(planner.traces.facts_of(cover.parts, is_handed_over))

        for step in candidates:
            _, items_from, items, _ = sheets[step]
            if items_from is None:
                continue
            cover = Cover(step, planner.traces, assumed)
            if step in survey.covers:
                cover.vouch_with(survey.covers[step])
            verdicts = planner.spare(items)
            if verdicts is not None and cover.fit_to({items_from, *(each.matches[0].trace for each in verdicts)}):
                survey.covers[step] = cover.packed
                if not (handovers and is_linked(verdicts, cover)):
                    spared[step] = verdicts
                    relied_on += cover.parts
        facts = planner.traces.facts_of(relied_on, is_coarse)
    unimported = frozenset(step for step in spared if sheets[step].is_apart)
    written, modules = (
        {file: table[file] for file in unimported if file in table}
        for table in (survey.imported.written, survey.imported.modules)
    )
    return Forecast(
        index.shortcuts.stamp(keys.selection),
        survey.state,
        spared,
        unimported,
        frozenset(intact),
        written,
        modules,
        {file: fixtures[file] for file in spared if file in fixtures},
        survey.imported.standard,
        survey.covers,
        facts,
    )
