"""Decides, before collection, which test files need no items, and which of those need not even be imported.

It assumes that the files which are collected leave the process as they did last time. Whoever leaves files out must
check that afterwards, and collect them late if it is not so.
"""

from collections.abc import Callable, Mapping
from itertools import takewhile
from typing import NamedTuple

from ..inputs.model import Fact, Kind
from ..inputs.sources import Sources, within_reach
from ..inputs.today import Today
from ..store.index import Index
from ..store.shortcuts import Keys, Sheet
from .planner import Candidate, Planner, Policy, Verdict
from .receipts import is_coarse

_Holds = Callable[[int | None], bool]


class Forecast(NamedTuple):
    stamp: float  # of the survey
    state: str  # what collection is assumed to leave behind
    spared: dict[str, list[Verdict]]  # by file
    unimported: list[str]  # those of them that are not even imported
    intact: list[str]  # the steps whose sheets still hold, if the assumption does
    written: dict[str, dict[str, str]]  # as in `Imported`, for the unimported files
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
        intact = _intact(survey.steps, sheets, holds)
        apart = [step for step in reversed(intact) if sheets[step].is_apart]
        waiting = _waiting(survey.steps, sheets, set(apart), holds, today.sources)
        handovers, spared = index.handovers(), dict[str, list[Verdict]]()

        def is_handed_over(fact: Fact) -> bool:
            is_file = fact.kind in (Kind.FILE, Kind.PROGRAM)
            return fact.kind in (Kind.AFTER, Kind.OUTPUT) or (is_file and fact.name in handovers)

        def stands_alone(verdict: Verdict) -> bool:
            """No item of another file can pull it into the run."""
            is_free = verdict.cached and verdict.nodeid not in handovers
            return is_free and not (handovers and planner.traces.select(verdict.matches[0].trace, is_handed_over))

        def spare(step: str) -> set[int]:
            """Returns the traces that this relies on, while they are still at hand."""
            _, items_from, items, *_ = sheets[step]
            verdicts = planner.judge([Candidate(*item) for item in items], lambda _: None)
            if items_from is None or not all(map(stands_alone, verdicts)):
                return set()
            spared[step] = verdicts
            for verdict in verdicts:
                verdict.is_spared = True
            return {items_from, *(each.matches[0].trace for each in verdicts)}

        facts = planner.traces.union((trace for step in (*apart, *waiting) for trace in spare(step)), is_coarse)
    unimported = [step for step in apart if step in spared]
    written, modules = (
        {file: table[file] for file in unimported if file in table}
        for table in (survey.imported.written, survey.imported.modules)
    )
    return Forecast(
        index.shortcuts.stamp(keys.selection),
        survey.state,
        spared,
        unimported,
        intact,
        written,
        modules,
        survey.imported.standard,
        facts,
    )


def _intact(steps: list[str], sheets: Mapping[str, Sheet], holds: _Holds) -> list[str]:
    """A file that was imported late would see what a later one does, so none before a doubtful step counts."""
    certain = takewhile(lambda step: holds(sheets[step].actions), reversed(steps))
    return [step for step in certain if sheets[step].items_from is None or holds(sheets[step].items_from)]


def _waiting(
    steps: list[str], sheets: Mapping[str, Sheet], apart: set[str], holds: _Holds, sources: Sources
) -> list[str]:
    """The files that are to be imported in their turn, and would give the items that they gave before."""

    def is_unchanged(sheet: Sheet) -> bool:
        return (sheet.actions is None or holds(sheet.actions)) and holds(sheet.items_from)

    found = [step for step in steps if sheets[step].can_wait and step not in apart and is_unchanged(sheets[step])]
    tests = [sources.named(step) for step in steps if found and step.endswith(".py")]
    if any(
        each.binds("pytest_plugins") for each in tests
    ):  # Late items would get the fixtures of later files' plugins.
        return []
    unchanged = apart.union(found)
    wanted = within_reach(found, [each.reach for each in tests if each.name not in unchanged])
    return [step for step in found if step not in wanted]  # An edited file may now import one and change its tests.
