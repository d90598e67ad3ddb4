"""The process that holds the plan, writes the store and speaks to the user."""

from collections.abc import Generator, Sequence

import pytest

from ..api import Plan, Violation
from ..decide.bookkeeper import Bookkeeper
from ..decide.planner import Verdict, force_pattern
from ..store.access import Store
from .report import write_report
from .selection import MakePlan, runs_no_test
from .settings import Settings
from .summary import Summary


class Controller:
    def __init__(self, config: pytest.Config, settings: Settings, store: Store, warnings: list[str]) -> None:
        self._config, self._settings, self._store = config, settings, store
        self.warnings = warnings
        self.bookkeeper = Bookkeeper(store, self._announce)
        self.verdicts: Sequence[Verdict] | None = None
        self._outcomes: dict[str, str] = {}

    def agree(self, make: MakePlan) -> Sequence[Verdict]:
        verdicts = make()
        self.adopt(verdicts)
        return verdicts

    def adopt(self, verdicts: Sequence[Verdict]) -> None:
        config, self.verdicts = self._config, verdicts
        if not runs_no_test(config):
            self.bookkeeper.begin(verdicts)
        for pattern in config.option.cache_force:
            if not any(map(force_pattern(pattern).search, (verdict.nodeid for verdict in verdicts))):
                self.warnings.append(f"--cache-force={pattern} matches no selected test")
        if config.hook.pytest_stillgreen_plan.get_hookimpls():
            plan = Plan(decisions=tuple(verdict.public() for verdict in verdicts))
            config.hook.pytest_stillgreen_plan(config=config, plan=plan)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed:
            self._outcomes[report.nodeid] = "failed"
            self.bookkeeper.fails(report.nodeid)
        elif self._outcomes.get(report.nodeid, "passed") == "passed":
            is_skip = report.skipped and type(report) is pytest.TestReport
            self._outcomes[report.nodeid] = (
                "passed" if not is_skip else "xfailed" if hasattr(report, "wasxfail") else "skipped"
            )

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        if session.exitstatus == pytest.ExitCode.NO_TESTS_COLLECTED and any(
            each.cached for each in self.verdicts or ()
        ):
            session.exitstatus = pytest.ExitCode.OK

    def finish(self) -> None:
        """All results are in."""
        self.bookkeeper.end()
        if self._settings.report and self.verdicts is not None:
            try:
                write_report(self._settings.report, self.verdicts, self._outcomes, self.bookkeeper, self._store)
            except OSError as error:
                self.warnings.append(f"the report cannot be written: {error}")

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> Generator[None, object, object]:
        outcome = yield
        Summary(self._config, self.verdicts or (), self._outcomes, self.bookkeeper).write(
            terminalreporter, self.warnings
        )
        self.warnings.clear()
        return outcome

    def _announce(self, violation: Violation) -> None:
        self._config.hook.pytest_stillgreen_violation(config=self._config, violation=violation)
