"""`stillgreen gc`, `clear`, `check` and `violations`."""

import contextlib
import sys
from argparse import Namespace

from ..corpus.observed.tracing import Tracer
from ..decide.planner import force_pattern
from ..observe.native import watch
from ..session.garbage import collect_garbage
from ..session.output.totals import counted
from ..spelling import suggestion
from ..store.index import Index
from ..store.upkeep import Limits
from .output import Failure, as_json, heading, moment, progress, say, size
from .project import Project
from .sharing import trim

_WITHOUT = {
    "strace": "a test that starts a program always runs, and a stage counts only what it declares",
    "fanotify": "inotify takes over",
    "inotify": "unless fanotify works, files that native code reads go unseen",
    "children": "Python children count as other programs",
}


def gc(project: Project, options: Namespace) -> None:
    usual = project.settings.limits
    is_explicit = options.max_size is not None or options.max_age is not None
    limits = Limits(
        usual.size if options.max_size is None else options.max_size,
        usual.age if options.max_age is None else options.max_age,
        options.keep if options.keep is not None else 0 if is_explicit else usual.keep,
    )
    if options.remote is not None:
        trim(project, options, limits)
        return
    before = _size(project)
    with project.store(readonly=False) as store:
        entries, blobs = collect_garbage(store, limits, progress)
    after = _size(project)
    if options.json:
        as_json({"entries": entries, "blobs": blobs, "bytes_before": before, "bytes_after": after})
    else:
        removed = f"{counted(entries, 'entry')} and {counted(blobs, 'blob')}"
        say(f"removed {removed}; {size(before)} before, {size(after)} now")


def clear(project: Project, options: Namespace) -> None:
    pattern, counts = force_pattern(options.pattern or ""), list[int]()
    with project.store(readonly=False) as store:
        store.write(lambda index: counts.append(index.upkeep.forget(pattern.search)))
        collect_garbage(store, Limits(sys.maxsize, float("inf")), progress)
    if options.pattern and not sum(counts):
        raise Failure(f"no stored item matches {options.pattern}")
    if options.json:
        as_json({"items": sum(counts)})
    else:
        say(f"forgot the results of {counted(sum(counts), 'item')}")


def check(project: Project, options: Namespace) -> int:
    try:
        problems = (
            project.read(lambda index: list(index.upkeep.problems(project.settings.store, progress)))
            if project.has_store
            else []
        )
    except Failure as failure:
        problems = [str(failure)]
    observers = _observers(project)
    if options.json:
        as_json(
            {
                "store": str(project.settings.store) if project.has_store else None,
                "problems": problems,
                "observers": observers,
            }
        )
        return int(bool(problems))
    say((str(project.settings.store), "bold"))
    for problem in problems:
        say((problem, "red"))
    if problems:
        say("A run does without what is damaged, and makes it anew. Deleting the folder is safe too.")
    else:
        say(("the index and the blobs are whole", "green") if project.has_store else "there is no store yet")
    heading("observers")
    for name, state in observers.items():
        say(
            f"{name:10}",
            (state, "green" if state == "works" else "yellow"),
            "" if state == "works" else f": {_WITHOUT[name]}",
        )
    return int(bool(problems))


def violations(project: Project, options: Namespace) -> None:
    found = project.read(lambda index: index.history.violations())
    if options.clear is not None:
        known, found = found, [each for each in found if options.clear in (str(each.id), each.nodeid)]
        if not found:
            choices = [str(each.id) if options.clear.isdigit() else each.nodeid for each in known]
            raise Failure(f"there is no violation {options.clear}{suggestion(options.clear, choices)}")

        def remove(index: Index) -> None:
            for each in found:
                index.history.clear_violation(each)

        with project.store(readonly=False) as store:
            store.write(remove)
    if options.json:
        as_json({"violations" if options.clear is None else "cleared": [each._asdict() for each in found]})
        return
    for each in found:
        say(
            (f"{each.id:4}  ", "bold"),
            f"{moment(each.found_at)}  ",
            (each.nodeid, "red"),
            (f"  key {each.key[:16]}", "dim"),
        )
        for text in each.new_inputs:
            say(f"      used when it failed, and not before: {text}")
    hint = "; once one is dealt with: stillgreen violations --clear ID" if found and options.clear is None else ""
    say(f"{'cleared ' * (options.clear is not None)}{counted(len(found), 'violation')}{hint}")


def _size(project: Project) -> int:
    usage = project.read(lambda index: index.upkeep.usage(project.settings.store))
    return usage.index_bytes + usage.blob_bytes


def _observers(project: Project) -> dict[str, str]:
    def can_watch(interface: str) -> bool:
        watcher = watch([str(project.root)], [interface]) if sys.platform == "linux" else None
        with contextlib.closing(watcher) if watcher else contextlib.nullcontext():
            return watcher is not None

    tracer = Tracer(is_allowed=True)
    works = {
        "strace": tracer.works,
        "fanotify": can_watch("fanotify"),
        "inotify": can_watch("inotify"),
        "children": True,
    }
    allowed, lacks = project.settings.observers, {"strace": tracer.defect()}
    return {"calls": "works"} | {
        name: "disabled" if name not in allowed else "works" if each else lacks.get(name) or "missing"
        for name, each in works.items()
    }
