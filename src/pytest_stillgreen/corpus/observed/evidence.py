"""The inputs of a job: those that its manifest names, and those that its command was seen to use."""

import fnmatch
import glob
import os
import stat
from collections.abc import Callable, Container, Iterable, Iterator
from functools import partial
from hashlib import sha256
from pathlib import Path

from ...inputs.changes import changed_since_use
from ...inputs.current import CurrentDigests
from ...inputs.disk import WAL, changed_since
from ...inputs.model import ABSENT, BY_A_STAGE, Fact, Kind, changed_meanwhile, digest_of
from ...inputs.places import Matcher
from ...inputs.real import SEP, entries, follow_links, has_a_folder, link_target, real, status
from ...inputs.tools import executable
from ...observe import events
from ...record.io.files import is_ancestor, kind_of
from ...store.blobs import walk
from ..jobs import Job, Locate
from ..normalisers import Normaliser
from ..sql.columns import ColumnInputs
from .command_line import CommandLine
from .doings import Doings

ASPECTS = ("command", "variables", "inputs or needs", "expected result")
FOLDER = "folder"  # an aspect only of a job whose outputs hold its path
# Tools share their libraries. If one changes within this time, a result gets the old digest, and so runs again.
_SYSTEM_IS_STEADY_NS = 5 * 10**9
_MODULES = "*.py/*.pyc/*.so"


