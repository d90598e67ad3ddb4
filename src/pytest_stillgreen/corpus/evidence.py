"""The inputs of a job: those that its manifest names, and those that its command was seen to use."""

import fnmatch
import glob
import os
import shutil
import stat
from collections.abc import Callable, Container, Iterable, Iterator
from hashlib import sha256
from pathlib import Path

from ..inputs.disk import changed_since
from ..inputs.model import ABSENT, BY_A_STAGE, Fact, Kind, changed_meanwhile, digest_of
from ..inputs.real import SEP, entries, follow_links, link_target, real, status
from ..inputs.today import Today
from ..observe import events
from ..record.files import is_ancestor, kind_of
from ..store.blobs import walk
from .jobs import Job, Locate
from .normalisers import Normaliser
from .tracing import Doings

ASPECTS = ("command", "variables", "inputs or needs", "expected result")
FOLDER = "folder"  # an aspect only of a job whose outputs hold its path
_MODULES = "*.py/*.pyc/*.so"
_OF_CONTENT = (Kind.FILE, Kind.LIBRARY, Kind.PROGRAM, Kind.NORMALISED)


class Evidence:
    """All digests are of the moment at which they are asked for: jobs may change the files of later ones."""

    def __init__(self, today: Today, find_normaliser: Callable[[str], Normaliser]) -> None:
        self._today, self._places, self._find_normaliser = today, today.places, find_normaliser
        self._normalised: dict[tuple[str, str], str] = {}

    def aspect(self, job: Job, aspect: str) -> str:
        """Of the job's definition, with paths that do not depend on where the project or the run's folder is."""
        stage, outer = job.stage, self._today.variables.initial

        def mark(other: Job, part: str) -> str:
            return f"{SEP}<{other.name} {part}>"

        def paths(texts: Iterable[str]) -> list[str]:
            return [text and job.path(text, mark) for text in texts]

        # Tools count by their bytes, wherever PATH finds them.
        variables = {
            name: value for name, value in job.variables(mark).items() if (name, value) != ("PATH", outer.get("PATH"))
        }
        needs = [each.name for each in job.needs]
        described: tuple[object, ...] = (
            (job.arguments(mark), paths([stage.cwd or ".", stage.stdin])),
            sorted(variables.items()),
            (job.item, job.needed_items, job.patterns(mark), stage.tools, stage.normalise, needs),
            (
                stage.exit,
                stage.timeout,
                paths([stage.stdout, stage.stderr, *stage.files.values()]),
                list(stage.files),
                job.known_failure is None,
            ),
        )
        return digest_of(self._places.portable_text(repr(described[ASPECTS.index(aspect)])))

    def normalised(self, name: str, normaliser: str) -> str:
        path = self._places.absolute(name)
        content = self._today.disk.content(path)
        if (content, normaliser) not in self._normalised:
            raw = self._today.disk.read(path)
            content = content if raw is None else sha256(raw).hexdigest()
            try:
                digest = (
                    content if raw is None else f"normal {sha256(self._find_normaliser(normaliser)(raw)).hexdigest()}"
                )
            except Exception:  # It is not of that format, which may be the point of the item.
                digest = content
            self._normalised[content, normaliser] = digest
        self._today.sources.note(name, content)
        return self._normalised[content, normaliser]

    def declared(self, job: Job, locate: Locate, expected: Container[str], *, is_traced: bool) -> list[Fact]:
        """A file of expected output counts for other stages only if they may read it."""
        stage, today = job.stage, self._today
        facts = [Fact(Kind.STAGE, job.name, aspect, self.aspect(job, aspect)) for aspect in ASPECTS]
        facts += (today.fact(Kind.VARIABLE, name) for name in job.variables_read())
        items = (job.item, *job.needed_items) if job.may_read_its_item(is_traced=is_traced) else ()
        paths = [os.path.normpath(os.path.join(job.root, each)) for each in items if each]
        for folder in (Path(locate(need, "")) for need in job.needs if not is_traced):  # Links may lead out of them.
            paths += (follow_links(str(folder / name)) for name, found in walk(folder) if stat.S_ISLNK(found.st_mode))
        paths += [job.path(stage.stdin, locate)] if stage.stdin else []
        for pattern in job.patterns(locate):
            if not self._places.is_ignored(real.join(job.root, pattern)):
                is_absolute, start = real.isabs(pattern), glob.escape(job.root)
                inside = pattern.startswith(start + SEP)
                facts.append(
                    self._now(
                        Kind.MATCHES,
                        self._places.portable(job.root),
                        pattern[len(start) + 1 :] if inside and is_absolute else pattern,
                    )
                )
                paths += today.disk.matches(job.root, pattern)
        facts += self._trees(job, paths, expected if is_traced else ())
        facts += self.of_path(job, events.PROBE, job.path(stage.cwd, locate))
        tools = [*job.arguments(locate)[:1], *(word for each in stage.tools for word in job.words(each, locate))]
        return facts + [fact for tool in tools for fact in self._tool(job, locate, tool)]

    def observed(self, job: Job, locate: Locate, doings: Doings, since: int) -> list[Fact]:
        facts = doings.doubts()
        outer = self._today.variables.initial.get("PATH")
        folders = {real.normpath(each) for each in (outer or "").split(os.pathsep)}
        has_own_path = job.variables(locate).get("PATH") != outer
        for path, ops in doings.used.items():
            if self._places.is_ignored(path):
                continue
            folder, name = real.split(path)
            if folder in folders and not has_own_path:  # Another PATH may lead to another program of this name.
                facts.append(self._now(Kind.TOOL, name))
            if path in doings.made and path not in doings.opened:
                ops = ops & {events.MISSING} if status(path) else set()
            if events.SEARCH in ops:
                is_of_python = path in _python_folders(job, locate)
                ops = ops - {events.SEARCH} | (set() if is_of_python else {events.LIST})
                facts += [self._now(Kind.COLLECTABLE, self._places.portable(path), _MODULES)] if is_of_python else []
            for op in sorted(ops):
                found = self._trees(job, [path], ()) if op == events.TREE else self.of_path(job, op, path)
                facts += found
                if any(each.kind in _OF_CONTENT and each.digest != "folder" for each in found) and (
                    status(path) is None or changed_since(path, since)
                ):
                    facts.append(changed_meanwhile(self._places.portable(path)))
        # What it leaves outside its own folder is not restored, so the result holds only while that is still there.
        left = self._trees(job, filter(status, doings.made), ()) if job.is_needed or job.stage.once else []
        return facts + left + [Fact(Kind.OUTPUT, each.name, BY_A_STAGE, "") for each in left if each.kind is Kind.FILE]

    def of_path(self, job: Job, op: str, path: str) -> list[Fact]:
        kind = kind_of(op, path, self._places)
        if self._places.is_ignored(path) or is_ancestor(kind, path, self._places):
            return []
        if op == events.MISSING:
            return self._today.spelt(kind, path, ABSENT)
        if kind in (Kind.FILE, Kind.STATUS) and (normaliser := self._normaliser_for(job, path)):
            return [self._now(Kind.NORMALISED, self._places.portable(path), normaliser)]
        return self._today.spelt(kind, path, self._today.of_path[kind](path))

    def _normaliser_for(self, job: Job, path: str) -> str:
        if not job.stage.normalise or self._today.disk.exists(path) != "file":
            return ""
        name = os.path.relpath(path, job.root).replace(SEP, "/")
        fitting = (each for pattern, each in job.stage.normalise.items() if fnmatch.fnmatchcase(name, pattern))
        return next(fitting, "") if not name.startswith("../") or path.startswith(self._places.root + SEP) else ""

    def _trees(self, job: Job, paths: Iterable[str], left_out: Container[str]) -> list[Fact]:
        facts: list[Fact] = []
        pending, visited = list(paths), set()
        for path in pending:
            if path in left_out or self._places.is_ignored(path):
                continue
            facts += self.of_path(job, events.LINK, path) if link_target(path) else ()
            if self._today.disk.exists(path) != "folder":
                facts += self.of_path(job, events.READ, path) + self.of_path(job, events.STAT, path)
            elif (target := follow_links(path)) not in visited:
                visited.add(target)
                facts += self.of_path(job, events.LIST, path)
                pending += (real.join(path, name) for name in sorted(entries(path)) if name not in (".git", ".hg"))
        return facts

    def _tool(self, job: Job, locate: Locate, name: str) -> Iterator[Fact]:
        search_path = job.variables(locate).get("PATH")
        if "/" not in name and search_path == self._today.variables.initial.get("PATH"):
            yield self._now(Kind.TOOL, name)
            return
        cwd = job.path(job.stage.cwd, locate)
        for folder in [""] if "/" in name else (search_path or "").split(os.pathsep):
            path = real.normpath(real.join(cwd, folder, name))
            if not self._places.is_ignored(path):
                portable = self._places.portable(path)
                yield self._now(Kind.TOOL, portable if "/" in portable else f"./{portable}")
            if shutil.which(path):
                return

    def _now(self, kind: Kind, name: str, detail: str = "") -> Fact:
        return Fact(kind, name, detail, self._today.afresh(kind, name, detail))


def _python_folders(job: Job, locate: Locate) -> set[str]:
    """Those that Python puts first on its search path: a script's, or else the working folder."""
    cwd, (program, *words) = job.path(job.stage.cwd, locate), job.arguments(locate)
    scripts = [follow_links(real.join(cwd, word)) for word in (program, *words[:2]) if word.endswith(".py")]
    has_no_script = real.split(program)[1].startswith("python") and words[:1] in (["-m"], ["-c"])
    return {cwd} if has_no_script else {real.split(script)[0] for script in scripts[:1]}
