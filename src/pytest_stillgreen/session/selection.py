"""Makes the plan in the process that collects, and deselects what it says is cached."""

import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import Protocol

import pytest

from ..adapters.protocol import Adapter
from ..decide.companions import run_companions
from ..decide.coverage import CoveragePlan
from ..decide.order import likely_failures_first
from ..decide.planner import NEW, Candidate, Planner, Policy, Verdict
from ..decide.receipts import is_coarse
from ..decide.traces import Traces
from ..inputs.model import Fact
from ..shortcuts.forecast import Forecast
from ..store.access import Store
from ..store.index import Index
from .asking import Asker
from .collecting import declared
from .collecting.collection import Collection
from .collecting.configuration import Configuration
from .collecting.items import Items, Profile, needs_of
from .collecting.strictness import limits_warnings
from .collecting.surveying import draft_survey
from .invocation import is_repeatable, running_coverage, runs_no_test
from .link import LINK
from .output.notices import Notices
from .plan_files import PlanFiles
from .running.meter import Meter
from .running.observation import Observation
from .running.recording import Recording
from .settings import Settings

_AFTER_A_FAULT = "the cache is off after a fault"
MakePlan = Callable[[], list[Verdict]]
MakeForecast = Callable[[], Forecast | None]


class Coordinator(Protocol):
    """Where the processes of a run agree on one forecast and one plan."""

    def agree_on_forecast(self, make: MakeForecast) -> Forecast | None: ...

    def agree(self, make: MakePlan) -> Sequence[Verdict]: ...