class Evidence:
    """Digests are of the moment at which they are asked for, as jobs may change the files of later ones."""

    def __init__(self, today: CurrentDigests, find_normaliser: Callable[[str], Normaliser]) -> None:
        self._today, self._places, self._find_normaliser = today, today.places, find_normaliser
        self.columns = ColumnInputs(today)
        self._of_the_system: dict[tuple[object, ...], list[Fact]] = {}  # by path, and how it was used
        self._system_seen_at = 0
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
            (
                job.item,
                job.needed_items,
                job.patterns(mark),
                stage.tools,
                stage.normalise,
                needs,
                job.uses_only_columns,
            ),
            (
                stage.exit,
                stage.timeout,
                paths([stage.stdout, stage.stderr, *stage.files.values()]),
                list(stage.files),
                job.known_failure is None,
                (stage.compare, stage.max_memory, stage.max_output, stage.expires, stage.error_pattern),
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

    def declared(
        self, job: Job, items: Iterable[str], locate: Locate, expected: Container[str], *, is_traced: bool
    ) -> list[Fact]:
        """A file of expected output counts for other stages only if they may read it."""
        stage, today = job.stage, self._today
        facts = [Fact(Kind.STAGE, job.name, aspect, self.aspect(job, aspect)) for aspect in ASPECTS]
        facts += (today.fact(Kind.VARIABLE, name) for name in job.variables_read())
        items = items if job.may_read_its_item(is_traced=is_traced) else ()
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

    def named(self, job: Job, line: CommandLine) -> list[Fact]:
        """The files that the words of an untraced command name."""
        facts, paths = [], line.files()
        for folder, pattern in line.patterns():
            if self._places.is_ignored(real.normpath(real.join(folder, pattern))):
                continue
            if found := self._today.disk.matches(folder, pattern):  # Otherwise it may be a URL, with a secret in it.
                paths += filter(os.path.isfile, found)
                inside = pattern.removeprefix(glob.escape(folder) + SEP)
                facts.append(self._now(Kind.MATCHES, self._places.portable(folder), inside))
        return facts + self._trees(job, paths, ())

    def observed(self, job: Job, locate: Locate, doings: Doings, since: int) -> list[Fact]:
        facts = doings.doubts()
        outer = self._today.variables.initial.get("PATH")
        has_own_path = job.variables(locate).get("PATH") != outer
        folders = set() if has_own_path else {real.normpath(each) for each in (outer or "").split(os.pathsep)}
        own_folders = doings.changed_folders()
        if since > self._system_seen_at + _SYSTEM_IS_STEADY_NS:
            self._of_the_system, self._system_seen_at = {}, since
        for path, ops in doings.used.items():
            key = (path, has_own_path, *sorted(ops))
            is_shared = self._places.is_system(path) and path not in doings.made and events.SEARCH not in ops
            found = self._of_the_system.get(key) if is_shared else None
            if found is None and not self._places.is_ignored(path):
                folder, name = real.split(path)
                found = self._on_the_path(name, was_missing=ops == {events.MISSING}) if folder in folders else []
                found += self._used(job, locate, path, doings, since, own_folders)
                if is_shared and all(each.kind is not Kind.UNSEEN for each in found):
                    self._of_the_system[key] = found
            facts += found or ()
        for log in (each + WAL for each in sorted(doings.databases)):
            facts += self.of_path(job, events.READ, log)
            if self._today.disk.content(log) != ABSENT and changed_since(log, since):
                facts.append(changed_meanwhile(self._places.portable(log)))
        facts += self._searched(doings, since)
        # What it leaves outside its own folder is not restored, so the result holds only while that is still there.
        left = self._trees(job, filter(status, doings.made), ()) if job.is_needed or job.stage.once else []
        return facts + left + [Fact(Kind.OUTPUT, each.name, BY_A_STAGE, "") for each in left if each.kind is Kind.FILE]

    def _on_the_path(self, name: str, *, was_missing: bool) -> list[Fact]:
        """Another PATH may lead to another program of this name. A search misses it in many folders."""
        if not was_missing or (name,) not in self._of_the_system:
            self._of_the_system[name,] = [self._now(Kind.TOOL, name)]
        return [*self._of_the_system[name,]]

    def _used(
        self, job: Job, locate: Locate, path: str, doings: Doings, since: int, own_folders: set[str]
    ) -> list[Fact]:
        facts, ops = [], doings.used[path]
        if path in doings.made and path not in doings.opened:
            ops = ops & {events.MISSING} if status(path) else set()
        if events.SEARCH in ops:
            is_of_python = path in _python_folders(job, locate)
            ops = ops - {events.SEARCH} | (set() if is_of_python else {events.LIST})
            if is_of_python:
                facts.append(self._now(Kind.COLLECTABLE, self._places.portable(path), _MODULES))
                facts += self._late_modules(path, _MODULES.split("/"), doings, since)
        for op in sorted(ops):
            found = self._trees(job, [path], ()) if op == events.TREE else self.of_path(job, op, path)
            facts += found
            # The digest of a missing path is not taken afterwards, so it is of the right moment.
            kinds = {each.kind for each in found} if op != events.MISSING else set()
            is_own = partial(self._is_own, doings, path)
            if any(changed_since_use(kind, path, since, is_own, own_folders) for kind in kinds):
                facts.append(changed_meanwhile(self._places.portable(path)))
        return facts

    def of_path(self, job: Job, op: str, path: str) -> list[Fact]:
        kind = kind_of(op, path, self._places)
        if self._places.is_ignored(path) or is_ancestor(kind, path, self._places):
            return []
        if op == events.MISSING:
            return self._today.spelt(kind, path, ABSENT)
        if kind in (Kind.FILE, Kind.STATUS) and (normaliser := self._normaliser_for(job, path)):
            return [self._now(Kind.NORMALISED, self._places.portable(path), normaliser)]
        return self._today.spelt(kind, path, self._today.of_path[kind](path))

    def _is_own(self, doings: Doings, used: str, path: str) -> bool:
        """Whether a change of `path` leaves what was seen of `used` valid. Its own change of `used` does not."""
        if self._places.is_ignored(path):
            return True
        return path != used and (doings.is_made(path) or path in doings.appended)

    def _searched(self, doings: Doings, since: int) -> Iterator[Fact]:
        modules: dict[str, list[str]] = {}
        for folder, module in sorted(doings.searches):
            modules.setdefault(folder, []).append(module)
        for folder, names in modules.items():
            if not self._places.is_ignored(folder) and not doings.is_made(folder):
                yield from (self._now(Kind.CANDIDATES, self._places.portable(folder), name) for name in names)
                yield from self._late_modules(folder, [*names, *(f"{name}.*" for name in names)], doings, since)

    def _late_modules(self, folder: str, patterns: list[str], doings: Doings, since: int) -> list[Fact]:
        """A module may have arrived after Python looked for it. One that it found and that went is seen as a file."""
        wanted = Matcher(patterns)

        def is_harmless(path: str) -> bool:
            parent, name = real.split(path)
            return self._is_own(doings, "", path) or (parent == folder and not wanted.match(name))

        if status(folder) and changed_since_use(Kind.COLLECTABLE, folder, since, is_harmless, {folder}):
            return [changed_meanwhile(self._places.portable(folder))]
        return []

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
            if path in left_out or self._places.is_ignored(path) or (path.endswith("-shm") and status(path[:-4])):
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
        if not has_a_folder(name) and search_path == self._today.variables.initial.get("PATH"):
            yield self._now(Kind.TOOL, name)
            return
        cwd = job.path(job.stage.cwd, locate)
        for folder in [""] if has_a_folder(name) else (search_path or "").split(os.pathsep):
            path = real.normpath(real.join(cwd, folder, name))
            if not self._places.is_ignored(path):
                portable = self._places.portable(path)
                yield self._now(Kind.TOOL, portable if has_a_folder(portable) else f"./{portable}")
            if executable(path):
                return

    def _now(self, kind: Kind, name: str, detail: str = "") -> Fact:
        return Fact(kind, name, detail, self._today.afresh(kind, name, detail))


def _python_folders(job: Job, locate: Locate) -> set[str]:
    """Those that Python puts first on its search path: a script's, or else the working folder."""
    cwd, (program, *words) = job.path(job.stage.cwd, locate), job.arguments(locate)
    scripts = [follow_links(real.join(cwd, word)) for word in (program, *words[:2]) if word.endswith(".py")]
    has_no_script = real.split(program)[1].startswith("python") and words[:1] in (["-m"], ["-c"])
    return {cwd} if has_no_script else {real.split(script)[0] for script in scripts[:1]}
