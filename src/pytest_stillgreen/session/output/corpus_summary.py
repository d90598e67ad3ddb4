"""What is said about corpora at the end of a run, with the cache or without. It works from reports alone."""

import os
from collections.abc import Generator, Iterator, Mapping
from datetime import datetime
from functools import cached_property

import pytest

from ...corpus.dates import ranges, shifted, span_of, start_of
from ...corpus.judging.baseline import IN_THE_BASELINE, baseline_of, write_baseline
from ...corpus.judging.causes import cause_of
from ...corpus.judging.standing import FAILED, KNOWN, PASSED, SKIPPED, Result, Standing, shortened, standing_of
from ...corpus.layout import Layout
from ...corpus.manifest import read_manifest
from ...corpus.tables import Mistake
from ...store.access import Store
from ...store.index import Index
from .standing import GROUPS_IN_FULL, lines_of
from .totals import counted, printable

_PLUGIN = "stillgreen-corpus-summary"
_VALID, _UNCHECKED = "validated", "not run"
# A period has the first of its stages' states in the alphabet.
_STATES = {FAILED: "failed", KNOWN: "known failure", SKIPPED: _UNCHECKED, PASSED: _VALID}
_LISTED = 12
_FEW_FAILURES = 5


class CorpusSummary:
    @classmethod
    def of(cls, config: pytest.Config) -> "CorpusSummary":
        if not config.pluginmanager.has_plugin(_PLUGIN):
            config.pluginmanager.register(cls(config), _PLUGIN)
        return config.pluginmanager.get_plugin(_PLUGIN)  # type: ignore[return-value]

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._results: dict[str, Result] = {}
        self._red = 0  # the reports of stages that a new baseline would make green
        self.deviations: dict[str, str] = {}
        self._remarks: set[str] = set()
        self._before: Mapping[str, str] = {}
        self._earlier: list[Standing] = []

    def add(self, report: pytest.TestReport) -> None:
        notes = vars(report)["stillgreen_stage"]
        problem = notes.get("problem")
        if problem is None:  # Its command has not run.
            self._results[report.nodeid] = Result(FAILED, report.longreprtext) if report.failed else Result(SKIPPED)
        else:
            outcome = PASSED if not problem else KNOWN if hasattr(report, "wasxfail") else FAILED
            self._results[report.nodeid] = Result(outcome, problem)
            self._red += report.failed
        self._remarks.update(
            f"updated {os.path.relpath(each, self._config.rootpath)}" for each in notes.get("updated", ())
        )
        if notes.get("deviation"):
            self.deviations[report.nodeid] = notes["deviation"]

    def add_from(self, cached: Mapping[str, str], store: Store) -> None:
        """`cached` has outcomes by node id. Call it before this run is in the history."""

        def read(index: Index) -> None:
            self._before = index.history.last_outcomes()
            self._earlier = [each for run in index.history.runs().values() for each in run.corpora]
            for name in (name for name, outcome in cached.items() if outcome == KNOWN):
                for trace in index.actions.traces(name)[:1]:
                    self._results[name] = Result(KNOWN, index.actions.outcome(name, trace).problem)

        self._results.update((name, Result(outcome)) for name, outcome in cached.items())
        store.read(read)

    def outcome_of(self, nodeid: str) -> str:
        return self._results[nodeid].outcome if nodeid in self._results else ""

    @cached_property
    def standings(self) -> list[Standing]:
        """Ask only when all results are in."""
        return [
            standing_of(name, layout.jobs, self._results, self._before, self._earlier)
            for name, layout in self._layouts.items()
        ]

    def for_the_history(self) -> list[Standing]:
        return list(map(shortened, self.standings))

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> Generator[None, object, object]:
        """This is outermost, so all others have seen the failures as failures."""
        is_due = self._config.option.corpus_baseline and not hasattr(self._config, "workerinput")
        written = list(map(self._write_baseline, self._layouts.values())) if is_due else []
        is_written = bool(written) and all(written)
        outcome = yield
        if is_written and session.exitstatus == pytest.ExitCode.TESTS_FAILED and session.testsfailed == self._red:
            session.exitstatus = pytest.ExitCode.OK
        return outcome

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> Generator[None, object, object]:
        """Of many failures, pytest gets to show only the samples of the largest groups."""
        is_verbose = self._config.getoption("verbose", 0) > 0
        failed = terminalreporter.stats.get(FAILED, [])
        groups = [group for each in self.standings for group in each["failures"] if group["count"] > group["known"]]
        hidden = {name for group in groups for name in group["items"]}
        is_cut = len(hidden) > _FEW_FAILURES and not is_verbose
        if is_cut:
            hidden -= {group["sample"] for group in groups[:GROUPS_IN_FULL]}
            terminalreporter.stats[FAILED] = [each for each in failed if getattr(each, "nodeid", "") not in hidden]
        try:
            outcome = yield
        finally:
            if is_cut:
                terminalreporter.stats[FAILED] = failed
        self._write(terminalreporter, is_verbose=is_verbose)
        return outcome

    def _write(self, terminal: "pytest.TerminalReporter", *, is_verbose: bool) -> None:
        if self.deviations:
            terminal.write_sep("=", "stillgreen: non-deterministic stages", yellow=True)
        for nodeid, what in list(self.deviations.items())[:_LISTED]:
            terminal.write_line(printable(f"{nodeid} gave another {what} for the same inputs"))
        if len(self.deviations) > _LISTED:
            terminal.write_line(f"and {len(self.deviations) - _LISTED} more; --cache-report lists them all")
        for standing in self.standings:
            if lines := list(lines_of(standing, is_whole=is_verbose)):
                terminal.write_sep("=", printable(f"stillgreen: {standing['manifest']}"))
            for line in lines:
                terminal.write_line(printable(line))
        for remark in sorted(self._remarks):
            terminal.write_line(printable(f"stillgreen: {remark}"))
        for name, layout in self._layouts.items():
            undated = (f"{each} is left out, as there is no such date" for each in layout.undated[:_LISTED])
            for line in (*undated, *self._periods(layout)):
                terminal.write_line(printable(f"stillgreen: {name}: {line}"))

    @cached_property
    def _layouts(self) -> dict[str, Layout]:
        found = {}
        for name in sorted({nodeid.partition("::")[0] for nodeid in self._results}):
            try:
                if manifest := read_manifest(self._config.rootpath / name):
                    found[name] = Layout(manifest, name, {})
            except (Mistake, OSError) as error:
                self._remarks.add(f"{name} cannot be summed up: {error}")
        return found

    def _write_baseline(self, layout: Layout) -> bool:
        """Stages that have not run keep their entries."""
        entries, path = {}, os.path.relpath(baseline_of(layout.manifest.path), self._config.rootpath)
        for job in (job for job in layout.jobs if (job.known_failure or IN_THE_BASELINE).startswith(IN_THE_BASELINE)):
            outcome, message = self._results.get(job.name, Result(SKIPPED))
            if outcome in (FAILED, KNOWN) and message:
                entries[job.label] = cause_of(message)
            elif outcome != PASSED and job.label in layout.baseline:
                entries[job.label] = layout.baseline[job.label]
        try:
            write_baseline(layout.manifest.path, entries)
        except OSError as error:
            self._remarks.add(f"{path} cannot be written: {error.strerror}")
            return False
        self._remarks.add(f"wrote {path}, with {counted(len(entries), 'failure')}")
        return True

    def _periods(self, layout: Layout) -> Iterator[str]:
        period, option = layout.period, self._config.option
        states: dict[datetime, str] = {}
        for job in layout.jobs:
            if job.date:
                start, state = start_of(job.date, period), _STATES[self.outcome_of(job.name) or SKIPPED]
                states[start] = min(states.get(start, state), state)
        if not states:
            return
        since, until = span_of(option.corpus_since, option.corpus_until)
        first = start_of(since, period) if option.corpus_since else min(states)
        last = start_of(shifted(until, "hour", -1), period) if option.corpus_until else max(states)
        found = list(
            ranges({start: each for start, each in states.items() if first <= start <= last}, period, first, last)
        )
        yield f"validated {', '.join(text for state, text in found if state == _VALID) or 'nothing'}"
        if gaps := [f"{text} ({state or 'no data'})" for state, text in found if state != _VALID]:
            yield f"gaps {', '.join(gaps)}"
