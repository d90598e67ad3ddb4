"""What `plan` and `impact` say of SQL items: what an edit does to the columns, and which items use those."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..corpus import is_manifest_name
from ..decide.traces import Traces
from ..inputs.model import COLUMN_NAMES, ROWS, Fact, Kind
from ..spelling import suggestion
from ..store.index import Index
from .output import Failure
from .project import Project

if TYPE_CHECKING:
    from ..corpus.layout import Layout
    from ..corpus.sql.lineage import Lineage

Change = dict[str, Any]
_WORDS = {"added": "adds", "changed": "changes", "removed": "removes"}


def sql_changes(project: Project, traces: Mapping[str, int | None]) -> list[Change]:
    """Since each item's last pass."""
    layouts = list(_layouts(project, traces)) if project.has_store else []

    def read(index: Index) -> list[Change]:
        return [change for layout in layouts for change in _changes(project, layout, index, traces)]

    return project.read(read) if layouts else []


def describe(change: Change) -> str:
    if change["kind"] == "cosmetic":
        return f"{change['item']}: the edit is cosmetic"
    what = f"the column {change['column']}" if change["column"] else "its rows"
    return (
        f"{change['item']} {_WORDS[change['kind']]} {what}; used by {', '.join(change['used_by']) or 'no other item'}"
    )


def users_of_a_column(project: Project, nodeids: Mapping[str, int | None], path: str, column: str) -> list[str]:
    """The stages of its item, and of those that use it."""
    for layout in _layouts(project, nodeids):
        item, lineage = os.path.relpath(path, layout.manifest.path.parent).replace(os.sep, "/"), layout.lineage
        if lineage and item in lineage.needs:
            columns = [each for each in lineage.parts(item) if each not in (ROWS, COLUMN_NAMES)]
            if columns and column not in columns:
                raise Failure(f"{item} has no column {column}{suggestion(column, columns)}")
            items = {item, *lineage.users(item, column)}
            return [job.name for job in layout.jobs if job.item in items and job.name in nodeids]
    raise Failure(f"{os.path.relpath(path)} is no item of a manifest with a table [corpus.sql]")


def _layouts(project: Project, nodeids: Iterable[str]) -> Iterator["Layout"]:
    from ..corpus.layout import Layout
    from ..corpus.manifest import read_manifest

    for name in sorted(filter(is_manifest_name, {each.partition("::")[0] for each in nodeids})):
        if (manifest := read_manifest(project.root / name)) and manifest.sql:
            yield Layout(manifest, name, {})


def _changes(project: Project, layout: "Layout", index: Index, numbers: Mapping[str, int | None]) -> Iterator[Change]:
    traces, hints, lineage, seen = Traces(index, lambda *_: ""), index.hints(), layout.lineage, set[str]()
    for job in (job for job in layout.jobs if job.lineage and job.item not in seen):
        path = os.path.normpath(os.path.join(job.root, job.item))
        facts = traces.select(numbers.get(job.name) or 0, _is_a_column)
        before = {each.detail: each.digest for each in facts if each.name == project.places.portable(path)}
        if lineage and COLUMN_NAMES in before:
            seen.add(job.item)
            found = list(_differences(lineage, job.item, before))
            is_edited = path in hints and hints[path].digest != lineage.contents[job.item]
            for kind, part in found or [("cosmetic", "")] * is_edited:
                users = lineage.users(job.item, part) if part else []
                yield {"item": job.item, "kind": kind, "column": None if part in ("", ROWS) else part, "used_by": users}


def _differences(lineage: "Lineage", item: str, before: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    if not lineage.parts(item):
        yield "changed", ROWS
        return
    old, new = json.loads(before[COLUMN_NAMES]), json.loads(lineage.digest(item, COLUMN_NAMES))
    yield from (("added", each) for each in new if each not in old)
    yield from (("removed", each) for each in old if each not in new)
    changed = [each for each in (ROWS, *old) if each in (ROWS, *new) and lineage.digest(item, each) != before.get(each)]
    yield from (("changed", each) for each in changed[: 1 if ROWS in changed else None])
    if not changed and old != new and set(old) == set(new):  # Their order has changed.
        yield "changed", ROWS


def _is_a_column(fact: Fact) -> bool:
    return fact.kind is Kind.COLUMN
