"""Writes down what a collection was like, so that the next one can leave files out."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping

import pytest

from ...decide.receipts import is_coarse
from ...inputs.bases import unfolded
from ...inputs.current import CurrentDigests
from ...inputs.model import Fact, Kind, Trace
from ...record.imports.steps import START_UP
from ...record.names.nodes import Scope
from ...record.recorder import Recorder
from ...shortcuts.surveys import Draft, NewSheet
from ..idle import can_idle
from .collection import Collection
from .items import Profile

_CORPUS_AND_PYTHON = ("*.py", "*corpus.toml")


def draft_survey(
    session: pytest.Session,
    recorder: Recorder,
    collection: Collection,
    profiles: Mapping[pytest.Item, Profile],
    cached_facts: list[Fact],
) -> Draft | None:
    steps, forecast, reachability = collection.steps, collection.forecast, recorder.reachability

    def seen_whole(trace: Trace) -> Trace | None:
        return None if reachability.unseen(trace) else trace

    scope = Scope()
    scope.add(_walk(session, collection.folders, recorder.today))
    around = [steps.by_name[recorder.today.places.portable(str(each.path))] for each in collection.folders]
    frame = recorder.trace([scope, recorder.probes, *(each for step in around for each in step.scopes)])
    if not seen_whole(frame):
        return None
    by_path: dict[str, dict[pytest.Item, Profile]] = {}
    for item, profile in profiles.items():
        by_path.setdefault(str(item.path), {})[item] = profile
    must_run = {path for path, items in by_path.items() if any(each.must_run for each in items.values())}
    nodeids = {item.nodeid for item in profiles}
    is_tidy = len(nodeids) == len(profiles) and by_path.keys() <= {step.path for step in steps.by_name.values()}
    files = {name for name, step in steps.by_name.items() if not (step.path in must_run or step.is_late)}
    files = files - collection.spared.keys() if is_tidy and collection.may_spare_files() else set()
    sheets = dict(_sheets(collection, files, by_path, seen_whole))
    facts = None
    start_up = {module.path for module in steps.by_name[START_UP].modules}
    if (
        is_tidy
        and not must_run
        and not collection.must_repeat
        and not any(step.is_late for step in steps.by_name.values())
        and can_idle(session.config, start_up, recorder.today.sources)
    ):
        seen = steps.seen().join(frame)
        own = filter(is_coarse, unfolded([*reachability.facts(seen.shared), *seen.own]))
        facts = list({*own, *cached_facts, *(forecast.facts if forecast else ())})
    stamp, covers = (forecast.stamp, forecast.covers) if forecast else (None, {})
    return Draft(stamp, frame, list(steps.by_name), sheets, recorder.today.imported, collection.state, covers, facts)


def _sheets(
    collection: Collection,
    files: set[str],
    by_path: Mapping[str, Mapping[pytest.Item, Profile]],
    seen_whole: Callable[[Trace], Trace | None],
) -> Iterator[tuple[str, NewSheet]]:
    """For the steps whose stored sheet may be out of date. Only `files` may be spared next time."""
    steps, forecast = collection.steps, collection.forecast
    apart = {name for name in files if steps.by_name[name].is_silent}
    apart -= steps.wanted_by_others(apart) | steps.reading_later_writes(apart)
    plugins = steps.plugins()
    for name, step in steps.by_name.items():
        may_be_spared = step.is_silent or step.has_plain_items  # Other files decide that too, so it is judged afresh.
        if name in collection.spared or (forecast and name in forecast.intact and not may_be_spared):
            continue
        origin = None
        if name in apart:
            origin = seen_whole(steps.origin(step))
        elif name in files and step.has_plain_items:
            origin = seen_whole(steps.origin(step).join(plugins))
        items = [(item.nodeid, each.identity) for item, each in by_path.get(step.path, {}).items()] if origin else []
        yield name, NewSheet(seen_whole(steps.actions(step)), origin, items, name in apart)


def _walk(session: pytest.Session, folders: Iterable[pytest.Directory], today: CurrentDigests) -> Iterator[Fact]:
    """What decides which files pytest finds, under which names, and with which conftest.py files."""
    config, portable = session.config, today.places.portable
    hooks = (hook.function.__module__ for hook in config.pluginmanager.hook.pytest_collect_file.get_hookimpls())
    is_plain = all(module.startswith(("_pytest.", "pytest_stillgreen.")) for module in hooks)
    patterns = [*_CORPUS_AND_PYTHON, *(config.getoption("doctestglob", None) or ["test*.txt"])]
    wanted = "/".join(patterns) if is_plain and not any(os.sep in each for each in patterns) else "*"
    for folder in folders:
        if any(map(session.isinitpath, (folder.path, *folder.path.parents))):
            yield today.fact(Kind.COLLECTABLE, portable(str(folder.path)), wanted)
    for parent in {parent for path in session._initialpaths for parent in path.parents}:
        yield from (today.fact(Kind.EXISTS, portable(str(parent / name))) for name in ("conftest.py", "__init__.py"))