class Selection:
    def __init__(
        self,
        settings: Settings,
        notices: Notices,
        observation: Observation,
        configuration: Configuration,
        items: Items,
        recording: Recording,
        store: Store,
        coordinator: Coordinator,
        collection: Collection,
        adapters: Adapter,
    ) -> None:
        self._adapters = adapters
        self.verdicts: Sequence[Verdict] = ()
        self._settings, self._observation, self._configuration = settings, observation, configuration
        self._notices = notices
        self._items, self._recording, self._store, self._coordinator = items, recording, store, coordinator
        self._collection, self._today = collection, observation.recorder.today
        self._unmeasurable = ""  # why no coverage can be stored
        self._cached_facts: list[Fact] = []
        self._has_unmatched = False  # Each run should warn of it, so none may leave out the file that declares it.

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_collection(self, session: pytest.Session) -> Generator[None, object, object]:
        """In an xdist worker, pytest-cov has only just started to measure."""
        if (coverage := running_coverage()) is not None:
            try:
                with self._observation.paused():
                    meter = self._recording.meter = Meter(coverage, self._observation)
            except Exception as error:
                self._unmeasurable = f"coverage cannot be stored: {error}"
            else:
                session.config.pluginmanager.register(meter, "stillgreen-meter")
                session.config.add_cleanup(meter.close)
        return (yield)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_collection_finish(self, session: pytest.Session) -> Generator[None, object, object]:
        """By now every other plugin has had its say on which items are selected."""
        self._observation.leave()
        self._select(session)
        return (yield)

    def _select(self, session: pytest.Session) -> None:
        config, items = session.config, session.items
        error: pytest.UsageError | None = None
        try:
            profiles = self._observation.safely(self._describe, session) or {}
        except pytest.UsageError as mistake:
            profiles, error = {}, mistake

        def make() -> list[Verdict]:
            if error:
                raise error
            plan = self._observation.safely(self._plan, config, profiles)
            if plan is None:
                return self._collection.with_spared([Verdict(item.nodeid, (_AFTER_A_FAULT,)) for item in items], items)
            self._observation.safely(self._survey, session, profiles)
            if config.option.cache_order or config.option.cache_shard:
                return plan + self._collection.with_spared([], [])
            return self._collection.with_spared(plan, list(profiles))

        with self._observation.working():
            verdicts = self.verdicts = self._coordinator.agree(make)
        if meter := self._recording.meter:
            meter.so_far = None
        if not runs_no_test(config.option):
            if config.option.cache_order:
                places = {verdict.nodeid: place for place, verdict in enumerate(verdicts)}
                items.sort(key=lambda item: places.get(item.nodeid, 0))
            left_out = {verdict.nodeid for verdict in verdicts if verdict.cached}
            if config.option.cache_shard:
                left_out |= {item.nodeid for item in items} - {verdict.nodeid for verdict in verdicts}
            deselected = [item for item in items if item.nodeid in left_out]
            if deselected:
                items[:] = [item for item in items if item.nodeid not in left_out]
                config.hook.pytest_deselected(items=deselected)
            config.stash[LINK].to_run.extend(each for each in verdicts if not each.cached)
            self._recording.expect({item: profiles[item] for item in items if item in profiles})

    def _describe(self, session: pytest.Session) -> dict[pytest.Item, Profile]:
        recorder = self._observation.recorder
        recorder.end_collection()
        collection, imported = self._collection, recorder.today.imported
        listed = collection.files.intersection(collection.steps.by_name) - collection.spared.keys()
        imported.fixtures = self._items.fixtures_by_file(session, collection.files, listed)
        if forecast := collection.forecast:  # The digests are those of a full collection.
            imported.written = forecast.written | imported.written
            imported.modules = forecast.modules | imported.modules
            imported.fixtures = forecast.fixtures | imported.fixtures
        recorder.ambient.add(self._configuration.facts(recorder.imports.preloaded))
        recorder.ambient.add(declared.facts_of(self._settings.declared, recorder.today))
        profiles = self._items.describe_all(session.items)
        inputs = [self._settings.declared, *(each for one in profiles.values() for each in one.declared)]
        for missing in declared.unmatched(inputs, recorder.today):
            self._notices.warn(missing)
            self._has_unmatched = True
        return profiles

    def _survey(self, session: pytest.Session, profiles: dict[pytest.Item, Profile]) -> None:
        options = session.config.option
        if options.cache_readonly or not is_repeatable(options) or _needs_every_test(session.config, self._adapters):
            return
        if self._collection.is_repeatable(session.items) and not self._has_unmatched:
            recorder = self._observation.recorder
            if draft := draft_survey(session, recorder, self._collection, profiles, self._cached_facts):
                self._recording.send_survey(draft)

    def _plan(self, config: pytest.Config, profiles: dict[pytest.Item, Profile]) -> list[Verdict]:
        candidates = [Candidate(item.nodeid, each.identity, each.must_run) for item, each in profiles.items()]
        by_id = {item.nodeid: item for item in profiles}
        has_vetoes = bool(config.hook.pytest_stillgreen_veto.get_hookimpls())
        cache = getattr(config, "cache", None)
        failed = cache.get("cache/lastfailed", {}) if cache and config.getoption("lf", False) else {}

        def veto(nodeid: str) -> str | None:
            if nodeid in failed:
                return "failed in a run without the cache"
            if not has_vetoes:
                return None
            with self._observation.aside():
                reason = by_id[nodeid].ihook.pytest_stillgreen_veto(item=by_id[nodeid])
            return f"vetoed: {reason}" if reason else None

        files = PlanFiles(config, self._settings.plan, self._today, profiles)

        def judge(index: Index) -> list[Verdict]:
            # The lines that such an import runs would be missing from the coverage.
            asker = Asker(
                self._observation, self._collection.steps.inputs_of_imports, may_import=not self._recording.meter
            )
            planner = Planner(index, self._today.digest, self._policy(config), asker.ask)
            try:
                verdicts = planner.judge(candidates, veto)
            finally:
                asked_from = asker.close()
            files.follow(verdicts, index, self._policy(config), veto)
            needs = needs_of(profiles)
            linked = self._complete(verdicts, index, planner.traces, needs)
            matches = {verdict.matches[0].trace for verdict in verdicts if verdict.cached}
            self._cached_facts = [*set(planner.traces.union(matches, is_coarse)) - planner.traces.outdated, *asked_from]
            files.write(verdicts, linked, index, planner.traces)
            if not config.option.cache_order:
                return verdicts
            across_files = (pair for pair in needs if by_id[pair[0]].path != by_id[pair[1]].path)
            return likely_failures_first(verdicts, index.history.failures(), linked.union(*across_files))

        verdicts = None if config.getoption("cacheclear", False) else self._store.read(judge)
        if verdicts is None:
            verdicts = [Verdict(each.nodeid, (each.must_run or NEW,)) for each in candidates]
            files.follow(verdicts, None, self._policy(config), veto)
            for verdict in verdicts if self._recording.meter else ():
                verdict.run(verdict.reasons[0] if not verdict.cached else "its coverage is not stored")
            files.write(verdicts, (), None, None)
        return files.of_this_shard(verdicts)

    def _policy(self, config: pytest.Config) -> Policy:
        policy = policy_of(config, self._adapters)
        return dataclasses.replace(policy, run_all=policy.run_all or self._unmeasurable)

    def _complete(
        self, verdicts: list[Verdict], index: Index, traces: Traces, needs: list[tuple[str, str]]
    ) -> set[str]:
        """Runs the cached items that the others, or the coverage, cannot do without."""
        meter = self._recording.meter
        if meter is None:
            return run_companions(verdicts, traces, needs)
        coverage = CoveragePlan(index, traces, meter.lines, meter.settings)
        coverage.complete(verdicts, meter.so_far or (), meter.name_if_measured)
        linked = run_companions(verdicts, traces, needs)
        meter.cached = coverage.pieces_of(verdicts)
        return linked


def policy_of(config: pytest.Config, adapters: Adapter) -> Policy:
    option = config.option
    return Policy(
        option.cache_validate, option.cache_sample or 0, option.cache_force, _needs_every_test(config, adapters)
    )


def _needs_every_test(config: pytest.Config, adapters: Adapter) -> str:
    """Some verdicts are about the run as a whole."""
    if limits_warnings(config):
        return "the limit on warnings needs every test"
    return "--trace stops in every test" if config.getoption("trace", False) else adapters.needs_every_test()
