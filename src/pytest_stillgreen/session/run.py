"""Puts the parts together for one run, and takes them down again."""

import contextlib
import dataclasses
import os
import shutil
import sys
import tempfile
from collections.abc import Generator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pytest

from ..adapters import libraries, reporters
from ..adapters.protocol import Adapter
from ..adapters.registry import Adapters
from ..decide.savings import Overhead
from ..inputs.current import CurrentDigests
from ..inputs.real import no_collections, real
from ..observe.processes.python import Setup
from ..record.io.native import MAX_FOLDERS
from ..record.recorder import Recorder
from ..record.routing import Surroundings
from ..shortcuts.forecast import Forecast, forecast
from ..store.access import Store
from ..store.folder import unfold
from ..store.shortcuts import Keys
from . import preloaded
from .collecting.collection import Collection
from .collecting.configuration import Configuration, Digests, digest_configuration
from .collecting.items import Items
from .collecting.roots import Roots
from .controller import Controller, Findings
from .invocation import runs_no_test, wants_every_item
from .link import LINK, Link
from .output.notices import Notices
from .running.kept_databases import KeptDatabases
from .running.observation import Observation
from .running.recording import Recording
from .running.reporting import RunReports
from .running.results import Receiver
from .running.shared_setup import SharedWork
from .selection import Coordinator, Selection, policy_of
from .settings import Settings
from .xdist import environment
from .xdist.distribution import BRIEFING, Briefing, Worker, Workers, are_elsewhere

if TYPE_CHECKING:
    from .sharing import Sharing

_NEWEST_PYTHON = (3, 15)


