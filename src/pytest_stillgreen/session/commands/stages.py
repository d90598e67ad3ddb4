"""A corpus as pytest's collectors and items."""

import os
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import pytest

from ...corpus.dates import shifted, span_of, start_of
from ...corpus.jobs import Job, placeholders
from ...corpus.judging.baseline import baseline_of
from ...corpus.layout import Layout, spelt
from ...corpus.manifest import Manifest, read_manifest
from ...corpus.tables import Mistake
from ...inputs.model import Kind
from .runner import Commands

_STAGES = pytest.StashKey["Stages"]()


class StageFailed(Exception):
    pass


class CorpusFile(pytest.File):
    is_corpus = True
    is_dated = False

    def collect(self) -> Iterator[pytest.Item | pytest.Collector]:
        commands = Commands.of(self.config)
        try:
            with commands.unobserved():
                manifest = read_manifest(self.path)
                layout = Layout(manifest, self.nodeid, dict(os.environ)) if manifest else None
            if layout is None:
                return
            if commands.manifests.setdefault(self.nodeid, self.path) != self.path:
                raise Mistake(f"{commands.manifests[self.nodeid]} has the same node id; choose a --rootdir above both")
            self._check_normalisers(layout.manifest, commands)
        except (Mistake, OSError) as mistake:
            raise self.CollectError(f"{self.nodeid}: {mistake}") from None
        if _STAGES not in self.config.stash:
            self.config.stash[_STAGES] = Stages(commands)
            self.config.pluginmanager.register(self.config.stash[_STAGES], "stillgreen-stages")
        commands.runner.jobs.update((job.name, job) for job in layout.jobs)
        self.is_dated = bool(layout.period)
        self._note_inputs(layout, commands)
        by_item: dict[str, CorpusItem] = {}
        for job in layout.jobs:
            if not job.item:
                yield StageItem.from_parent(self, name=job.variant, job=job)
            elif self._is_asked_for_with_brackets(job):
                if self._is_in_range(job, layout.period):
                    yield StageItem.from_parent(self, name=job.label, job=job)
            elif job.item in by_item:
                by_item[job.item].jobs.append(job)
            elif self._is_in_range(job, layout.period):
                by_item[job.item] = CorpusItem.from_parent(self, name=spelt(job.item), jobs=[job])
                yield by_item[job.item]

    def _is_asked_for_with_brackets(self, job: Job) -> bool:
        """pytest takes all of an argument from its first `[` on for one name, so the item must have that name."""
        if "[" not in job.item:
            return False
        return any(each.endswith(f"::{job.label}") for each in self.config.args)

    def _check_normalisers(self, manifest: Manifest, commands: Commands) -> None:
        for stage in manifest.stages.values():
            for name in stage.normalise.values():
                try:
                    commands.normaliser(name)
                except Mistake as mistake:
                    raise Mistake(f"corpus.stages.{stage.name}.normalise: {mistake}") from None

    def _note_inputs(self, layout: Layout, commands: Commands) -> None:
        if commands.link is None:
            return
        today, root = commands.link.observation.recorder.today, str(self.path.parent)
        with commands.unobserved():
            facts = [today.fact(Kind.MATCHES, today.places.portable(root), pattern) for pattern in layout.globs]
            facts.append(today.fact(Kind.FILE, today.places.portable(str(baseline_of(self.path)))))
            facts += commands.columns.add(root, layout.lineage) if layout.lineage else []
            patterns = {each for stage in layout.manifest.stages.values() for each in stage.inputs}
            for pattern in sorted(each for each in patterns if not placeholders(each)):
                if not today.disk.matches(root, pattern):
                    commands.link.notices.warn(f"{self.nodeid}: the input {pattern} matches no file in {root}")
        commands.depend_on(facts)

    def _is_in_range(self, job: Job, period: str) -> bool:
        if job.date is None:
            return True
        since, until = span_of(self.config.option.corpus_since, self.config.option.corpus_until)
        return since < shifted(start := start_of(job.date, period), period, 1) and start < until


