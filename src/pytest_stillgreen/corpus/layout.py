"""From a manifest to its items, and to the graph of their jobs."""

import fnmatch
import glob
import graphlib
import os
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from typing import TYPE_CHECKING

from ..spelling import suggestion
from .dates import DATE, DatedPattern, shifted, start_of
from .jobs import Job, placeholders
from .judging.baseline import IN_THE_BASELINE, baseline_of, read_baseline
from .manifest import MATRIX, Manifest
from .matrix import cells_of, in_the_cell_of, variant_of
from .stage import Stage
from .tables import Mistake

if TYPE_CHECKING:
    from .sql.lineage import Lineage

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
        self.undated: list[str] = []  # They look like dated items, and their dates are none.
        self.items = self._find_items()  # with their dates
        self.baseline, self.lineage = read_baseline(manifest.path), self._read_sql()
        self._patterns_of: dict[str, tuple[str, ...]] = {}
        self._needs = self._read_notes()
        stage_needs = {name: self._check(stage, f"corpus.stages.{name}.") for name, stage in manifest.stages.items()}
        self._stages_for = {
            patterns: {name: self._adjusted(stage, patterns) for name, stage in manifest.stages.items()}
            for patterns in dict.fromkeys([(), *self._patterns_of.values()])
        }
        for stage in self._forms():
            stage_needs[stage.name] = list(dict.fromkeys(stage_needs[stage.name] + self._check(stage, "")))
        self._stages = _in_order(stage_needs, "corpus.stages")
        dates = [start_of(date, self.period) for date in self.items.values() if date]
        self._recent = shifted(max(dates), self.period, 1 - manifest.lookback) if dates else datetime.max
        self.jobs = self._make_jobs(stage_needs)  # Each comes after those that it needs.

    def _find_items(self) -> dict[str, datetime | None]:
        manifest = self.manifest
        items: dict[str, datetime | None] = {}
        self.globs += manifest.exclude
        excluded = {each for pattern in manifest.exclude for each in self._glob(pattern)}
        excluded |= {manifest.path.name, baseline_of(manifest.path).name}
        for given in manifest.items:
            pattern = given.removeprefix("./").rstrip("/")
            try:
                dated = DatedPattern(pattern) if DATE.search(pattern) else None
            except ValueError as error:
                raise Mistake(f"corpus.items: {given}: {error}") from error
            self.period = self.period or (dated.period if dated else "")
            self.globs.append((dated.glob if dated else pattern) + "/" * given.endswith("/"))
            found = {path: dated.date_of(path) if dated else None for path in self._glob(self.globs[-1])}
            odd = (path for path, date in found.items() if dated and not date and dated.fits(path))
            self.undated += (path for path in odd if excluded.isdisjoint(_and_parents(path)))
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

    def _read_sql(self) -> "Lineage | None":
        if self.manifest.sql is None:
            return None
        try:
            from .sql.lineage import Lineage
        except ImportError:
            raise Mistake("corpus.sql: it needs sqlglot, which the extra [sql] installs") from None
        return Lineage(self._root, self.items, self.manifest.sql.dialect)

    def _read_notes(self) -> dict[str, list[str]]:
        """Returns all the items that each one needs, directly or not. It comes after those."""
        needs = {item: list(self.lineage.needs.get(item, ()) if self.lineage else ()) for item in self.items}
        _in_order(needs, "corpus.sql")
        for pattern, notes in self.manifest.notes.items():
            where = f'corpus.item."{pattern}"'
            needed = [each for need in notes.needs for each in self._matching(need, f"{where}.needs")]
            for item in self._matching(pattern, where):
                needs[item] += (each for each in needed if each != item or pattern == item)
                self._patterns_of[item] = (*self._patterns_of.get(item, ()), pattern)
        closed: dict[str, list[str]] = {}
        for item in _in_order(needs, "corpus.item"):
            closed[item] = list(dict.fromkeys(each for need in needs[item] for each in (*closed[need], need)))
        return closed

    def _adjusted(self, stage: Stage, patterns: tuple[str, ...]) -> Stage:
        """For the items that match just these patterns."""
        for pattern in () if stage.once else patterns:
            stage = self.manifest.notes[pattern].adjust(stage)
            self._check(stage, f'corpus.item."{pattern}".stages.{stage.name}.')
        return stage

    def _matching(self, pattern: str, where: str) -> list[str]:
        pattern = pattern.removeprefix("./").rstrip("/")
        found = (
            [pattern] if pattern in self.items else [each for each in self.items if fnmatch.fnmatchcase(each, pattern)]
        )
        if not found:
            raise Mistake(f"{where}: there is no item {pattern!r}{suggestion(pattern, self.items)}")
        return found

    def _check(self, stage: Stage, where: str) -> list[str]:
        """Returns the stages that it needs, by `needs` or by a placeholder."""
        stages, needs = self.manifest.stages, list(stage.needs)
        single = [*_OF_ANY_STAGE, *(() if stage.once else _OF_AN_ITEM[:3])]
        single += (f"{MATRIX}.{axis}" for axis in self.manifest.matrix)
        single += ["date"] if not stage.once and all(self.items.values()) else []
        several = [] if stage.once else ["needs", *(f"needs.{each}" for each in stages if not stages[each].once)]
        for other in stages.values():
            names = [other.name + log for log in _LOGS] if other.name != stage.name else []
            (several if stage.once and not other.once else single).extend(names)
        check_placeholders(stage, single, several, where)
        for _, text in stage.texts():
            needs += (name.partition(".")[0] for name in placeholders(text) if name.partition(".")[0] in stages)
        return list(dict.fromkeys(needs))

    def _make_jobs(self, stage_needs: Mapping[str, list[str]]) -> list[Job]:
        stages, cells = self.manifest.stages, cells_of(self.manifest, self._forms(), stage_needs)
        jobs: dict[tuple[str, str], list[Job]] = {}
        for item in ("", *self._needs):
            for name in (name for name in self._stages if stages[name].once == (not item)):
                jobs[item, name] = [self._job(item, name, cell) for cell in cells[name]]
        everything = [job for some in jobs.values() for job in some]
        for job in everything:
            item, name = job.item, job.stage.name
            for need in stage_needs[name]:
                owners = [""] if stages[need].once else [item] if item else list(self._needs)
                job.sources[need] = [other for each in owners for other in in_the_cell_of(job, jobs[each, need])]
            used = (each for _, text in job.stage.texts() for each in placeholders(text) if each.startswith("needs."))
            for source in (f"needs.{name}", *used) if item else ():
                of_items = (jobs[each, source.removeprefix("needs.")] for each in job.needed_items)
                job.sources[source] = [other for some in of_items for other in in_the_cell_of(job, some)]
            job.needs = list(dict.fromkeys(each for sources in job.sources.values() for each in sources))
        # Stages may still form a cycle through items: one that runs once for all, and that an item's stage needs.
        _in_order({job.label: [need.label for need in job.needs] for job in everything}, "corpus.stages")
        ordered: dict[Job, None] = {}
        for job in sorted(everything, key=lambda job: not job.item and any(each.item for each in job.ancestors())):
            ordered.update(dict.fromkeys(job.ancestors(ordered.__contains__)))
        for job in ordered:
            _pass_on_skips(job)
        self._check_known_failures(everything)
        return list(ordered)

    def _forms(self) -> list[Stage]:
        return [each for stages in self._stages_for.values() for each in stages.values()]

    def _job(self, item: str, stage_name: str, cell: Mapping[str, str]) -> Job:
        manifest, patterns = self.manifest, self._patterns_of.get(item, ())
        stage = self._stages_for[patterns][stage_name]
        name = "::".join(filter(None, (self._nodeid, spelt(item), spelt(variant_of(stage_name, cell)))))
        job = Job(name, stage, self._root, self._environment, item, self.items.get(item), cell=cell, skip=stage.skip)
        job.needed_items, job.siblings = self._needs.get(item, []), manifest.stages.values() if item else ()
        job.known_failure = IN_THE_BASELINE + self.baseline[job.label] if job.label in self.baseline else None
        for known in (manifest.notes[each].known_failures for each in patterns):
            job.known_failure = known.get(job.variant, known.get(stage_name, job.known_failure))
        is_recent = manifest.lookback and job.date and job.date >= self._recent
        job.must_run = "its period is in the lookback" if is_recent else "always_run is set" * stage.always_run
        if manifest.sql and self.lineage and item in self.lineage.needs:
            job.lineage, job.uses_only_columns = self.lineage, manifest.sql.only_used_columns
        return job

    def _check_known_failures(self, jobs: Iterable[Job]) -> None:
        variants = {job.variant for job in jobs}
        for pattern, notes in self.manifest.notes.items():
            for name in notes.known_failures.keys() - variants - self.manifest.stages.keys():
                raise Mistake(
                    f'corpus.item."{pattern}".known_failures: there is no cell {name}{suggestion(name, variants)}'
                )


def _pass_on_skips(job: Job) -> None:
    """A stage of the whole corpus does without the items that are skipped. Other stages are skipped with them."""
    if not job.item:
        job.sources = {name: [each for each in sources if not each.skip] for name, sources in job.sources.items()}
        job.needs = [each for each in job.needs if not each.skip]
    job.skip = job.skip or next((each.skip for each in job.needs if each.skip), "")
    for earlier in job.needs:
        earlier.is_needed = True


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
