"""`stillgreen plan`."""

import json
from argparse import Namespace

from ..decide.saved_plan import ADDITIVE, COSMETIC, Document
from ..session.output.totals import counted, duration
from .lineage import describe, sql_changes
from .output import as_json, save, say
from .project import Project

_LISTED = 30


def plan(project: Project, options: Namespace) -> None:
    document, traces = project.plan(project.arguments)
    running = [each for each in document["items"] if not each["cached"]]
    document["summary"] = summary = {
        "run": len(running),
        "cached": len(document["items"]) - len(running),
        "seconds": sum(each["seconds"] for each in running),
        "untimed": sum(not each["seconds"] for each in running),
    }
    document["sql"] = sql_changes(project, traces)
    if options.save is not None:
        save(options.save, json.dumps(document) + "\n")
    if options.json:
        as_json({name: value for name, value in document.items() if name != "state"})
        return
    for change in document["changes"][:_LISTED]:
        say(*_described(change))
    if len(document["changes"]) > _LISTED:
        say((f"and {len(document['changes']) - _LISTED} more; --json lists them all", "dim"))
    for change in document["sql"]:
        say(("sql       ", "yellow"), describe(change))
    untimed = f", and {summary['untimed']} never timed" if summary["untimed"] else ""
    time = f"; about {duration(summary['seconds'])}{untimed}" if running else ""
    say((f"{summary['run']} would run, {summary['cached']} cached{time}", "bold"))
    if options.save is not None:
        say(f"saved plan {document['hash'][:16]}; run it with: pytest --cache-plan={options.save}")


def _described(change: Document) -> list[str | tuple[str, str]]:
    if change["kind"] == COSMETIC:
        return [("cosmetic  ", "green"), f"{change['change']}: reaches nothing"]
    if change["kind"] == ADDITIVE:
        return [("additive  ", "yellow"), f"{change['change']}: {counted(change['items'], 'new item')}"]
    reach = f"{counted(change['items'], 'item')}, {duration(change['seconds'])}"
    return [("reaching  ", "red"), change["change"], (f" ({reach})", "dim")]