class CorpusItem(pytest.Collector):
    def __init__(self, *, jobs: list[Job], **given: Any) -> None:
        super().__init__(**given)
        self.jobs = jobs

    def collect(self) -> Iterator[pytest.Item]:
        return (StageItem.from_parent(self, name=job.variant, job=job) for job in self.jobs)


class StageItem(pytest.Item):
    has_own_inputs = True  # Not the whole manifest, but its own part of it.

    def __init__(self, *, job: Job, **given: Any) -> None:
        super().__init__(**given)
        self.job = job
        self.must_run = job.must_run or ("its outputs are asked for" if self.config.option.corpus_outputs else "")
        self.notes: dict[str, object] = {}
        if job.skip:
            self.add_marker(pytest.mark.skip(reason=job.skip))
        elif job.known_failure is not None:
            self.add_marker(pytest.mark.xfail(reason=job.known_failure, strict=True, raises=StageFailed))

    @property
    def follows(self) -> list[str]:
        """Its needs, less the stages for the whole corpus: each shard brings those up for itself."""
        return [need.name for need in self.job.needs if need.item and self.job.item]

    def runtest(self) -> None:
        commands, job, config = Commands.of(self.config), self.job, self.config
        with commands.unobserved():
            state = commands.runner.settle(job)
            if config.option.corpus_outputs:
                commands.runner.export(job, self._export_folder())
            facts = commands.runner.facts(job)
        commands.depend_on(facts)
        self.notes = {"deviation": state.deviation, "updated": state.updated}
        self.notes["problem"] = state.outcome.problem if state.outcome else None
        if state.outcome is not None:
            if state.outcome.problem:
                raise StageFailed(state.outcome.problem)
            return
        blocker = commands.runner.jobs[state.blocker]
        reason = f"needs {blocker.label}, which {'is known to fail' if state.is_excused else 'failed'}"
        if state.is_excused or config.stash[_STAGES].is_selected(self.session, blocker):
            pytest.skip(reason)
        with commands.unobserved():  # No other item would turn the run red.
            failure = commands.runner.settle(blocker).outcome
        pytest.fail(f"{reason}: {failure and failure.problem}", pytrace=False)

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        return str(excinfo.value) if excinfo.errisinstance(StageFailed) else super().repr_failure(excinfo, style)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, " of ".join(filter(None, (self.job.variant, spelt(self.job.item))))

    def _export_folder(self) -> Path:
        parts = [part.replace("..", "__") for part in self.nodeid.replace("::", "/").split("/")]
        return Path(self.config.invocation_params.dir, self.config.option.corpus_outputs, *filter(None, parts))


class Stages:
    def __init__(self, commands: Commands) -> None:
        self._commands = commands
        self._selected: set[Job] | None = None

    def is_selected(self, session: pytest.Session, job: Job) -> bool:
        if self._selected is None:
            self._selected = {each.job for each in session.items if isinstance(each, StageItem)}
        return job in self._selected

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item: pytest.Item, nextitem: pytest.Item | None) -> bool | None:
        """A stage that only waited for others is cached if they gave what they gave before."""
        commands, link = self._commands, self._commands.link
        verdict = link and link.running(item.nodeid)
        if not (link and verdict and verdict.waiting and isinstance(item, StageItem) and link.observation.is_sound):
            return None
        # The item before it has left its collectors set up. Without a report, a failing teardown would be lost.
        # The first finalizer of each is its own `teardown`.
        setup, needed = item.session._setupstate, nextitem.listchain() if nextitem else []
        if any(len(each) > 1 for node, (each, _) in setup.stack.items() if node not in needed):
            return None
        with link.notices.guard("a stage was not looked up"), commands.unobserved():
            if commands.runner.can_reuse(item.job):
                setup.teardown_exact(nextitem)
                link.cached_after_all(item.nodeid)
                return True
        return None

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        report = yield
        if isinstance(item, StageItem) and (report.when == "call" or report.skipped):
            vars(report)["stillgreen_stage"] = item.notes
            if report.skipped and isinstance(report.longrepr, tuple):
                report.longrepr = (str(item.path), 1, report.longrepr[2])
        return report
