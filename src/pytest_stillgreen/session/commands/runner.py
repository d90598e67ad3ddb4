"""The runner of commands in one pytest process, with the cache or without."""

import contextlib
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

import pytest

from ...corpus.execution import Watch
from ...corpus.jobs import Job
from ...corpus.memory import Memory
from ...corpus.normalisers import Normaliser, built_in
from ...corpus.observed.evidence import Evidence
from ...corpus.observed.tracing import Tracer
from ...corpus.runner import Cache, Runner
from ...corpus.sql.columns import ColumnInputs
from ...corpus.workspace import work_folder
from ...decide.planner import force_pattern
from ...inputs.model import Fact
from ...store.access import Store
from ...store.blobs import Blobs
from ..invocation import runs_no_test
from ..link import LINK, Link
from ..settings import store_of

_COMMANDS = pytest.StashKey["Commands"]()


class Commands:
    @classmethod
    def of(cls, config: pytest.Config) -> "Commands":
        if _COMMANDS not in config.stash:
            config.stash[_COMMANDS] = cls(config)
        return config.stash[_COMMANDS]

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self.link = link = config.stash.get(LINK, None)
        self._normalisers: dict[str, Normaliser] = {}
        self._forced = [force_pattern(pattern) for pattern in config.option.cache_force]
        self.owners: dict[Job, str] = {}  # the test that runs a job which is no item itself
        with self.unobserved():
            self._cache = self._make_cache(link) if link else None
        is_alone = not hasattr(config, "workerinput")
        run = getattr(config, "workerinput", {}).get("testrunuid") or uuid.uuid4().hex
        with self.unobserved():
            work = work_folder(store_of(config))
        if link:
            link.observation.recorder.today.places.add_own(str(work))
        self.runner = Runner(work, run, self._cache, updates=config.option.corpus_update, is_alone=is_alone)
        config.add_cleanup(self.runner.close)
        self.manifests: dict[str, Path] = {}  # by node id
        self.of_tests: list[Job] = []

    @property
    def columns(self) -> ColumnInputs:
        """Only with the cache on."""
        assert self._cache is not None
        return self._cache.watch.evidence.columns

    def normaliser(self, name: str) -> Normaliser:
        if name not in self._normalisers:
            self._normalisers[name] = self._config.hook.pytest_stillgreen_normaliser(name=name) or built_in(name)
        return self._normalisers[name]

    @contextlib.contextmanager
    def unobserved(self) -> Iterator[None]:
        with self.link.observation.apart() if self.link else contextlib.nullcontext():
            yield

    def depend_on(self, facts: Iterable[Fact]) -> None:
        """They become inputs of whatever is under way."""
        if self.link:
            self.link.observation.safely(self.link.observation.recorder.give, facts)

    def _make_cache(self, link: Link) -> Cache:
        option, today = self._config.option, link.observation.recorder.today
        # The run's own connection says what is wrong with the store.
        store = Store(link.settings.index, lambda _: None, readonly=option.cache_readonly or runs_no_test(option))
        self._config.add_cleanup(store.close)
        tracer = Tracer(is_allowed="strace" in link.settings.observers)
        observes_python = "children" in link.settings.observers
        evidence, services = Evidence(today, self.normaliser), link.settings.ignore_services
        watch = Watch(today, evidence, tracer, services, observes_python, link.observation.spend)
        blobs = Blobs(link.settings.store / "blobs")
        fetch = link.sharing.fetch if link.sharing else None
        return Cache(
            watch, Memory(store), blobs, store.can_write, self._is_due, self._is_doubted, link.notices.warn, fetch
        )

    def _is_due(self, job: Job) -> bool:
        name = self.owners.get(job, job.name)
        return bool(job.must_run) or any(pattern.search(name) for pattern in self._forced)

    def _is_doubted(self, job: Job) -> bool:
        option = self._config.option
        verdict = self.link.running(self.owners.get(job, job.name)) if self.link else None
        is_checked = verdict is not None and (verdict.is_hit or verdict.trouble is not None)
        return is_checked or option.cache_validate or getattr(option, "cacheclear", False)
