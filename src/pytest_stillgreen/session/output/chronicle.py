"""Turns the verdicts and outcomes of a run into what is kept of it, and into JUnit entries for the cached items."""

import heapq
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pytest

from ...decide.planner import Verdict
from ...decide.savings import Savings
from ...inputs.real import now
from ...store.history import Run, RunItem
from ..invocation import paths_of

if TYPE_CHECKING:
    from .corpus_summary import CorpusSummary

_DEAREST = 20


def chronicle(
    session: pytest.Session,
    verdicts: Sequence[Verdict],
    outcomes: Mapping[str, str],
    seconds: Mapping[str, float],
    uncacheable: Mapping[str, str],
    savings: Savings,
    corpora: "CorpusSummary | None",
) -> tuple[Run, Iterator[RunItem]]:
    def taken(verdict: Verdict) -> float:
        return round(verdict.matches[0].seconds if verdict.cached else seconds.get(verdict.nodeid, 0), 4)

    def item(verdict: Verdict) -> RunItem:
        state, reasons = (
            ("cached", []) if verdict.cached else (outcomes.get(verdict.nodeid, "not run"), [*verdict.reasons])
        )
        return RunItem(
            verdict.nodeid, state, taken(verdict), reasons, corpora.outcome_of(verdict.nodeid) if corpora else ""
        )

    costs = Counter[str]()
    for verdict in (each for each in verdicts if not (each.cached or each.matches)):
        costs.update(dict.fromkeys(verdict.reasons, taken(verdict)))
    never = {
        each.nodeid: each.reasons[0] for each in verdicts if each.reasons[0].startswith(("marked always_run", "vetoed"))
    }
    reasons = [(nodeid, reason, seconds.get(nodeid, 0)) for nodeid, reason in (never | dict(uncacheable)).items()]
    saved = [taken(each) for each in verdicts if each.cached]
    totals = (int(session.exitstatus), len(outcomes), len(saved), sum(seconds.values()), sum(saved))
    dearest = heapq.nlargest(_DEAREST, reasons, key=lambda each: each[2])
    run = Run(now(), paths_of(session.config), *totals, dict(costs.most_common(_DEAREST)), dearest, *savings)
    run = run._replace(corpora=corpora.for_the_history() if corpora else ())
    return run, map(item, verdicts)


def list_in_junit(config: pytest.Config, verdicts: Sequence[Verdict]) -> None:
    """Only the writer of the XML hears of them."""
    writers: list[Any] = [each for each in config.pluginmanager.get_plugins() if type(each).__name__ == "LogXML"]
    for verdict in (each for each in verdicts if each.cached and writers):
        stored, file = verdict.matches[0], verdict.nodeid.partition("::")[0]
        extra: dict[str, Any] = {"wasxfail": "cached"} if stored.outcome == "xfailed" else {}
        common: Any = (verdict.nodeid, (file, None, verdict.nodeid), {})
        call = ("passed", None) if stored.outcome == "passed" else ("skipped", (file, 0, "Skipped: cached"))
        for writer in writers:
            report: Any = pytest.TestReport
            writer.pytest_runtest_logreport(report(*common, *call, "call", duration=stored.seconds, **extra))
            writer.pytest_runtest_logreport(
                report(*common, "passed", None, "teardown", user_properties=[("cached", "true")])
            )
