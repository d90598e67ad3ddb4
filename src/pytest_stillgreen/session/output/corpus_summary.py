"""What is said about corpora at the end of a run, with the cache or without. It works from reports alone."""

import os
from collections.abc import Iterable, Iterator
from datetime import datetime

import pytest

from ...corpus.dates import ranges, shifted, span_of, start_of
from ...corpus.layout import Layout
from ...corpus.manifest import Mistake, read_manifest
from .totals import printable

_PLUGIN = "stillgreen-corpus-summary"
_VALID, _UNCHECKED = "validated", "not run"
# A period has the first of its stages' states in the alphabet.
_STATES = {"failed": "failed", "rerun": "failed", "xfailed": "known failure", "skipped": _UNCHECKED, "passed": _VALID}
_LISTED = 12


class CorpusSummary:
    @classmethod
    def of(cls, config: pytest.Config) -> "CorpusSummary":
        if not config.pluginmanager.has_plugin(_PLUGIN):
            config.pluginmanager.register(cls(config), _PLUGIN)
        return config.pluginmanager.get_plugin(_PLUGIN)  # type: ignore[return-value]

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._states: dict[str, str] = {}
        self.deviations: dict[str, str] = {}
        self._updated: set[str] = set()

    def add_cached(self, outcomes: Iterable[tuple[str, str]]) -> None:
        self._states.update((nodeid, _STATES[outcome]) for nodeid, outcome in outcomes)

    def add(self, report: pytest.TestReport) -> None:
        notes = vars(report)["stillgreen_stage"]
        self._states[report.nodeid] = _STATES["xfailed" if hasattr(report, "wasxfail") else report.outcome]
        self._updated.update(notes.get("updated", ()))
        if notes.get("deviation"):
            self.deviations[report.nodeid] = notes["deviation"]

    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> None:
        if self.deviations:
            terminalreporter.write_sep("=", "stillgreen: non-deterministic stages", yellow=True)
        for nodeid, what in list(self.deviations.items())[:_LISTED]:
            terminalreporter.write_line(printable(f"{nodeid} gave another {what} for the same inputs"))
        if len(self.deviations) > _LISTED:
            terminalreporter.write_line(f"and {len(self.deviations) - _LISTED} more; --cache-report lists them all")
        for path in sorted(self._updated):
            terminalreporter.write_line(
                printable(f"stillgreen: updated {os.path.relpath(path, self._config.rootpath)}")
            )
        for manifest in sorted({nodeid.partition("::")[0] for nodeid in self._states}):
            for line in self._periods(manifest):
                terminalreporter.write_line(printable(f"stillgreen: {manifest}: {line}"))

    def _periods(self, nodeid: str) -> Iterator[str]:
        try:
            manifest = read_manifest(self._config.rootpath / nodeid)
            if manifest is None or not any("{date" in each for each in manifest.items):
                return
            layout = Layout(manifest, nodeid, {})
        except (Mistake, OSError):  # It has changed since collection.
            return
        period, option = layout.period, self._config.option
        states: dict[datetime, str] = {}
        for job in layout.jobs:
            if job.date:
                start, state = start_of(job.date, period), self._states.get(job.name, _UNCHECKED)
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
