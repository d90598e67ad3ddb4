"""`stillgreen report`. The page gets its data as JSON, and builds all text through the DOM."""

import json
from argparse import Namespace
from importlib import resources
from typing import Any

from ..corpus import is_manifest_name
from ..corpus.layout import Layout
from ..corpus.manifest import read_manifest
from ..corpus.tables import Mistake
from ..store.history import RunItem
from ..store.index import Index
from .output import Failure, save, say
from .project import Project
from .statistics import gather

_RUNS = 40


def report(project: Project, options: Namespace) -> None:
    data = project.read(lambda index: _data(index, project, options.run))
    if isinstance(data, str):
        raise Failure(data)
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    save(options.output, template.replace("DATA_GOES_HERE", text))
    say(f"wrote {options.output} for run {data['run']['number']}")


def _data(index: Index, project: Project, number: int | None) -> dict[str, Any] | str:
    runs = {each["number"]: each for each in gather(index, project)["runs"]}
    if not runs:
        return "the store has no run yet; `pytest --incremental` adds one"
    number = max(runs) if number is None else number
    if number not in runs:
        return f"there is no run {number}; the store has {min(runs)} to {max(runs)}"
    items = index.history.items(number)
    if items is None and not runs[number]["ran"]:  # It collected nothing, and so had the items of the run before it.
        same = (
            each
            for each in reversed(runs)
            if each < number and runs[each]["ran"] + runs[each]["cached"] == runs[number]["cached"]
        )
        earlier = next(filter(None, map(index.history.items, same)), None)
        items = earlier and [each._replace(state="cached", reasons=[]) for each in earlier]
    causes: dict[str, int] = {}
    rows = [(*each[:3], [causes.setdefault(text, len(causes)) for text in each.reasons]) for each in items or ()]
    return {
        "project": project.root.name,
        "run": runs[number],
        "runs": [each for key, each in runs.items() if key <= number][-_RUNS:],
        "causes": list(causes),
        "items": rows,
        "corpora": _corpora(project, items or []),
        "standings": index.history.runs()[number].corpora,
        "violations": [each._asdict() for each in index.history.violations()],
    }


def _corpora(project: Project, items: list[RunItem]) -> list[dict[str, Any]]:
    """For each manifest, its stages with those that they need."""
    found = []
    for name in sorted(filter(is_manifest_name, {each.nodeid.partition("::")[0] for each in items})):
        needs: dict[str, set[str]] = {}
        try:
            manifest = read_manifest(project.root / name)
            for job in Layout(manifest, name, {}).jobs if manifest else ():
                needs.setdefault(job.variant, set()).update(
                    each.variant for each in job.needs if each.variant != job.variant
                )
        except (Mistake, OSError):  # It has changed since; the page then shows the stages without arrows.
            pass
        found.append({"name": name, "needs": {stage: sorted(each) for stage, each in needs.items()}})
    return found
