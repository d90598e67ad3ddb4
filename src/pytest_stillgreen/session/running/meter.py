"""Listens in on coverage.py to learn what each scope covers, and adds what is stored for the cached items.

coverage.py has no public way to tell one stretch of a run from another on every core, or to do so quickly. So its
collector is asked to hand over what it has at each change of scope. The merging goes through `CoverageData`.
"""

import os
import sys
from collections.abc import Generator, Iterable, Mapping
from functools import cache
from typing import Any

import pytest

from ...inputs.current import CurrentDigests
from ...inputs.model import digest_of
from ...record.names.nodes import Scope
from ...source.lines import Lines, Piece, Step
from .observation import Observation

_DECIDE_WHAT_IS_MEASURED = (
    *("branch", "source", "source_pkgs", "source_dirs", "include", "omit", "cover_pylib", "timid", "concurrency"),
    *("plugins", "relative_files"),
)


class _Tap:
    """Stands between the collector and its data. Writing at each change of scope would be slow, so it holds back."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self.fresh: list[tuple[str, set[Step]]] = []
        self._held: dict[str, set[Step]] = {}

    def add_lines(self, lines: Mapping[str, Iterable[int]]) -> None:
        self.add_arcs({file: zip(each) for file, each in lines.items()})

    def add_arcs(self, arcs: Mapping[str, Iterable[Step]]) -> None:
        for file, each in arcs.items():
            self.fresh.append((file, set(each)))
            self._held.setdefault(file, set()).update(self.fresh[-1][1])

    def add_file_tracers(self, tracers: Mapping[str, str]) -> None:
        if tracers:
            self.pass_on()
            self._data.add_file_tracers(tracers)

    def set_context(self, context: str | None) -> object:
        self.pass_on()
        return self._data.set_context(context)

    def pass_on(self) -> None:
        held, self._held = self._held, {}
        _add(self._data, held)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._data, name)


class Meter:
    def __init__(self, coverage: Any, observation: Observation) -> None:
        self._coverage, self._observation = coverage, observation
        self._today: CurrentDigests = observation.recorder.today
        self._collector = collector = coverage._collector
        core = type(collector.tracers[0]).__name__
        if coverage._plugins.file_tracers:
            raise LookupError("a coverage plugin traces files")
        self._restarts = core == "SysMonitor"  # That core reports each line only once.
        options = repr([self._option(name) for name in _DECIDE_WHAT_IS_MEASURED])
        version = sys.modules["coverage"].__version__
        self.settings = digest_of(version, core, self._today.places.portable_text(options + self._today.start_folder))
        by_variable = any(name.startswith(("COVERAGE_PROCESS_", "COV_CORE_")) for name in os.environ)
        by_setting = self._option("patch") or "multiprocessing" in (self._option("concurrency") or ())
        self.measures_children = by_variable or bool(by_setting)
        self.lines = Lines(self._today)
        self.name_if_measured = cache(self._name_if_measured)
        self.so_far: set[str] | None = set()  # until the plan is made
        self.cached: list[Piece] = []
        self._data, self._tap = collector.covdata, _Tap(collector.covdata)
        collector.covdata, observation.on_leave = self._tap, self.leave

    def leave(self, scope: Scope) -> None:
        """What was covered since the last call belongs to this scope."""
        self._collector.flush_data()
        fresh, self._tap.fresh = self._tap.fresh, []
        for file, steps in fresh:
            pieces = list(self.lines.pieces(os.path.join(self._today.start_folder, file), steps))
            (scope.covered if self.so_far is None else self.so_far).update(pieces)
        if self._restarts and self.so_far is None:
            sys.monitoring.restart_events()  # type: ignore[attr-defined,unused-ignore]

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtestloop(self) -> Generator[None, object, object]:
        """pytest-cov reports right after this."""
        try:
            return (yield)
        finally:
            self.close()

    def close(self) -> None:
        if self._collector.covdata is self._tap:
            with self._observation.paused():
                self._observation.on_leave, self._collector.covdata = None, self._data
                self._tap.pass_on()
                steps: dict[str, set[Step]] = {}
                for piece in self.cached:
                    steps.setdefault(piece.file, set()).update(piece.steps)
                _add(self._data, {self._as_coverage_names_it(file): each for file, each in steps.items()})

    def _option(self, name: str) -> Any:
        try:
            return self._coverage.get_option(f"run:{name}")
        except Exception:  # This version does not have it.
            return None

    def _as_coverage_names_it(self, file: str) -> str:
        path = os.path.realpath(self._today.places.absolute(file))
        start = os.path.realpath(self._today.start_folder) + os.sep
        return path.removeprefix(start) if self._option("relative_files") else path

    def _name_if_measured(self, file: str) -> str:
        path = self._today.places.absolute(file)
        is_measured = self._collector.should_trace(path, None).trace
        return self._today.places.portable(os.path.realpath(path)) if is_measured else ""


def _add(data: Any, steps: Mapping[str, set[Step]]) -> None:
    some = next((step for each in steps.values() for step in each), ())
    if len(some) == 2:
        data.add_arcs(steps)
    elif some:
        data.add_lines({file: {line for (line,) in each} for file, each in steps.items()})
