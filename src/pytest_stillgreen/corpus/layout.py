"""From a manifest to its items, and to the graph of their jobs."""

import fnmatch
import glob
import graphlib
import os
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime

from ..spelling import suggestion
from .dates import DATE, DatedPattern, shifted, start_of
from .jobs import Job, placeholders
from .manifest import Manifest, Mistake, Stage

_OF_ANY_STAGE = ("out", "root", "python")
_OF_AN_ITEM = ("item", "name", "stem", "needs")
_LOGS = ("", ".stdout", ".stderr")
_TAKE_ONE_PATH = ("cwd", "stdin", "stdout", "stderr", "files")


class Layout:
    def __init__(self, manifest: Manifest, nodeid: str, environment: Mapping[str, str]) -> None:
        self.manifest = manifest
        self._nodeid, self._environment, self._root = nodeid, environment, str(manifest.path.parent)
        self.globs: list[str] = []
        self.period = manifest.period
        self.items = self._find_items()  # with their dates
        self._needs, self._known_failures = self._read_notes()
        stage_needs = {name: self._check(stage) for name, stage in manifest.stages.items()}
        self._stages = _in_order(stage_needs, "corpus.stages")
        dates = [start_of(date, self.period) for date in self.items.values() if date]
        self._recent = shifted(max(dates), self.period, 1 - manifest.lookback) if dates else datetime.max
        self.jobs = self._make_jobs(stage_needs)  # Each comes after those that it needs.

    def _find_items(self) -> dict[str, datetime | None]:
        manifest = self.manifest
        items: dict[str, datetime | None] = {}
        self.globs += manifest.exclude
        excluded = {each for pattern in manifest.exclude for each in self._glob(pattern)} | {manifest.path.name}
        for given in manifest.items:
            pattern = given.removeprefix("./").rstrip("/")
            try:
                dated = DatedPattern(pattern) if DATE.search(pattern) else None
            except ValueError as error:
                raise Mistake(f"corpus.items: {given}: {error}") from error
            self.period = self.period or (dated.period if dated else "")
            self.globs.append((dated.glob if dated else pattern) + "/" * given.endswith("/"))
            found = {path: dated.date_of(path) if dated else None for path in self._glob(self.globs[-1])}
            found = {path: date for path, date in found.items() if date or not dated}
            if not found:
                raise Mistake(f"corpus.items: {given} matches nothing in {self._root}{self._nearest_folder(pattern)}")
            items.update((path, date) for path, date in found.items() if excluded.isdisjoint(_and_parents(path)))
        if not items:
            raise Mistake("corpus.exclude: it leaves no item")
        for key in ("period", "lookback"):
            if getattr(manifest, key) and not any(items.values()):
                raise Mistake(f"corpus.{key}: no pattern in corpus.items has a date, such as {{date:%Y-%m-%d}}")
        return items

    def _glob(self, pattern: str) -> list[str]:
        found = (os.path.normpath(each) for each in glob.iglob(pattern, root_dir=self._root, recursive=True))
        return sorted(each.replace(os.sep, "/") for each in found if "__pycache__" not in each.split(os.sep))

    def _nearest_folder(self, pattern: str) -> str:
        folder = self._root
        for part in pattern.split("/"):
            if glob.has_magic(part) or "{" in part or not os.path.isdir(folder):
                break
            if part and not os.path.exists(os.path.join(folder, part)):
                return suggestion(part, sorted(each for each in os.listdir(folder) if not each.startswith((".", "__"))))
            folder = os.path.join(folder, part)
        return ""

    def _read_notes(self) -> tuple[dict[str, list[str]], dict[tuple[str, str], str]]:
        needs: dict[str, list[str]] = {item: [] for item in self.items}
        known = {}
        for pattern, notes in self.manifest.notes.items():
            where = f'corpus.item."{pattern}"'
            needed = [each for need in notes.needs for each in self._matching(need, f"{where}.needs")]
            for item in self._matching(pattern, where):
                needs[item] += (each for each in needed if each != item or pattern == item)
                known.update({(item, stage): reason for stage, reason in notes.known_failures.items()})
        closed: dict[str, list[str]] = {}
        for item in _in_order(needs, "corpus.item"):
            closed[item] = list(dict.fromkeys(each for need in needs[item] for each in (*closed[need], need)))
        return closed, known

    def _matching(self, pattern: str, where: str) -> list[str]:
        pattern = pattern.removeprefix("./").rstrip("/")
        found = (
            [pattern] if pattern in self.items else [each for each in self.items if fnmatch.fnmatchcase(each, pattern)]
        )
        if not found:
            raise Mistake(f"{where}: there is no item {pattern!r}{suggestion(pattern, self.items)}")
        return found

    def _check(self, stage: Stage) -> list[str]:
        """Returns the stages that it needs, by `needs` or by a placeholder."""
        stages, needs = self.manifest.stages, list(stage.needs)
        single = [*_OF_ANY_STAGE, *(() if stage.once else _OF_AN_ITEM[:3])]
        single += ["date"] if not stage.once and all(self.items.values()) else []
        several = [] if stage.once else ["needs", *(f"needs.{each}" for each in stages if not stages[each].once)]
        for other in stages.values():
            names = [other.name + log for log in _LOGS] if other is not stage else []
            (several if stage.once and not other.once else single).extend(names)
        check_placeholders(stage, single, several, f"corpus.stages.{stage.name}.")
        for _, text in stage.texts():
            needs += (name.partition(".")[0] for name in placeholders(text) if name.partition(".")[0] in stages)
        return list(dict.fromkeys(needs))

    def _make_jobs(self, stage_needs: Mapping[str, list[str]]) -> list[Job]:
        stages, jobs = self.manifest.stages, {}
        for item in ("", *self._needs):
            for stage in (stages[name] for name in self._stages if stages[name].once == (not item)):
                name = "::".join(filter(None, (self._nodeid, spelt(item), stage.name)))
                job = Job(name, stage, self._root, self._environment, item, self.items.get(item))
                job.needed_items, job.known_failure = (
                    self._needs.get(item, []),
                    self._known_failures.get((item, stage.name)),
                )
                job.siblings = stages.values() if item else ()
                is_recent = self.manifest.lookback and job.date and job.date >= self._recent
                job.must_run = "its period is in the lookback" if is_recent else "always_run is set" * stage.always_run
                jobs[item, stage.name] = job
        for (item, name), job in jobs.items():
            for need in stage_needs[name]:
                owners = [""] if stages[need].once else [item] if item else list(self._needs)
                job.sources[need] = [jobs[each, need] for each in owners]
            used = (each for _, text in job.stage.texts() for each in placeholders(text) if each.startswith("needs."))
            for source in (f"needs.{name}", *used) if item else ():
                job.sources[source] = [jobs[each, source.removeprefix("needs.")] for each in job.needed_items]
            job.needs = list(dict.fromkeys(each for sources in job.sources.values() for each in sources))
            for earlier in job.needs:
                earlier.is_needed = True
        # Stages may still form a cycle through items: one that runs once for all, and that an item's stage needs.
        _in_order({job.label: [need.label for need in job.needs] for job in jobs.values()}, "corpus.stages")
        ordered: dict[Job, None] = {}
        for job in sorted(jobs.values(), key=lambda job: not job.item and any(each.item for each in job.ancestors())):
            ordered.update(dict.fromkeys(job.ancestors(ordered.__contains__)))
        return list(ordered)