class Run:
    _observing: ClassVar[bool] = False
    _has_run: ClassVar[bool] = False

    def __init__(
        self,
        config: pytest.Config,
        settings: Settings,
        notices: Notices,
        sharing: "Sharing | None",
        today: CurrentDigests,
        store: Store,
        keys: Keys | None,
    ) -> None:
        """`store` is open for reading."""
        self._config, self._settings, self._notices, self._sharing = config, settings, notices, sharing
        self._today, self._store, self._keys = today, store, keys
        self._pid = os.getpid()
        self._folder: Path | None = None
        self._observation: Observation | None = None
        self._controller: Controller | None = None
        self._workers: Workers | None = None
        self._worker: Worker | None = None
        self._recording: Recording | None = None
        self._selection: Selection | None = None
        self._adapters = Adapter(config)
        self._made_at_start: list[str] = []
        self._seconds = 0.0  # that the plugin has taken, less what its observers still count
        self._digests: Digests = {}
        self._set_by_plugins: set[str] = set()  # variables, before the run was configured
        with contextlib.suppress(OSError):
            self._folder = Path(tempfile.mkdtemp(prefix="stillgreen-"))
            today.places.add_own(str(self._folder))
        today.sources.recall = lambda name, version: self._store.read(lambda index: index.analysis(name, version))

    def start(self, began: float) -> None:
        settings = self._settings
        self._config.pluginmanager.register(self, "stillgreen-run")
        self._config.add_cleanup(self._close)
        if Run._observing or self._folder is None:
            self._go_without(
                "another run in this process uses it" if Run._observing else "there is no temporary folder"
            )
            return
        if reason := _unknown_python():
            self._go_without(reason)
            return
        strace = shutil.which("strace") if "strace" in settings.observers and sys.platform == "linux" else None
        setup = Setup(str(self._folder), strace or "", python="children" in settings.observers)
        interfaces = sorted(settings.observers) if sys.platform == "linux" else []
        try:
            recorder = Recorder(
                self._today,
                Surroundings(
                    setup, interfaces, settings.ignore_services, settings.ignore_state, reporters.only_reports
                ),
            )
        except Exception as error:
            self._notices.fault("the cache is off", error)
            return
        recorder.observer.core.askers.add_tools(reporters.PACKAGES)
        self._seconds = recorder.observer.core.clock() - began
        Run._observing, self._observation = True, Observation(recorder)
        self._observation.safely(preloaded.take_in, self._config, self._observation, is_first_run=not Run._has_run)
        self._observation.safely(libraries.install, self._config, recorder)
        Run._has_run = True
        if recorder.native.is_partial:
            self._notices.warn(
                f"reads by native code are seen only in the first {MAX_FOLDERS:,} folders of the project"
            )

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_cmdline_main(self, config: pytest.Config) -> Generator[None, object, object]:
        if self._observation:
            self._set_by_plugins = set(self._observation.recorder.variables.set_by_libraries)
            self._digests = self._observation.safely(digest_configuration, config, self._today.places) or {}
        try:
            return (yield)
        except Exception:
            self._withdraw()
            raise

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_sessionstart(self, session: pytest.Session) -> Generator[None, object, object]:
        """xdist has chosen each process's role by now, and has not started its workers yet."""
        config = session.config
        with self._observation.working() if self._observation else contextlib.nullcontext():
            self._adapters = Adapters(config)
            self._adapters.needs_every_test()
        if hasattr(config, "workerinput"):
            self._start_worker(config.workerinput)
        else:
            self._start_controller()
        return (yield)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self) -> None:
        """The analyses grow with the suite, and the store can hold them."""
        if self._observation and self._store.can_write:
            with self._observation.paused():
                if analyses := self._today.sources.take_new_analyses():
                    self._store.write(lambda index: index.add_hints({}, analyses))

    @pytest.hookimpl(wrapper=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> Generator[None, object, object]:
        """Inside the terminal's wrapper, so that the summary comes after this."""
        with self._notices.guard("other plugins were not told of the cached tests"):
            self._tell_of_cached_tests()
        try:
            return (yield)
        finally:
            if real.getpid() == self._pid:
                with self._notices.guard("the store was not brought up to date"):
                    self._finish(session)

    def _tell_of_cached_tests(self) -> None:
        verdicts = (
            (self._controller and self._controller.verdicts) or (self._selection and self._selection.verdicts) or ()
        )
        left_out = {each.nodeid for each in verdicts if each.cached}
        running = {each.nodeid for each in verdicts} - left_out
        if self._settings.plan:  # Other shards have the rest.
            left_out |= {each["nodeid"] for each in self._settings.plan["items"]} - running
        if left_out and not runs_no_test(self._config.option):
            self._adapters.leaves_out(left_out, running)

    def _start_controller(self) -> None:
        config = self._config
        is_distributed = config.pluginmanager.has_plugin("dsession")
        if is_distributed and config.getoption("dist") == "each":
            self._go_without("--dist=each runs each test several times")
        is_far = is_distributed and are_elsewhere(config)
        self._keys = None if is_far else self._keys  # Shortcuts would be checked on this machine.
        is_readonly = config.option.cache_readonly or runs_no_test(config.option) or not self._observation
        store = self._open_store(readonly=is_readonly)
        if config.getoption("cacheclear", False):
            store.write(lambda index: index.clear())
        controller = self._controller = Controller(
            config, self._settings, store, self._notices, self._sharing, self._keys, self._adapters
        )
        config.pluginmanager.register(controller, "stillgreen-controller")
        if is_distributed and self._observation and self._folder:
            self._stop_observing()
            if is_far:
                briefing = Briefing(store.read(lambda index: index.image()) or b"")
            else:
                environment.hand_down(self._set_by_plugins, self._today.variables.initial)
                config.add_cleanup(environment.forget)
                keys = self._keys and list(self._keys)
                briefing = Briefing(str(self._settings.index), keys, self._digests, environment.at_start())
            self._workers = Workers(controller, self._notices, self._folder, briefing)
            config.pluginmanager.register(self._workers, "stillgreen-workers")
        elif self._observation:
            controller.around_hooks = self._observation.aside
            self._start_collector(store, controller, controller)

    def _start_worker(self, workerinput: dict[str, Any]) -> None:
        if BRIEFING not in workerinput or self._folder is None:
            self._stop_observing()
            return
        worker = self._worker = Worker(workerinput)
        briefing = worker.briefing
        self._keys = Keys(*briefing.keys) if briefing.keys else None
        if isinstance(briefing.store, bytes):
            with self._observation.paused() if self._observation else contextlib.nullcontext():
                unfold(briefing.store, folder := self._folder / "store")
            self._settings = dataclasses.replace(self._settings, store=folder, index=folder)
        else:
            self._settings = dataclasses.replace(self._settings, index=Path(briefing.store))
            self._digests, self._today.variables.initial = briefing.configuration, briefing.environment
        if self._observation and self._config.option.basetemp:
            self._observation.recorder.files.adopt(str(self._config.option.basetemp))
        self._start_collector(self._open_store(readonly=True), worker, worker)

    def _start_collector(self, store: Store, coordinator: Coordinator, receiver: Receiver) -> None:
        config, today, observation = self._config, self._today, self._observation
        if observation is None:
            return
        configuration = Configuration(config, today, self._digests)
        settings, notices, keys, adapters = self._settings, self._notices, self._keys, self._adapters

        def make_forecast() -> Forecast | None:
            if keys is None or wants_every_item(config.option):
                return None
            with notices.guard("every test was collected"), no_collections():
                return store.read(lambda index: forecast(index, today, keys, policy_of(config, adapters)))
            return None

        config.stash[LINK] = Link(settings, notices, observation, receiver.cached_after_all, self._sharing)
        agreed = partial(coordinator.agree_on_forecast, make_forecast)
        collection = Collection(config, observation, configuration, settings.always_collect, agreed, adapters)
        items = Items(observation, configuration, adapters)
        databases = KeptDatabases(observation.recorder, settings.store, may_write=not config.option.cache_readonly)
        shared = SharedWork(observation, collection.steps, lambda fixture: adapters.has_set_up(fixture, databases))
        recording = Recording(
            observation, shared, items, Roots(observation.recorder, configuration), receiver, adapters.skipping_modules
        )
        selection = Selection(
            settings, notices, observation, configuration, items, recording, store, coordinator, collection, adapters
        )
        self._recording, self._selection = recording, selection
        parts: list[object] = [shared, collection, recording, selection, RunReports(observation)]
        if config.option.markexpr and not wants_every_item(config.option):
            from .collecting.thinning import Thinning  # Few runs need it.

            parts.append(Thinning(config, observation, collection.has_hooks_that_see_items))
        for part in parts:
            config.pluginmanager.register(part, f"stillgreen-{type(part).__name__.lower()}")

    def _open_store(self, *, readonly: bool) -> Store:
        # A worker would only repeat what the controller says about the store.
        warn = (lambda _: None) if self._worker else self._notices.warn
        with self._observation.paused() if self._observation else contextlib.nullcontext():
            self._store.close()
            self._store = Store(self._settings.index, warn, readonly=readonly)
        return self._store

    def _finish(self, session: pytest.Session) -> None:
        if self._observation:
            self._say_what_went_wrong(self._observation.recorder)
        self._stop_observing()
        overhead = Overhead(self._seconds, self._recording.overhead if self._recording else 0)
        findings = Findings.of(self._today, self._made_at_start, overhead)
        if self._worker:
            with contextlib.suppress(OSError):
                self._worker.finish(findings, self._store, self._notices.take())
        elif self._controller:
            if self._workers:
                self._workers.receive()
                findings = findings._replace(hints={}, analyses={}, contents={})
            self._controller.take(findings)
            is_whole = not self._workers or self._workers.have_all_finished
            self._controller.finish(session, self._today.places, is_whole=is_whole and not self._notices.has_warned)
        self._store.close()

    def _say_what_went_wrong(self, recorder: Recorder) -> None:
        of_sources = (each.fault for each in self._today.sources.by_path.values())
        if recorder.fault:
            self._notices.fault("recording stopped", recorder.fault)
        elif fault := recorder.local_fault or next(filter(None, of_sources), None):
            self._notices.fault("some results were not stored", fault)
        if recorder.ignored_code:
            name, more = self._today.places.portable(recorder.ignored_code[0]), len(recorder.ignored_code) - 1
            others = f" and {more} more" if more else ""
            self._notices.inform(
                f"incremental_ignore_paths covers loaded code, so no edit of it reruns a test: {name}{others}"
            )

    def _withdraw(self) -> None:
        """pytest has failed after the last report, as when it finds a leak. Any test may be the cause."""
        if self._controller and self._controller.bookkeeper.saved and real.getpid() == self._pid:
            self._store.reopen()
            self._controller.bookkeeper.discard_saved("the last run failed after its tests")
            self._store.close()

    def _go_without(self, reason: str) -> None:
        self._notices.warn(f"the cache is off, so every test runs: {reason}")
        self._stop_observing()

    def _stop_observing(self) -> None:
        if self._observation:
            self._seconds += self._observation.seconds
            self._made_at_start = sorted(self._observation.recorder.files.start_up.made)
            self._observation.recorder.close()
            Run._observing, self._observation = False, None

    def _close(self) -> None:
        if real.getpid() == self._pid:
            self._stop_observing()
            self._store.close()
            if self._folder:
                shutil.rmtree(self._folder, ignore_errors=True)
            for warning in self._notices.take() if self._controller else ():  # There was no summary to show them in.
                print(f"stillgreen: warning: {warning}", file=sys.stderr)


def _unknown_python() -> str:
    """Each new Python has had new ways to keep work or to load code, which would be stale passes."""
    if sys.implementation.name != "cpython" or sys.version_info[:2] > _NEWEST_PYTHON:
        newest = ".".join(map(str, _NEWEST_PYTHON))
        return (
            f"this release knows CPython up to {newest}, and this is {sys.implementation.name} {sys.version.split()[0]}"
        )
    return "a free-threaded Python cannot be observed yet" if "t" in getattr(sys, "abiflags", "") else ""
