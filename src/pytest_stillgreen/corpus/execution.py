"""Executes one job in its folder, and judges what it gave."""

import os
import re
import shlex
import signal
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..expiry import deadline
from ..inputs.current import CurrentDigests
from ..inputs.masks import SHORTEST_SECRET
from ..inputs.model import Fact, Kind, changed_meanwhile, expiring, unseen
from ..inputs.places import Matcher
from ..inputs.real import SEP, has_a_folder, now, real
from ..inputs.tools import executable
from ..store.actions import Outcome
from ..store.blobs import FILE, LINK, Entry, digest_of_file, entries_of, remove_tree, walk
from . import process, shell
from .jobs import Job, placeholders
from .judging import causes, expected
from .observed import python_logs
from .observed.command_line import CommandLine
from .observed.doings import Doings
from .observed.evidence import FOLDER, Evidence
from .observed.tracing import Tracer, read_trace
from .workspace import Workspace

_HINT = "\nIf the output is right, --corpus-update accepts it."
_TEMPORARY = ("TMPDIR", "TEMP", "TMP") if os.name == "nt" else ("TMPDIR",)
_ITEM_ONLY = frozenset({"item", "name", "stem", "date", "root"})


@dataclass(frozen=True)
class Watch:
    """How inputs are found. A run without the cache has none."""

    today: CurrentDigests
    evidence: Evidence
    tracer: Tracer
    trusted_services: Sequence[str]
    observes_python: bool  # where strace cannot be used
    spend: Callable[[float], None]  # counts seconds against the cache