def check_placeholders(stage: Stage, single: Collection[str], several: Collection[str], where: str) -> None:
    for key, text in stage.texts():
        for name in placeholders(text):
            if name in several and (key in _TAKE_ONE_PATH or (key == "run" and text is stage.run[0])):
                raise Mistake(f"{where}{key}: {{{name}}} stands for several paths, and only one fits here")
            if name not in single and name not in several and not name.startswith("env."):
                hint = suggestion(f"{{{name}}}", (f"{{{each}}}" for each in (*single, *several)))
                hint = "; the stage runs once, for no single item" if stage.once and name in _OF_AN_ITEM else hint
                raise Mistake(
                    f"{where}{key}: there is no placeholder {{{name}}}{hint} (for plain text, write {{{{{name}}}}})"
                )


def spelt(item: str) -> str:
    """As part of a node id."""
    printable = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in item)
    return printable.replace("::", ":\\:")


def _in_order(needs: Mapping[str, Iterable[str]], where: str) -> list[str]:
    """Each after those that it needs, and otherwise as given."""
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        raise Mistake(f"{where}: the needs form a cycle: {' needs '.join(reversed(error.args[1]))}") from error
    ordered: dict[str, None] = {}
    for name in needs:
        pending = [name]
        while pending:
            missing = [each for each in needs[pending[-1]] if each not in ordered]
            pending += reversed(missing)
            if not missing:
                ordered[pending.pop()] = None
    return list(ordered)


def _and_parents(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[:end]) for end in range(1, len(parts) + 1)]
