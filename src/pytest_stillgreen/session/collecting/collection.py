"""Follows pytest's collection step by step, and leaves out the files that the forecast spares."""

import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import partial
from sys import _getframe
from types import FrameType
from typing import Any

import pytest

from ...adapters.protocol import Adapter
from ...decide.planner import Verdict
from ...inputs.model import digest_of
from ...inputs.places import Matcher
from ...record.imports.steps import Steps
from ...shortcuts.forecast import Forecast
from ..running.observation import Observation
from .configuration import Configuration
from .hooks import seeing_items, taking_part
from .items import shared_fixtures

_NEED_EVERY_ITEM = ("pytest_stillgreen_inputs", "pytest_stillgreen_veto")
_MAY_COMPARE_ITEMS = (
    *("pytest_collection", "pytest_collection_modifyitems", "pytest_collection_finish", "pytest_deselected"),
    *("pytest_collectstart", "pytest_make_collect_report", "pytest_itemcollected", "pytest_collectreport"),
)


class Collection:
    def __init__(
        self,
        config: pytest.Config,
        observation: Observation,
        configuration: Configuration,
        always_collect: Sequence[str],
        make_forecast: Callable[[], Forecast | None],
        adapters: Adapter,
    ) -> None:
        self._adapters = adapters
        self._are_items_compared = False  # by a plugin
        self._config, self._observation, self._configuration = config, observation, configuration
        self._always = Matcher(pattern for each in always_collect for pattern in (each, f"{each.rstrip('/')}/*"))
        self._make_forecast = make_forecast
        self.steps = Steps(observation.recorder, lambda: len(config.pluginmanager.list_name_plugin()))
        self.forecast: Forecast | None = None  # None again if it turns out wrong
        self.spared: dict[str, list[pytest.Collector]] = {}
        self.folders: list[pytest.Directory] = []
        self.state = ""
        self.must_repeat = False  # Some file is to be collected in every run.
        self._has_failed = False
        self._left_by_pytest = -1
        self.files: set[str] = set()  # by node id
        self._is_matching_arguments = False

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_collection(self) -> Generator[None, object, object]:
        if self._observation.safely(self.may_spare_files):
            with self._observation.working():
                self.forecast = self._make_forecast()
        return (yield)

    @pytest.hookimpl(wrapper=True, tryfirst=True, specname="pytest_make_collect_report")
    def pytest_follow_step(self, collector: pytest.Collector) -> Generator[None, pytest.CollectReport, object]:
        self._is_matching_arguments |= isinstance(collector, pytest.Session)
        self._observation.safely(self._begin, collector)
        report = yield
        self._is_matching_arguments &= not isinstance(collector, pytest.Session)
        self._has_failed |= report.failed
        self.must_repeat |= getattr(collector, "is_dated", False)  # Its summary is made from its items.
        if not report.passed or getattr(collector, "is_corpus", False):
            self.steps.current.take_always()
        return report

    @pytest.hookimpl(tryfirst=True)
    def pytest_make_collect_report(self, collector: pytest.Collector) -> pytest.CollectReport | None:
        step = self.steps.current
        if self.forecast and step.name in self.forecast.unimported and step.is_silent and self._observation.is_sound:
            try:
                if not self.steps.stand_in_for(step, self.forecast.standard):
                    return None
            except Exception:  # pytest reports it as the file's own error.
                return None
            self.spared.setdefault(step.name, []).append(collector)
            return pytest.CollectReport(collector.nodeid, "passed", None, [])
        return None

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_collection_modifyitems(
        self, session: pytest.Session, items: list[pytest.Item]
    ) -> Generator[None, object, object]:
        self.state = self._observation.safely(self._state, session) or ""
        self._are_items_compared = bool(self._observation.safely(self._adapters.compares_items, items))
        if self.forecast and not self._observation.safely(self._confirms, self.forecast):
            self._collect_late(session, items)
        self._left_by_pytest = len(items)
        return (yield)

    def pytest_deselected(self, items: Sequence[pytest.Item]) -> None:
        """pytest's own ways of selecting look at one item at a time. Others may count, draw or remember."""
        caller: FrameType | None = _getframe(1)
        while caller is not None and str(caller.f_globals.get("__name__")).startswith("pluggy."):
            caller = caller.f_back
        if caller is not None and str(caller.f_globals.get("__name__")).startswith("_pytest."):
            self._left_by_pytest -= len(items)

    def is_repeatable(self, items: Sequence[pytest.Item]) -> bool:
        """Whether another collection of the same files would select the same items, without an error."""
        is_plain = len(items) == self._left_by_pytest and not self.has_hooks_for_each_item()
        return is_plain and bool(self.state) and not self._has_failed and self._observation.recorder.is_repeatable

    def may_spare_files(self) -> bool:
        """The project's hooks, or a plugin, may hold one item against all others."""
        if self._are_items_compared:
            return False
        sources = self._observation.recorder.today.sources
        return not self.has_hooks_for_each_item() and not taking_part(self._config, _MAY_COMPARE_ITEMS, sources)

    def has_hooks_that_see_items(self) -> bool:
        sources = self._observation.recorder.today.sources
        return self.has_hooks_for_each_item() or seeing_items(self._config, _MAY_COMPARE_ITEMS, sources)

    def has_hooks_for_each_item(self) -> bool:
        return any(getattr(self._config.hook, name).get_hookimpls() for name in _NEED_EVERY_ITEM)

    def with_spared(self, verdicts: list[Verdict], items: Sequence[pytest.Item]) -> list[Verdict]:
        """Each spared file's verdicts go where its items would have been."""
        if not self.forecast or not self.spared:
            return verdicts
        places = self._places()
        waiting = sorted(self.spared, key=lambda name: -places[self.steps.by_name[name].path])
        merged = []
        for verdict, item in zip(verdicts, items, strict=True):
            while waiting and places[self.steps.by_name[waiting[-1]].path] < places.get(str(item.path), 0):
                merged += self.forecast.spared[waiting.pop()]
            merged.append(verdict)
        return merged + [verdict for name in reversed(waiting) for verdict in self.forecast.spared[name]]

    def _begin(self, collector: pytest.Collector) -> None:
        if isinstance(collector, pytest.Directory):
            self.folders.append(collector)
            self.steps.begin(str(collector.path)).take_always()
        elif isinstance(collector, pytest.File):
            is_wanted = self._always.match(collector.nodeid)
            self.must_repeat |= is_wanted
            self.files.add(collector.nodeid)
            step = self.steps.begin(str(collector.path))
            if is_wanted or self._is_matching_arguments:  # A node id among them is an error unless it matches an item.
                step.take_always()
            if type(collector) is pytest.Module:
                vars(collector)["collect"] = partial(self._import_and_collect, collector, collector.collect)
            else:
                step.has_plain_items = False

    def _import_and_collect(self, module: pytest.Module, collect: Callable[[], Iterable[Any]]) -> Iterable[Any]:
        """In the place of `Module.collect`, so that pytest reports a failing import as it always does."""
        __tracebackhide__ = True
        step, forecast = self.steps.current, self.forecast
        module.obj  # noqa: B018  This imports it.
        self._observation.safely(self.steps.imported)
        may_skim = forecast and step.name in forecast.spared and step.name not in forecast.unimported
        if not (may_skim and step.has_plain_items and self._observation.is_sound):
            return collect()
        self.spared.setdefault(step.name, []).append(module)
        return []

    def _state(self, session: pytest.Session) -> str:
        fixtures = shared_fixtures(session, self.files, self._observation.recorder.today.places)
        return digest_of(self.steps.state(), fixtures, self._configuration.all_hooks())

    def _confirms(self, forecast: Forecast) -> bool:
        loaded = self._observation.recorder.modules.by_name
        unimported = self.spared.keys() & forecast.unimported
        names = (name for file in unimported for name in forecast.modules.get(file, ()))
        is_apart = loaded.keys().isdisjoint(names) and not self.steps.wanted_by_others(unimported)
        return self.state == forecast.state and is_apart and self.may_spare_files()

    def _collect_late(self, session: pytest.Session, items: list[pytest.Item]) -> None:
        spared, self.spared, self.forecast = self.spared, {}, None
        if spared:
            order, places = list(self.steps.by_name), self._places()
            for name, collectors in spared.items():
                is_imported = self.steps.by_name[name].is_imported
                self._observation.safely(self.steps.resume if is_imported else self.steps.forget, name)
                search_path = list(sys.path)
                for collector in collectors:  # pytest 8 would answer with the empty report that it has kept.
                    getattr(session, "_collection_cache", {}).pop(collector, None)
                items += (item for collector in collectors for item in session.genitems(collector))
                if sys.path[1:] == search_path and sys.path[0] in search_path:  # In its turn it would not have.
                    del sys.path[0]
            self._observation.safely(self.steps.reorder, order)
            items.sort(key=lambda item: places.get(str(item.path), 0))
            self.state = self._observation.safely(self._state, session) or ""

    def _places(self) -> dict[str, int]:
        return {step.path: place for place, step in enumerate(self.steps.by_name.values())}