class Execution:
    """The outputs of the jobs that it needs must be in place."""

    def __init__(
        self, job: Job, workspace: Workspace, watch: Watch | None, left_out: Collection[str], *, updates: bool
    ) -> None:
        """`left_out` has the needed items whose files do not count unless the command reads them."""
        self._job, self._watch, self._updates, self._left_out = job, watch, updates, left_out
        self._folder, self._locate = workspace.folder(job), workspace.locate
        self._cwd = job.path(job.stage.cwd, self._locate)
        self._marked = job.marked_arguments(self._locate)
        self._arguments = shell.command(self._marked)
        self.facts: list[Fact] = []
        self.others_read: list[Job] = []  # earlier jobs whose outputs it was seen to use
        self.updated: list[str] = []

    def run(self) -> Outcome:
        job, folder, watch = self._job, self._folder, self._watch
        code, problem, seconds, was_traced = self._attempt(may_trace=True)
        if problem and was_traced and "ptrace" in expected.tail(folder / "stderr"):  # Sanitizers refuse strace.
            code, problem, seconds, _ = self._attempt(may_trace=False)
        has_ended_badly = bool(problem) and code is not None
        problem = problem or "\n".join(self._compare())
        is_told = has_ended_badly or (problem and code is not None and job.stage.error_pattern)
        if is_told and (error := causes.first_error(folder, job.stage.error_pattern)):
            problem += f"\n{causes.ERROR}{error}"
        if watch:
            self.facts += (fact for _, path, _ in self._expectations() for fact in self._content(watch, str(path)))
        remove_tree(folder / "tmp")
        remove_tree(folder / "python")
        (folder / "trace").unlink(missing_ok=True)
        outputs, logs = entries_of(folder / "out"), [digest_of_file(folder / name) for name in ("stdout", "stderr")]
        if watch and len(outputs) < sum(1 for _ in walk(folder / "out")):
            self.facts.append(unseen("its outputs hold a pipe or a socket"))
        if watch and _names_its_folder(folder, outputs):
            self.facts.append(Fact(Kind.STAGE, job.name, FOLDER, watch.today.afresh(Kind.STAGE, job.name, FOLDER)))
        return Outcome(problem and self._explained(problem), code or 0, seconds, logs[0], logs[1], outputs)

    def _attempt(self, *, may_trace: bool) -> tuple[int | None, str, float, bool]:
        job, folder, watch = self._job, self._folder, self._watch
        process.end_orphan(folder)
        remove_tree(folder)
        for name in ("out", "tmp"):
            (folder / name).mkdir(parents=True)
        for name in ("stdout", "stderr"):
            (folder / name).touch()
        variables = {**dict.fromkeys(_TEMPORARY, str(folder / "tmp")), **job.variables(self._locate)}
        program, traced = self._program(variables.get("PATH", "")), None
        if watch and program and may_trace:
            traced = watch.tracer.wrap(self._arguments, program, self._cwd, folder / "trace")
        texts = (text for each in job.siblings for text in (each.stdout, each.stderr, *each.files.values()))
        wanted = {job.path(text, self._locate) for text in texts if _ITEM_ONLY.issuperset(placeholders(text))}
        items = [job.item, *(each for each in job.needed_items if each not in self._left_out)]
        self.facts = watch.evidence.declared(job, items, self._locate, wanted, is_traced=bool(traced)) if watch else []
        self.facts += [expiring(job.stage.expires, deadline(job.stage.expires, now()))] if job.stage.expires else []
        arguments, named = traced or self._arguments, []
        if watch and not traced:
            line = CommandLine(self._marked, self._cwd)
            named = watch.evidence.named(job, line)
            if watch.observes_python:
                launcher = python_logs.prepare(folder / "python")
                arguments = shell.command(line.with_launcher(launcher, variables.get("PATH", "")))
        since, start = real.time_ns(), time.perf_counter()
        code, problem = self._start(arguments, program, variables)
        seconds = time.perf_counter() - start
        if watch:
            self._gather(watch, since, named, is_traced=bool(traced))
            watch.spend(time.perf_counter() - start - seconds)
            self.facts += [unseen(problem)] if code is None else []
        return code, problem, seconds, bool(traced)

    def _program(self, search_path: str) -> str:
        name = self._arguments[0]
        folders = [""] if has_a_folder(name) else search_path.split(os.pathsep)
        return next(filter(None, (executable(os.path.join(self._cwd, folder, name)) for folder in folders)), "")

    def _start(self, arguments: list[str], program: str, variables: dict[str, str]) -> tuple[int | None, str]:
        stage, name = self._job.stage, self._arguments[0]
        if not os.path.isdir(self._cwd):
            return 0, f"its working folder {self._cwd} does not exist"
        if not program:
            is_there = has_a_folder(name) and os.path.exists(os.path.join(self._cwd, name))
            return 0, f"{name} is not {'executable' if is_there else 'there' if has_a_folder(name) else 'on PATH'}"
        if os.name == "nt" and arguments[0] == name:  # Windows would look in pytest's folder and PATH, for an .exe.
            arguments = [program, *arguments[1:]]
        try:
            stdin = stage.stdin and self._job.path(stage.stdin, self._locate)
            code = process.run(arguments, self._cwd, variables, stdin, self._folder, stage)
        except OSError as error:
            return 0, f"it cannot start: {error}{_about_the_first_line(program)}"
        except process.OverTheLimit as limit:
            return None, str(limit)
        ending = f"was killed by {signal.strsignal(-code)}" if code < 0 else f"exited with {code}"
        return code, "" if code in stage.exit else f"it {ending}, where {' or '.join(map(str, stage.exit))} is expected"

    def _gather(self, watch: Watch, since: int, named: list[Fact], *, is_traced: bool) -> None:
        job, log, slot = self._job, self._folder / "trace", str(self._folder.parent)
        doings = Doings(slot, watch.trusted_services)
        if is_traced and log.exists():
            read_trace(log, self._cwd, doings)
        else:
            self.facts.append(watch.today.fact(Kind.UNTRACED))
            if (self._folder / "python").exists():
                python_logs.read(self._folder / "python", doings)
        # An argument may name an output or a log.
        written = set(map(watch.today.places.portable, (doings.made | doings.appended) - doings.opened))
        self.facts += (fact for fact in named if (fact.detail or fact.name) not in written)
        # A new file in a folder is the command's own doing, or else no input of this run.
        of_content = [fact for fact in self.facts if fact.kind in (Kind.FILE, Kind.NORMALISED, Kind.TOOL)]
        self.facts += (
            changed_meanwhile(each.name) for each in of_content if watch.today.afresh(*each[:3]) != each.digest
        )
        self.facts += watch.evidence.observed(job, self._locate, doings, since)
        folders = {path[len(slot) + 1 :].partition(SEP)[0] for path in doings.opened if path.startswith(slot + SEP)}
        looked_at = {path[len(slot) + 1 :].partition(SEP)[0] for path in doings.used if path.startswith(slot + SEP)}
        earlier = {Path(self._locate(each, "")).parent.name: each for each in job.ancestors()[:-1]}
        self.others_read = [earlier[name] for name in looked_at & earlier.keys()]
        if folders - earlier.keys() - {self._folder.name}:
            self.facts.append(unseen("it reads the outputs of a command that it does not need"))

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
        places = {
            self._locate(each, part): f"{{{each.stage.name}{part and '.'}{part}}}"
            for each in job.ancestors()
            for part in ("", "stdout", "stderr")
        }
        places |= {self._locate(job, ""): "{out}", str(self._folder / "tmp"): "{tmp}"}
        places |= dict.fromkeys({job.root, os.path.realpath(job.root)} - {SEP}, "{root}")
        for actual, wanted, what in self._expectations():
            is_anothers = wanted.is_relative_to(self._folder.parent)
            name = places.get(str(wanted), str(wanted)) if is_anothers else os.path.relpath(wanted, job.root)
            if not actual.is_file():
                yield f"{what} is {'no file' if actual.exists() else 'missing'}"
            elif wanted.is_dir():
                yield f"{what} cannot be held against {name}, which is a folder"
            elif found := expected.difference(actual, wanted, name, {} if is_anothers else places, job.stage.compare):
                if self._updates and job.known_failure is None and not is_anothers:
                    yield from self._update(actual, wanted, places)
                else:
                    yield f"{what} is not as expected\n{found}" + _HINT * (not is_anothers)

    def _update(self, actual: Path, wanted: Path, places: dict[str, str]) -> Iterator[str]:
        try:
            expected.update(actual, wanted, places, self._job.stage.compare)
        except OSError as error:
            yield f"{wanted} cannot be written: {error.strerror}"
        else:
            self.updated.append(str(wanted))

    def _explained(self, problem: str) -> str:
        """It is shown and may be stored, so variables stand by name."""
        job = self._job
        values = {name: job.environment[name] for name in filter(Matcher(job.variables_read()).match, job.environment)}
        plain = replace(job, environment={name: f"{{env.{name}}}" for name in values})
        lines = [problem, f"repeat it with: {self._by_hand(plain)}", f"its outputs and logs are in {self._folder}"]
        for log in ("stdout", "stderr"):
            text = expected.tail(self._folder / log)
            lines += [f"--- {log} ---", text] if text and not problem.startswith(f"its {log}") else []
        text = "\n".join(lines)
        for name in sorted(values, key=lambda name: -len(values[name])):
            text = text.replace(values[name], plain.environment[name]) if len(values[name]) >= SHORTEST_SECRET else text
        return text

    def _by_hand(self, plain: Job) -> str:
        """A line for a shell. `plain` has placeholders for the values of pytest's variables."""
        given = plain.variables(self._locate) | {
            name: f"{{env.{name}}}" for name in ("PATH", "HOME") if name not in plain.stage.env
        }
        words = ["env", "-i", *map("=".join, given.items()), *shell.command(plain.marked_arguments(self._locate))]
        line = re.sub(r"\{env\.(\w+)\}", r"""'"$\1"'""", shlex.join(words))
        line = re.sub(r"""'(\w+=)'("\$\w+")''""", r"\1\2", line)
        source = f" < {shlex.quote(plain.path(plain.stage.stdin, self._locate))}" if plain.stage.stdin else ""
        return f"cd {shlex.quote(self._cwd)} && {line}{source}"


def _names_its_folder(folder: Path, outputs: list[Entry]) -> bool:
    """Such outputs would not work anywhere else."""
    slot = os.fsencode(folder.parent)
    for entry in outputs:
        if entry.kind == LINK and slot in os.fsencode(entry.content):
            return True
        if entry.kind == FILE:
            with (folder / "out" / entry.path).open("rb") as file:
                seen = b""
                while chunk := file.read(1 << 20):
                    if slot in (seen := seen[-len(slot) :] + chunk):
                        return True
    return False


def _about_the_first_line(program: str) -> str:
    with open(program, "rb") as file:
        line = file.readline(300)
    if line.startswith(b"#!"):
        return "; its #! line ends in CRLF" if line.endswith(b"\r\n") else "; check the program in its #! line"
    return "" if line.startswith(b"\x7fELF") else "; a script must start with a #! line"
