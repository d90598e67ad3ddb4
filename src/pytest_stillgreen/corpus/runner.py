"""Settles jobs: each once in a run, from the store where its inputs allow, and after all that it needs."""

import dataclasses
import json
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

from ..inputs.disk import signature
from ..inputs.model import ABSENT, PENDING, Fact, Kind, digest_of, unseen
from ..store.actions import Outcome
from ..store.blobs import FILE, Blobs, Missing, remove_tree, walk
from .execution import Execution, Watch
from .jobs import Job
from .memory import Memory
from .observed.evidence import FOLDER
from .workspace import Workspace

# In place of the digest of outputs. A known failure can be stored, so that what needs it can be cached as skipped.
_KNOWN_FAILURE, _FAILURE = "known failure", "failure"


@dataclasses.dataclass
class State:
    """What became of a job in this run."""

    outcome: Outcome | None  # None if it could not start
    blocker: str = ""  # then, the node id of the job that failed
    is_excused: bool = False  # that is a known failure
    was_executed: bool = False
    in_place: str = ""  # the signature of its output folder, once that is filled
    deviation: str = ""  # how it differs from what is stored for the same inputs
    updated: list[str] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Cache:
    watch: Watch
    memory: Memory
    blobs: Blobs
    may_write: bool
    is_due: Callable[[Job], bool]  # Whether it must execute whatever is stored. Known before the plan.
    is_doubted: Callable[[Job], bool]  # The same, for reasons that the plan gives.
    warn: Callable[[str], None]
    fetch: Callable[[Path, Sequence[str]], None] | None  # Brings blobs from the remote into a folder.


