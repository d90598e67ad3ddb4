"""Puts the parts together for one run, and takes them down again."""

import contextlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Generator
from pathlib import Path
from typing import Any, ClassVar

import pytest

from ..inputs.places import Places
from ..inputs.real import real
from ..inputs.today import Today
from ..observe.spawn import Setup
from ..record.native import MAX_FOLDERS
from ..record.recorder import Recorder
from ..record.routing import Surroundings
from ..store.access import Store
from ..store.index import SourceDigests
from . import distribution
from .configuration import Configuration, Digests, digest_configuration
from .controller import Controller
from .distribution import Worker, Workers
from .items import Items
from .notices import Notices
from .observation import Observation
from .recording import Receiver, Recording
from .selection import Forum, Selection, runs_no_test
from .settings import read_settings
from .shared import SharedWork


class Run:
    _observing: ClassVar[bool] = False

    @classmethod
    def start(cls, config: pytest.Config) -> None:
        run = cls(config)
        config.pluginmanager.register(run, "stillgreen-run")
        config.add_cleanup(run._close)
        run._observe()

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._settings = settings = read_settings(config)
        self._pid = os.getpid()
        self._notices = Notices()
        self._folder: Path | None = None
        self._observation: Observation | None = None
        self._store: Store | None = None
        self._controller: Controller | None = None
        self._workers: Workers | None = None
        self._worker: Worker | None = None
        self._digests: Digests = {}
        with contextlib.suppress(OSError):
            self._folder = Path(tempfile.mkdtemp(prefix="stillgreen-"))
        own = [str(each) for each in (settings.store, settings.report, self._folder) if each]
        self._today = Today(Places(str(config.rootpath), settings.ignore_paths, own), settings.ignore_env)

    def _observe(self) -> None:
        settings = self._settings
        if Run._observing or self._folder is None:
            self._go_without(
                "another run in this process uses it" if Run._observing else "there is no temporary folder"
            )
            return
        strace = shutil.which("strace") if "strace" in settings.observers and sys.platform == "linux" else None
        setup = Setup(str(self._folder), strace or "", python="children" in settings.observers)
        interfaces = sorted(settings.observers) if sys.platform == "linux" else []
        try:
            recorder = Recorder(self._today, Surroundings(setup, interfaces, settings.ignore_services))
        except Exception as error:
            self._notices.fault("the cache is off", error)
            return
        Run._observing, self._observation = True, Observation(recorder)
        if recorder.native.is_partial:
            self._notices.warn(
                f"reads by native code are seen only in the first {MAX_FOLDERS:,} folders of the project"
            )

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_cmdline_main(self, config: pytest.Config) -> Generator[None, object, object]:
        if self._observation:
            self._digests = self._observation.safely(digest_configuration, config, self._today.places) or {}
        return (yield)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_sessionstart(self, session: pytest.Session) -> Generator[None, object, object]:
        """xdist has chosen each process's role by now, and has not started its workers yet."""
        config = session.config
        if hasattr(config, "workerinput"):
            self._start_worker(config.workerinput)
        else:
            self._start_controller()
        return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_sessionfinish(self) -> Generator[None, object, object]:
        """Inside the terminal's wrapper, so that the summary comes after this."""
        try:
            return (yield)
        finally:
            if real.getpid() == self._pid:
                with self._notices.guard("the store was not brought up to date"):
                    self._finish()

    def _start_controller(self) -> None:
        config = self._config
        is_distributed = config.pluginmanager.has_plugin("dsession")
        if is_distributed and (reason := distribution.unsupported(config)):
            self._go_without(reason)
        is_readonly = config.option.cache_readonly or runs_no_test(config) or not self._observation
        store = self._open_store(readonly=is_readonly)
        if config.getoption("cacheclear", False):
            store.write(lambda index: index.clear())
        controller = self._controller = Controller(config, self._settings, store, self._notices)
        config.pluginmanager.register(controller, "stillgreen-controller")
        if is_distributed and self._observation and self._folder:
            self._stop_observing()
            briefing = {"configuration": self._digests, "environment": json.dumps(dict(os.environ))}
            self._workers = Workers(controller, store, self._notices, self._folder, briefing)
            config.pluginmanager.register(self._workers, "stillgreen-workers")
        elif self._observation:
            controller.around_hooks = self._observation.aside
            self._start_collector(store, controller, controller.bookkeeper)

    def _start_worker(self, workerinput: dict[str, Any]) -> None:
        briefing = workerinput.get(distribution.BRIEFING)
        if briefing is None:
            self._stop_observing()
            return
        self._digests = briefing["configuration"]
        self._today.variables.initial = json.loads(briefing["environment"])  # xdist has changed the worker's own.
        if self._observation and self._config.option.basetemp:
            self._observation.recorder.files.adopt(str(self._config.option.basetemp))
        worker = self._worker = Worker(Path(briefing["folder"]), workerinput["workerid"])
        self._start_collector(self._open_store(readonly=True), worker, worker)

    def _start_collector(self, store: Store, forum: Forum, receiver: Receiver) -> None:
        config, today, observation = self._config, self._today, self._observation
        if observation is None:
            return
        today.disk.hints = (store.read(lambda index: index.hints()) or {}) | today.disk.hints
        today.sources.remember(store.read(lambda index: index.source_digests()) or {})
        configuration = Configuration(config, today, self._digests)
        items = Items(observation, configuration)
        shared = SharedWork(observation)
        recording = Recording(observation, shared, items, receiver)
        selection = Selection(self._settings, self._notices, observation, configuration, items, recording, store, forum)
        for part in (shared, recording, selection):
            config.pluginmanager.register(part, f"stillgreen-{type(part).__name__.lower()}")

    def _open_store(self, *, readonly: bool) -> Store:
        # A worker would only repeat what the controller says about the store.
        warn = (lambda _: None) if self._worker else self._notices.warn
        with self._observation.paused() if self._observation else contextlib.nullcontext():
            self._store = Store(self._settings.store, warn, readonly=readonly)
        return self._store

    def _finish(self) -> None:
        fault = self._observation.recorder.fault if self._observation else None
        if fault:
            self._notices.fault("recording stopped", fault)
        self._stop_observing()
        hints, sources = self._today.disk.new_hints, self._new_source_digests()
        if self._worker:
            with contextlib.suppress(OSError):
                self._worker.finish(hints, sources, self._notices.take())
        elif self._controller and self._store:
            if self._workers:
                self._workers.receive()
            if hints or sources:
                self._store.write(lambda index: index.add_hints(hints, sources))
            self._controller.finish()
        if self._store:
            self._store.close()

    def _new_source_digests(self) -> SourceDigests:
        sources = self._today.sources.by_path.values()
        return {source.name: (source.version, source.digests) for source in sources if source.has_new_digests}

    def _go_without(self, reason: str) -> None:
        self._notices.warn(f"the cache is off, so every test runs: {reason}")
        self._stop_observing()

    def _stop_observing(self) -> None:
        if self._observation:
            self._observation.recorder.close()
            Run._observing, self._observation = False, None

    def _close(self) -> None:
        if real.getpid() == self._pid:
            self._stop_observing()
            if self._store:
                self._store.close()
            if self._folder:
                shutil.rmtree(self._folder, ignore_errors=True)
            for warning in self._notices.take() if self._controller else ():  # There was no summary to show them in.
                print(f"stillgreen: warning: {warning}", file=sys.stderr)
