"""Executes one job in its folder, and judges what it gave."""

import os
import shlex
import shutil
import signal
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..inputs.model import Fact, Kind, changed_meanwhile, unseen
from ..inputs.real import SEP, real
from ..inputs.today import Today
from ..store.actions import Outcome
from ..store.blobs import digest_of_file, entries_of, remove_tree
from . import expected, process
from .evidence import Evidence
from .jobs import Job, placeholders
from .tracing import Doings, Tracer
from .workspace import Workspace

_ITEM_ONLY = frozenset({"item", "name", "stem", "date", "root"})


@dataclass(frozen=True)
class Watch:
    """How inputs are found. A run without the cache has none."""

    today: Today
    evidence: Evidence
    tracer: Tracer
    trusted_services: Sequence[str]


class Execution:
    """The outputs of the jobs that it needs must be in place."""

    def __init__(self, job: Job, workspace: Workspace, watch: Watch | None, *, updates: bool) -> None:
        self._job, self._watch, self._updates = job, watch, updates
        self._folder, self._locate = workspace.folder(job), workspace.locate
        self._cwd = job.path(job.stage.cwd, self._locate)
        self._arguments = job.arguments(self._locate)
        self.facts: list[Fact] = []
        self.others_read: list[Job] = []  # earlier jobs whose outputs it was seen to use
        self.updated: list[str] = []

    def run(self) -> Outcome:
        job, folder, watch = self._job, self._folder, self._watch
        process.end_orphan(folder)
        remove_tree(folder)
        for name in ("out", "tmp"):
            (folder / name).mkdir(parents=True)
        for name in ("stdout", "stderr"):
            (folder / name).touch()
        variables = {"TMPDIR": str(folder / "tmp"), **job.variables(self._locate)}
        program = self._program(variables.get("PATH", ""))
        traced = watch.tracer.wrap(self._arguments, program, self._cwd, folder / "trace") if watch and program else None
        texts = (text for each in job.siblings for text in (each.stdout, each.stderr, *each.files.values()))
        wanted = {job.path(text, self._locate) for text in texts if _ITEM_ONLY.issuperset(placeholders(text))}
        before = watch.evidence.declared(job, self._locate, wanted, is_traced=bool(traced)) if watch else []
        since, start = real.time_ns(), time.perf_counter()
        code, problem = self._start(traced or self._arguments, program, variables)
        seconds = time.perf_counter() - start
        if watch:
            self._gather(watch, before, since, is_traced=bool(traced))
            self.facts += [unseen("it timed out")] if code is None else []
        problem = problem or "\n".join(self._compare())
        if watch:
            self.facts += (fact for _, path, _ in self._expectations() for fact in self._content(watch, str(path)))
        remove_tree(folder / "tmp")
        (folder / "trace").unlink(missing_ok=True)
        logs = (digest_of_file(folder / name) for name in ("stdout", "stderr"))
        return Outcome(
            problem and self._explained(problem), code or 0, seconds, next(logs), next(logs), entries_of(folder / "out")
        )

    def _program(self, search_path: str) -> str:
        name = self._arguments[0]
        folders = [""] if "/" in name else search_path.split(os.pathsep)
        return next(filter(None, (shutil.which(os.path.join(self._cwd, folder, name)) for folder in folders)), "")

    def _start(self, arguments: list[str], program: str, variables: dict[str, str]) -> tuple[int | None, str]:
        stage, name = self._job.stage, self._arguments[0]
        if not os.path.isdir(self._cwd):
            return 0, f"its working folder {self._cwd} does not exist"
        if not program:
            is_there = "/" in name and os.path.exists(os.path.join(self._cwd, name))
            return 0, f"{name} is not {'executable' if is_there else 'there' if '/' in name else 'on PATH'}"
        try:
            stdin = stage.stdin and self._job.path(stage.stdin, self._locate)
            code = process.run(arguments, self._cwd, variables, stdin, self._folder, stage.timeout)
        except OSError as error:
            return 0, f"it cannot start: {error}{_about_the_first_line(program)}"
        if code is None:
            return None, f"it timed out after {stage.timeout:g} s"
        ending = f"was killed by {signal.strsignal(-code)}" if code < 0 else f"exited with {code}"
        return code, "" if code in stage.exit else f"it {ending}, where {' or '.join(map(str, stage.exit))} is expected"

    def _gather(self, watch: Watch, before: list[Fact], since: int, *, is_traced: bool) -> None:
        job, log = self._job, self._folder / "trace"
        doings = Doings(log, self._cwd, watch.trusted_services) if is_traced and log.exists() else None
        self.facts = before
        # A new file in a folder is the command's own doing, or else no input of this run.
        for fact in before:
            if fact.kind in (Kind.FILE, Kind.NORMALISED, Kind.TOOL) and watch.today.afresh(*fact[:3]) != fact.digest:
                self.facts = [*self.facts, changed_meanwhile(fact.name)]
        if doings:
            self.facts += watch.evidence.observed(job, self._locate, doings, since)
            slot = str(self._folder.parent) + SEP
            folders = {path[len(slot) :].partition(SEP)[0] for path in doings.used if path.startswith(slot)}
            self.others_read = [
                each for each in job.ancestors()[:-1] if Path(self._locate(each, "")).parent.name in folders
            ]
        else:
            self.facts.append(watch.today.fact(Kind.UNTRACED))

    def _content(self, watch: Watch, path: str) -> list[Fact]:
        return (
            []
            if watch.today.places.is_ignored(path)
            else watch.today.spelt(Kind.FILE, path, watch.today.disk.content(path))
        )

    def _expectations(self) -> Iterator[tuple[Path, Path, str]]:
        """What was written, the file with what is expected, and what to call the first."""
        job, stage, locate = self._job, self._job.stage, self._locate
        for log, text in (("stdout", stage.stdout), ("stderr", stage.stderr)):
            if text:
                yield self._folder / log, Path(job.path(text, locate)), f"its {log}"
        for output, text in stage.files.items():
            name = job.words(output, locate)[0]
            yield self._folder / "out" / name, Path(job.path(text, locate)), f"its output {name}"

    def _compare(self) -> Iterator[str]:
        job = self._job
        places = {self._locate(each, ""): f"{{{each.stage.name}}}" for each in job.ancestors()}
        places |= {self._locate(job, ""): "{out}", str(self._folder / "tmp"): "{tmp}"}
        places |= dict.fromkeys({job.root, os.path.realpath(job.root)} - {SEP}, "{root}")
        for actual, wanted, what in self._expectations():
            name = os.path.relpath(wanted, job.root)
            if not actual.is_file():
                yield f"{what} is missing"
            elif found := expected.difference(actual, wanted, name, places):
                if self._updates and job.known_failure is None:
                    expected.update(actual, wanted, places)
                    self.updated.append(str(wanted))
                else:
                    yield f"{what} is not as expected\n{found}"

    def _explained(self, problem: str) -> str:
        lines = [problem, f"command: {shlex.join(self._arguments)}", f"in: {self._cwd}"]
        for log in ("stdout", "stderr"):
            text = expected.tail(self._folder / log)
            lines += [f"--- {log} ---", text] if text and not problem.startswith(f"its {log}") else []
        return "\n".join(lines)


def _about_the_first_line(program: str) -> str:
    with open(program, "rb") as file:
        line = file.readline(300)
    if line.startswith(b"#!"):
        return "; its #! line ends in CRLF" if line.endswith(b"\r\n") else "; check the program in its #! line"
    return "" if line.startswith(b"\x7fELF") else "; a script must start with a #! line"