class Runner:
    def __init__(self, work: Path, run: str, cache: Cache | None, *, updates: bool, is_alone: bool) -> None:
        self._work, self._run = work, run
        self._cache, self._updates, self._is_alone = cache, updates, is_alone
        self.jobs: dict[str, Job] = {}
        self._settled: set[Job] = set()
        self._forecasts: dict[Job, dict[str, str]] = {}
        if cache:
            digesters, evidence = cache.watch.today.digesters, cache.watch.evidence
            digesters[Kind.NORMALISED] = evidence.normalised
            digesters[Kind.COLUMN] = evidence.columns.digest
            digesters[Kind.UPSTREAM] = self._forecast
            digesters[Kind.STAGE] = self._aspect

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace(self._work, self._run)

    def close(self) -> None:
        if "workspace" in vars(self):
            self.workspace.close()

    def settle(self, job: Job) -> State:
        for each in job.ancestors(self._settled.__contains__):
            if each not in self._settled:
                with self.workspace.turn(each):
                    if self._state(each) is None:
                        _ = self._block(each) or self._reuse(each) or self._execute(each)
                self._settled.add(each)
        return self._known_state(job)

    def settle_again(self, job: Job) -> State:
        """For the job of a test, which may have changed its inputs. Those that it needs are settled."""
        with self.workspace.turn(job):
            return self._reuse(job) or self._execute(job)

    def can_reuse(self, job: Job) -> bool:
        """Settles what it needs, but executes nothing for the job itself."""
        for need in job.needs:
            self.settle(need)
        with self.workspace.turn(job):
            state = self._state(job) or self._block(job) or self._reuse(job)
        return state is not None and not state.was_executed and (state.outcome is not None or state.is_excused)

    def facts(self, job: Job) -> list[Fact]:
        rows = json.loads((self.workspace.folder(job) / "facts.json").read_bytes())
        return list(map(Fact.from_json, rows))

    def restore(self, job: Job) -> State:
        """Puts the outputs and logs of a settled job in place. A blob that is gone or damaged is a miss."""
        with self.workspace.turn(job):
            state = self._known_state(job)
            if state.outcome is None or state.in_place:
                return state
            for blobs in self._sources(state.outcome):
                try:
                    self._fill(job, state.outcome, blobs)
                except Missing:
                    continue
                state.in_place = self._signature(job)
                return self._note(job, state)
            return self._execute(job)

    def export(self, job: Job, target: Path) -> None:
        if self.restore(job).outcome is not None:
            folder = self.workspace.folder(job)
            target.mkdir(parents=True, exist_ok=True)
            remove_tree(target / "out")
            shutil.copytree(folder / "out", target / "out", symlinks=True, copy_function=_copy_if_regular)
            for log in ("stdout", "stderr"):
                shutil.copyfile(folder / log, target / log)

    def _aspect(self, name: str, aspect: str) -> str:
        if aspect == FOLDER:  # Before anything has run, the slot that a run usually gets.
            return digest_of(str(self.workspace.slot if "workspace" in vars(self) else self._work / "0"))
        return (
            self._cache.watch.evidence.aspect(self.jobs[name], aspect) if self._cache and name in self.jobs else ABSENT
        )

    def _forecast(self, name: str, part: str) -> str:
        """The digest that a job's output will have, as far as can be told before anything runs."""
        job, cache = self.jobs.get(name), self._cache
        if job is None or cache is None:
            return ABSENT
        for each in job.ancestors(self._forecasts.__contains__) if job not in self._forecasts else ():
            needs = {self._forecasts[need][""] for need in each.needs}
            self._forecasts[each] = dict.fromkeys(_PARTS, _KNOWN_FAILURE if _KNOWN_FAILURE in needs else PENDING)
            is_open = needs.isdisjoint((PENDING, _KNOWN_FAILURE)) and not cache.is_due(each)
            if is_open and (found := cache.memory.recall(each.name, cache.watch.today.digest, is_same_moment=True)):
                self._forecasts[each] = {key: _digest(each, State(found[1]), key) for key in _PARTS}
        return self._forecasts[job][part]

    def _block(self, job: Job) -> State | None:
        failed = [(need, state) for need in job.needs if _has_failed(state := self._known_state(need))]
        if not failed:
            return None
        need, state = max(failed, key=lambda pair: _digest(pair[0], pair[1], "") == _FAILURE)
        facts = [Fact(Kind.UPSTREAM, need.name, "", _digest(need, state, ""))]
        facts += [self._cache.watch.today.fact(Kind.STAGE, job.name, "inputs or needs")] if self._cache else []
        return self._note(job, State(None, state.blocker or need.name, facts[0].digest == _KNOWN_FAILURE), facts)

    def _reuse(self, job: Job) -> State | None:
        cache = self._cache
        found = self._recall(job) if cache and not cache.is_due(job) and not cache.is_doubted(job) else None
        if cache is None or found is None:
            return None
        return self._note(job, State(found[1]), cache.memory.use(job.name, found[0][0]))

    def _recall(self, job: Job) -> tuple[list[int], Outcome] | None:
        cache = self._cache
        assert cache is not None

        def digest(kind: Kind, name: str, detail: str) -> str:
            if kind is not Kind.UPSTREAM:
                return cache.watch.today.afresh(kind, name, detail)
            state = self._state(self.jobs[name]) if name in self.jobs else None
            return _digest(self.jobs[name], state, detail) if state else ABSENT

        return cache.memory.recall(job.name, digest)

    def _execute(self, job: Job) -> State:
        cache, earlier = self._cache, job.ancestors()[:-1]
        states = {each: self.restore(each) for each in earlier}
        if blocked := self._block(job):  # One of them had to execute again, and has failed.
            return blocked
        stored = self._recall(job) if cache else None
        narrowed = cache.watch.evidence.columns.narrowed(job, self.facts) if cache else {}
        execution = Execution(job, self.workspace, cache.watch if cache else None, narrowed, updates=self._updates)
        outcome = execution.run()
        used = [(each, "") for each in (*job.needs, *execution.others_read) if each.item not in narrowed]
        facts = execution.facts + [
            Fact(Kind.UPSTREAM, each.name, part, _digest(each, states[each], part))
            for each, part in (*used, *job.logs_used())
        ]
        if cache:
            columns = cache.watch.evidence.columns
            facts += columns.own(job) + columns.in_place_of_outputs(job, narrowed, self.facts, self.workspace.locate)
        for each in earlier:
            if self._signature(each) != states[each].in_place:  # The next job must find them as they were.
                with self.workspace.turn(each):
                    self._note(each, dataclasses.replace(states[each], in_place=""))
                facts += [] if self._is_alone else [unseen(f"the outputs of {each.label} changed while it ran")]
        is_kept = self._keep(job, outcome)
        if outcome.problem and job.known_failure is None:
            self.workspace.keep()
        state = State(outcome, was_executed=True, in_place=self._signature(job), updated=execution.updated)
        if cache:
            state.deviation = _deviation(stored[1], outcome) if stored and not job.must_run else ""
            is_good = not outcome.problem or job.known_failure is not None
            is_whole = is_kept and all(fact.kind is not Kind.UNSEEN for fact in facts)
            cache.memory.replace(
                job.name, stored[0] if stored else [], facts, outcome if is_good and is_whole else None
            )
        return self._note(job, state, facts)

    def _keep(self, job: Job, outcome: Outcome) -> bool:
        """Returns whether the store has the blobs. Without it they serve this run alone."""
        folder, cache = self.workspace.folder(job), self._cache
        if outcome.problem and job.known_failure is None:
            return False
        files = [(folder / "stdout", outcome.stdout), (folder / "stderr", outcome.stderr)]
        files += ((folder / "out" / each.path, each.content) for each in outcome.outputs if each.kind == FILE)
        blobs = self._writable_blobs()
        try:
            for path, digest in files:
                blobs.put(path, digest)
        except OSError as error:
            if cache:
                cache.warn(f"outputs are not saved in {blobs.folder}: {error.strerror}")
            return False
        return True

    def _fill(self, job: Job, outcome: Outcome, blobs: Blobs) -> None:
        folder = self.workspace.folder(job)
        blobs.restore(outcome.outputs, folder / "out")
        blobs.get(outcome.stdout, folder / "stdout")
        blobs.get(outcome.stderr, folder / "stderr")

    def _sources(self, outcome: Outcome) -> Iterator[Blobs]:
        cache, own = self._cache, self._writable_blobs()
        yield from [cache.blobs, own] if cache and not cache.may_write else [own]
        if cache and cache.fetch:
            cache.fetch(own.folder, sorted(each for each in outcome.blobs() if not own.is_intact(each)))
            yield own

    def _writable_blobs(self) -> Blobs:
        return self._cache.blobs if self._cache and self._cache.may_write else Blobs(self.workspace.slot / "blobs")

    def _signature(self, job: Job) -> str:
        found = walk(self.workspace.folder(job) / "out")
        kept = ((path, status) for path, status in found if "__pycache__" not in path.split("/"))
        return digest_of(
            [(path, status.st_mode, stat.S_ISDIR(status.st_mode) or signature(status)) for path, status in kept]
        )

    def _state(self, job: Job) -> State | None:
        try:
            outcome, *rest = json.loads((self.workspace.folder(job) / "state.json").read_bytes())
        except FileNotFoundError:
            return None
        return State(outcome and Outcome.from_json(outcome), *rest)

    def _known_state(self, job: Job) -> State:
        state = self._state(job)
        if state is None:  # Another worker is executing it again.
            with self.workspace.turn(job):
                state = self._state(job) or self._execute(job)
        return state

    def _note(self, job: Job, state: State, facts: Iterable[Fact] | None = None) -> State:
        folder = self.workspace.folder(job)
        folder.mkdir(exist_ok=True)
        if facts is not None:
            (folder / "facts.json").write_text(json.dumps(list(dict.fromkeys(facts))))
        (folder / "state.draft").write_text(json.dumps(list(vars(state).values())))
        (folder / "state.draft").replace(folder / "state.json")
        return state


_PARTS = ("", "stdout", "stderr")


def _copy_if_regular(source: str, target: str) -> None:
    if Path(source).is_file():
        shutil.copy2(source, target)


def _has_failed(state: State) -> bool:
    return state.outcome is None or bool(state.outcome.problem)


def _digest(job: Job, state: State, part: str) -> str:
    if state.outcome and not state.outcome.problem:
        return state.outcome.digest(part)
    return _KNOWN_FAILURE if (job.known_failure is not None if state.outcome else state.is_excused) else _FAILURE


def _deviation(before: Outcome, now: Outcome) -> str:
    """A failure is reported by itself, and stderr often holds times."""
    differing = sorted({each.path for each in set(before.outputs) ^ set(now.outputs)})
    differing += ["stdout"] * (before.stdout != now.stdout)
    more = f" and {len(differing) - 3} more" if len(differing) > 3 else ""
    return "" if before.problem or now.problem else ", ".join(differing[:3]) + more
