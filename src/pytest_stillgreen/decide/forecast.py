"""Decides, before collection, which test files need not be imported.

It assumes that the files which are collected leave the process as they did last time. Whoever leaves files out must
check that afterwards, and collect them late if it is not so.
"""

from typing import NamedTuple

from ..inputs.model import Fact, Kind
from ..inputs.today import Today
from ..store.index import Index
from ..store.shortcuts import Keys
from .planner import Candidate, Planner, Policy, Verdict
from .receipts import is_coarse


class Forecast(NamedTuple):
    stamp: float  # of the survey
    state: str  # what collection is assumed to leave behind
    spared: dict[str, list[Verdict]]  # by file
    intact: list[str]  # the steps whose sheets still hold, if the assumption does
    written: dict[str, dict[str, str]]  # as in `Imported`, for the spared files
    modules: dict[str, dict[str, str]]
    standard: list[str]
    facts: list[Fact]  # for a receipt: what the spared files and their items rely on


def forecast(index: Index, today: Today, keys: Keys, policy: Policy) -> Forecast | None:
    found = index.shortcuts.survey(keys.selection)
    if found is None or found[0].context != keys.context or found[1].keys() != set(found[0].steps):
        return None
    survey, sheets = found
    with today.assuming(survey.imported) as assumed:
        planner = Planner(index, assumed.digest, policy)

        def holds(trace: int | None) -> bool:
            return trace is not None and not planner.traces.changes(trace)

        if not holds(survey.frame):
            return None
        # A file that was collected late would see what a later one does, so all before a doubtful step are collected.
        intact = []
        for step in reversed(survey.steps):
            if not holds(sheets[step].actions):
                break
            if sheets[step].items_from is None or holds(sheets[step].items_from):
                intact.append(step)
        steps = [step for step in reversed(intact) if sheets[step].items_from is not None]
        candidates = [Candidate(*item) for step in steps for item in sheets[step].items]
        verdicts = planner.judge(candidates, lambda _: None)
    handovers, remaining = index.handovers(), iter(verdicts)

    def is_handed_over(fact: Fact) -> bool:
        return fact.kind in (Kind.AFTER, Kind.OUTPUT) or (
            fact.kind in (Kind.FILE, Kind.PROGRAM) and fact.name in handovers
        )

    def stands_alone(verdict: Verdict) -> bool:
        """No item of another file can pull it into the run."""
        is_free = verdict.cached and verdict.nodeid not in handovers
        return is_free and not (handovers and planner.traces.select(verdict.matches[0].trace, is_handed_over))

    by_step = {step: [next(remaining) for _ in sheets[step].items] for step in steps}
    spared = {step: own for step, own in by_step.items() if all(map(stands_alone, own))}
    for verdict in (each for own in spared.values() for each in own):
        verdict.is_spared = True
    relied_on = {each.matches[0].trace for own in spared.values() for each in own}
    relied_on.update(sheets[step].items_from or 0 for step in spared)
    written, modules = (
        {file: table[file] for file in spared if file in table}
        for table in (survey.imported.written, survey.imported.modules)
    )
    facts = planner.traces.union(relied_on, is_coarse)
    return Forecast(
        index.shortcuts.stamp(keys.selection),
        survey.state,
        spared,
        intact,
        written,
        modules,
        survey.imported.standard,
        facts,
    )
