"""The process that holds the plan, writes the store and speaks to the user."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import pytest

from ..adapters.protocol import Adapter
from ..api import Plan, Violation
from ..corpus import is_manifest_name
from ..decide.bookkeeper import Bookkeeper, Result
from ..decide.planner import Verdict, force_pattern
from ..decide.savings import Overhead, Savings, savings
from ..decide.traces import Traces
from ..inputs.current import CurrentDigests
from ..inputs.disk import Hint
from ..inputs.model import Fact
from ..inputs.places import Places
from ..inputs.real import now, real
from ..shortcuts.forecast import Forecast
from ..shortcuts.surveys import Draft, Surveys
from ..store.access import Store
from ..store.index import Analyses, Index
from ..store.shortcuts import Keys
from .garbage import collect_garbage
from .invocation import runs_no_test
from .output.chronicle import chronicle, list_in_junit
from .output.notices import Notices
from .output.report import write_report
from .output.summary import Summary, why_nothing_hits
from .output.totals import UNTRACED, count_as_deselected
from .running import tidying
from .running.recording import outcome_of
from .selection import MakeForecast, MakePlan
from .settings import Settings

if TYPE_CHECKING:
    from .output.corpus_summary import CorpusSummary
    from .sharing import Sharing

_CHAINS = 3  # for one test


class Findings(NamedTuple):
    """What a process has learnt about files."""

    hints: Mapping[str, Hint]
    analyses: Analyses
    contents: Mapping[str, str]  # of the Python files that it has looked at
    made_at_start: Sequence[str]  # paths
    overhead: Overhead

    @classmethod
    def of(cls, today: CurrentDigests, made_at_start: Sequence[str], overhead: Overhead) -> "Findings":
        return cls(
            today.disk.new_hints, today.sources.take_new_analyses(), today.sources.contents(), made_at_start, overhead
        )


class Controller:
    def __init__(
        self,
        config: pytest.Config,
        settings: Settings,
        store: Store,
        notices: Notices,
        sharing: "Sharing | None",
        keys: Keys | None,
        adapters: Adapter,
    ) -> None:
        self._adapters = adapters
        self._overhead, self._savings = Overhead(), Savings(0, 0)
        self._made_at_start: set[str] = set()
        self._config, self._settings, self._store, self._notices = config, settings, store, notices
        self._sharing = sharing
        self.bookkeeper = Bookkeeper(store, self._announce)
        self.surveys = keys and Surveys(store, self.bookkeeper, keys)
        self.verdicts: Sequence[Verdict] | None = None
        self.around_hooks: Callable[[], AbstractContextManager[None]] = nullcontext
        self._seconds: dict[str, float] = {}
        self._remarks: list[str] = []
        self._chains: dict[str, dict[str, list[str]]] = {}
        self._outcomes: dict[str, str] = {}

    def agree_on_forecast(self, make: MakeForecast) -> Forecast | None:
        return make()

    def enter(self, process: str, new_facts: Mapping[int, Fact], results: Sequence[Result]) -> None:
        self.bookkeeper.enter(process, new_facts, results)

    def end_ledger(self, process: str) -> None:
        self.bookkeeper.end_ledger(process)

    def discard(self, nodeid: str, reason: str) -> None:
        self.bookkeeper.discard(nodeid, reason)

    def cached_after_all(self, nodeid: str) -> None:
        self.bookkeeper.cached_after_all(nodeid)

    def enter_survey(self, process: str, new_facts: Mapping[int, Fact], draft: Draft) -> None:
        self.bookkeeper.ledgers[process].extend(new_facts)
        if self.surveys:
            self.surveys.enter(process, draft)

    def agree(self, make: MakePlan) -> Sequence[Verdict]:
        verdicts = make()
        self.adopt(verdicts)
        return verdicts

    def adopt(self, verdicts: Sequence[Verdict]) -> None:
        config, self.verdicts = self._config, verdicts
        if not runs_no_test(config.option):
            with self._notices.guard("results are not saved"):
                self.bookkeeper.begin(verdicts)
            if reason := self._adapters.needs_every_test():
                self._remarks.append(f"every selected test ran, because {reason}")
        for pattern in config.option.cache_force:
            if not any(map(force_pattern(pattern).search, (verdict.nodeid for verdict in verdicts))):
                self._notices.warn(f"--cache-force={pattern} matches no selected test")
        if config.hook.pytest_stillgreen_plan.get_hookimpls():
            plan = Plan(decisions=tuple(verdict.public() for verdict in verdicts))
            with self._notices.guard("pytest_stillgreen_plan stopped"), self.around_hooks():
                config.hook.pytest_stillgreen_plan(config=config, plan=plan)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self._seconds[report.nodeid] = self._seconds.get(report.nodeid, 0) + report.duration
        if report.failed:
            self._outcomes[report.nodeid] = "failed"
            with self._notices.guard("a failure was not saved"):
                self.bookkeeper.fails(report.nodeid)
        elif (report.when == "call" or report.skipped) and self._outcomes.get(report.nodeid, "passed") == "passed":
            self._outcomes[report.nodeid] = outcome_of(report)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> Generator[None, object, object]:
        """pytest derives the exit code from the count of tests, before any plugin sees it."""
        outcome = yield
        in_other_shards = self._settings.plan["items"] if self._settings.plan else ()
        cached = sum(each.cached for each in self.verdicts or ())
        session.testscollected = session.testscollected or cached or len(in_other_shards)
        return outcome

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionfinish(self) -> None:
        if self._settings.lists_cached_in_junit and not runs_no_test(self._config.option):
            with self._notices.guard("the XML lacks the cached tests"):
                list_in_junit(self._config, self.verdicts or ())

    def take(self, findings: Findings) -> None:
        self._overhead = self._overhead.plus(findings.overhead)
        self._made_at_start.update(findings.made_at_start)
        if findings.hints or findings.analyses:
            self._store.write(lambda index: index.add_hints(findings.hints, findings.analyses))
        if self.surveys:
            self.surveys.has_read(findings.contents)

    def take_in(self, pack: dict[str, Any]) -> None:
        self._store.write(lambda index: index.packs.take_in(pack, "", now()))

    def finish(self, session: pytest.Session, places: Places, *, is_whole: bool) -> None:
        """All results are in. `is_whole` says that nothing was lost on the way."""
        began = real.time_ns()
        if session.exitstatus:
            for nodeid, reason in self._adapters.doubts(list(self.bookkeeper.saved)).items():
                self.bookkeeper.discard(nodeid, reason)
        elif self.surveys and is_whole:
            self.surveys.end(self.verdicts or ())
        self.bookkeeper.end()
        if self._config.option.cache_explain and self._config.getoption("verbose", 0) > 0:
            with self._notices.guard("the chains from tests to changes are missing"):
                self._chains = self._store.read(lambda index: _chains_of(self.verdicts or (), index, places)) or {}
        cached = [each.matches[0] for each in self.verdicts or () if each.cached]
        if self._made_at_start and not runs_no_test(self._config.option):
            traces = {each.trace for each in cached}
            facts = self._store.read(lambda index: Traces(index, lambda *_: "").union(traces, tidying.is_removal))
            with self._notices.guard("what start-up made was not removed"):
                tidying.remove(self._made_at_start & tidying.removed_by(facts or (), places))
        overhead = self._overhead.plus(Overhead((real.time_ns() - began) / 1e9))
        share = self._store.read(lambda index: index.history.recording_share()) or 0
        self._savings = savings(sum(each.seconds for each in cached), sum(self._seconds.values()), overhead, share)
        if any("cannot be traced" in each for each in self.bookkeeper.uncacheable.values()):
            self._speak_of_strace(for_stages=False)
        corpora = self._sum_up_corpora()
        if self.verdicts is not None and self._store.can_write:
            run = chronicle(
                session,
                self.verdicts,
                self._outcomes,
                self._seconds,
                self.bookkeeper.uncacheable,
                self._savings,
                corpora,
            )
            self._store.write(lambda index: index.history.add_run(*run))
            self._tidy_up()
        if self._sharing:
            self._remarks += [] if self._settings.plan else why_nothing_hits(self.verdicts or ())
            self._remarks += self._sharing.finish()
        if self.verdicts is not None and not runs_no_test(self._config.option):
            self._summary().write_for_github()
        if self._settings.report and self.verdicts is not None:
            try:
                write_report(
                    self._settings.report,
                    self.verdicts,
                    self._outcomes,
                    self.bookkeeper,
                    self._store,
                    corpora,
                    self._savings.net,
                )
            except OSError as error:
                self._notices.warn(f"the report cannot be written: {error}")

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> Generator[None, object, object]:
        outcome = yield
        with self._notices.guard("the summary ended early"):
            self._summary().write(terminalreporter, self._remarks, self._notices.take(), self._chains)
            if not self._config.pluginmanager.has_plugin("dsession"):
                count_as_deselected(terminalreporter, sum(each.is_spared for each in self.verdicts or ()))
        return outcome

    def _summary(self) -> Summary:
        return Summary(self._config, self.verdicts or (), self._outcomes, self.bookkeeper, self._savings)

    def _tidy_up(self) -> None:
        due: list[bool] = []
        self._store.write(lambda index: due.append(index.upkeep.is_due(now())))
        if any(due):
            collect_garbage(self._store, self._settings.limits)

    def _sum_up_corpora(self) -> "CorpusSummary | None":
        stages = [each for each in self.verdicts or () if is_manifest_name(each.nodeid.partition("::")[0])]
        if not stages or runs_no_test(self._config.option):
            return None
        from .output.corpus_summary import CorpusSummary

        self._speak_of_strace(for_stages=True)
        summary = CorpusSummary.of(self._config)
        summary.add_from({each.nodeid: each.matches[0].outcome for each in stages if each.cached}, self._store)
        return summary

    def _speak_of_strace(self, *, for_stages: bool) -> None:
        from ..corpus.observed.tracing import Tracer

        tracer = Tracer(is_allowed="strace" in self._settings.observers)
        self._remarks += [defect] if (defect := tracer.defect()) and defect not in self._remarks else []
        self._remarks += [UNTRACED] if for_stages and self._config.option.cache_explain and not tracer.works else []

    def _announce(self, violation: Violation) -> None:
        with self._notices.guard("pytest_stillgreen_violation stopped"), self.around_hooks():
            self._config.hook.pytest_stillgreen_violation(config=self._config, violation=violation)


def _chains_of(verdicts: Sequence[Verdict], index: Index, places: Places) -> dict[str, dict[str, list[str]]]:
    from ..decide.chains import Chains  # Few runs need it.

    chains = Chains(index, CurrentDigests(places).sources)
    return {
        each.nodeid: chains.of(each.nodeid, each.last_trace, each.reasons[:_CHAINS])
        for each in verdicts
        if not each.cached
    }
