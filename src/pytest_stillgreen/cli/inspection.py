"""`stillgreen why` and `stillgreen impact`."""

import fnmatch
import os
import re
import shutil
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

from ..decide.causes import noun
from ..decide.chains import Chains
from ..decide.traces import Traces
from ..inputs.current import CurrentDigests
from ..inputs.model import ABSENT, PARTS, Fact, Kind
from ..session.output.totals import counted, duration
from ..spelling import suggestion
from ..store.index import Index
from .lineage import users_of_a_column
from .output import Failure, as_json, heading, moment, progress, say
from .project import Project

_KEY = re.compile("[0-9a-f]{8,64}")
_LISTED = 10
_MANY = {Kind.LIBRARY: "file", Kind.OPTION: "option", Kind.SETTING: "setting"}
_OF_A_NAME = (Kind.FUNCTION, Kind.NAME, Kind.SIGNATURE, Kind.BINDING)
_OF_ANY_NAME = (Kind.FILE, Kind.NORMALISED, Kind.TOP_LEVEL, Kind.NAMES, Kind.OUTLINE)
_NO_PATH = (Kind.VARIABLE, Kind.VARIABLES, Kind.OPTION, Kind.SETTING, Kind.LOCATION, Kind.EFFECTS, Kind.OUTPUT)


def why(project: Project, options: Namespace) -> None:
    by_key = project.read(lambda index: _find_key(index, options.item)) if _KEY.fullmatch(options.item) else None
    document, traces = project.plan(_arguments(project))
    planned = {each["nodeid"]: each for each in document["items"]}
    nodeid = by_key[0] if by_key else _find_item(project, options.item, {*planned, *project.read(Index.items)}, planned)
    item = planned.get(nodeid, {"cached": False, "reasons": ["not selected now"]})
    found = project.read(lambda index: _last_pass(index, nodeid, by_key[1] if by_key else traces.get(nodeid)))
    sources, trace = CurrentDigests(project.places).sources, traces.get(nodeid)
    chains = project.read(lambda index: Chains(index, sources).of(nodeid, trace, item["reasons"]))
    answer = {"nodeid": nodeid, "cached": item["cached"], "reasons": item["reasons"], "chains": chains, **found}
    if options.json:
        as_json(answer)
        return
    say((nodeid, "bold"))
    say(
        ("cached", "green")
        if item["cached"]
        else ("would run", "yellow")
        if nodeid in planned
        else ("not selected", "dim")
    )
    for reason in item["reasons"] if nodeid in planned else ():
        say(f"    {reason}")
        if reason in chains:
            say((f"        {' → '.join(chains[reason])}", "dim"))
    if not found["key"]:
        say("no pass is stored")
        return
    say(f"last {found['outcome']} on {moment(found['checked_at'])}, in {duration(found['seconds'])}")
    say(f"key {found['key']}")
    for part in PARTS:
        heading(f"{part} {found['parts'][part][:16]}")
        for line in _lines([each for each in found["inputs"] if each["part"] == part], is_whole=options.all):
            say(f"    {line}")


def impact(project: Project, options: Namespace) -> None:
    given, _, name = options.target.partition("::")
    path, name = os.path.abspath(given), name.replace("::", ".")
    is_a_column = bool(name) and path.endswith(".sql")
    if name and not is_a_column:
        _check_name(project, path, name)
    project.read(lambda _: None)
    document, traces = project.plan(_arguments(project))
    seconds = {each["nodeid"]: each["seconds"] for each in document["items"]}
    if is_a_column:
        direct, later = users_of_a_column(project, traces, path, name.lower()), dict[str, str]()
    else:
        direct, later = project.read(lambda index: _reached(index, traces, _concerns(project, path, name)))
    if not direct and not os.path.lexists(path):
        siblings = os.listdir(os.path.dirname(path)) if os.path.isdir(os.path.dirname(path)) else []
        wanted = os.path.basename(path)
        siblings = [each for each in siblings if wanted.startswith(".") or not each.startswith((".", "__pycache__"))]
        raise Failure(f"{given} does not exist, and no item has looked for it{suggestion(wanted, siblings)}")
    unknown = [nodeid for nodeid, trace in traces.items() if trace is None]
    total = sum(seconds[each] for each in (*direct, *later))
    if options.json:
        items = [{"nodeid": each, "through": later.get(each), "seconds": seconds[each]} for each in (*direct, *later)]
        as_json({"target": options.target, "items": items, "seconds": total, "not_recorded": unknown})
        return
    for nodeid in direct:
        say(nodeid)
    for nodeid, through in later.items():
        say(nodeid, (f" (through {through.partition('::')[2]})", "dim"))
    rest = f"; {counted(len(unknown), 'item')} not recorded yet" if unknown else ""
    share = f"{len(direct) + len(later)} of {counted(len(traces), 'item')}"
    say((f"{share} would run again; about {duration(total)}{rest}", "bold"))


def _arguments(project: Project) -> list[str]:
    """Unless others are given, the paths that the fullest recent run had."""
    runs = project.read(lambda index: index.history.runs()).values() if not project.arguments else ()
    fullest = max(list(runs)[::-1][:20], key=lambda run: run.ran + run.cached, default=None)
    paths = [str(project.root / each) for each in fullest.paths] if fullest else []
    return project.arguments or (paths if all(os.path.exists(each.partition("::")[0]) for each in paths) else [])


def _find_key(index: Index, start: str) -> tuple[str, int] | None:
    traces = Traces(index, lambda *_: "")
    for nodeid, states in progress(list(index.passes(index.items()).items()), "searching"):
        for state in states:
            if traces.key(state.trace, nodeid, state.identity).whole.startswith(start):
                return nodeid, state.trace
    return next(((each.nodeid, 0) for each in index.history.violations() if each.key.startswith(start)), None)


def _find_item(project: Project, text: str, known: Collection[str], selected: Collection[str]) -> str:
    file, colons, rest = text.partition("::")
    for exact in (text, project.places.relative(os.path.abspath(file)) + colons + rest):
        if exact in known:
            return exact
    for among in (selected, known):
        found = sorted(each for each in among if each.endswith(f"::{text}")) or sorted(
            each for each in among if text in each
        )
        if len(found) == 1:
            return found[0]
        if found:
            more = "\n    …" * (len(found) > _LISTED)
            raise Failure(f"{text} fits {len(found)} items:\n    " + "\n    ".join(found[:_LISTED]) + more)
    names = known if colons else {each.rpartition("::")[2] for each in known}
    raise Failure(f"there is no item or key {text}{suggestion(text, sorted(names))}")


def _last_pass(index: Index, nodeid: str, trace: int | None) -> dict[str, Any]:
    states = index.passes([nodeid]).get(nodeid, [])
    state = next((each for each in states if each.trace == trace), states[0] if states else None)
    if state is None:
        return {"key": None, "parts": None, "inputs": []}
    traces = Traces(index, lambda *_: "")
    key = traces.key(state.trace, nodeid, state.identity)
    inputs = [
        {
            "part": each.kind.part,
            "kind": str(each.kind),
            "name": each.name,
            "detail": each.detail,
            "digest": each.digest,
            "text": noun(each),
        }
        for each in sorted(set(traces.inputs(state.trace)))
    ]
    stored = {"outcome": state.outcome, "seconds": state.seconds, "checked_at": state.checked_at}
    return {**stored, "key": key.whole, "parts": key._asdict(), "inputs": inputs}


def _lines(inputs: list[dict[str, str]], *, is_whole: bool) -> list[str]:
    lines, many = set(), Counter[tuple[str, str]]()
    for each in inputs:
        kind = Kind(each["kind"])
        if kind in _MANY and not is_whole:
            many[each["text"] if kind is Kind.LIBRARY else "pytest's configuration", _MANY[kind]] += 1
        elif kind in _OF_A_NAME and each["digest"] == ABSENT and not is_whole:
            many[f"{each['name']}: what it does not define", "name"] += 1
        else:
            text = each["name"] if kind is Kind.LIBRARY else each["text"] + "()" * (kind is Kind.FUNCTION)
            lines.add(text + " (absent)" * (each["digest"] == ABSENT))
    return sorted(
        [*lines, *(text if count == 1 else f"{text} ({counted(count, unit)})" for (text, unit), count in many.items())]
    )


def _check_name(project: Project, path: str, name: str) -> None:
    if not path.endswith(".py") or not os.path.isfile(path):
        raise Failure(f"{path} is no Python file, so it has no name {name}")
    outline = CurrentDigests(project.places).sources.at(path).outline
    names = {*outline.binders, *outline.bodies}
    is_member = name.partition(".")[0] in names and name.rpartition(".")[2].encode() in (
        CurrentDigests(project.places).sources.at(path).text or b""
    )
    if name not in names and not is_member:
        raise Failure(f"{os.path.relpath(path)} has no name {name}{suggestion(name, sorted(names))}")


def _concerns(project: Project, path: str, name: str) -> Callable[[Fact], bool]:
    places = project.places
    file, parent, is_new = places.portable(path), places.portable(os.path.dirname(path)), not os.path.lexists(path)
    is_function = bool(name) and name in CurrentDigests(places).sources.at(path).outline.bodies

    def concerns(fact: Fact) -> bool:
        if fact.kind in (Kind.GLOB, Kind.MATCHES):
            pattern = os.path.join(
                *((places.absolute(fact.name), fact.detail) if fact.detail else (places.root, fact.name))
            )
            fits = any(
                fnmatch.fnmatchcase(path, each) for each in (pattern, f"{pattern}/*", pattern.replace("**/", ""))
            )
            return fits and (is_new or fact.kind is Kind.GLOB)
        if fact.kind is Kind.TOOL:
            found = shutil.which(places.absolute(fact.name) if "/" in fact.name else fact.name)
            return found is not None and os.path.realpath(found) == os.path.realpath(path)
        if fact.kind in _NO_PATH or not fact.name:
            return False
        if not name:
            is_below = fact.name.startswith(f"{file}/") or (
                file == "." and not fact.name.startswith(("/", "<", "~", ".."))
            )
            return fact.name == file or is_below or (is_new and fact.kind is Kind.LISTING and fact.name == parent)
        if fact.name != file or fact.kind not in (*_OF_A_NAME, *_OF_ANY_NAME):
            return False
        if is_function:  # Its body, which is what edits mostly change.
            return fact.kind in (Kind.FILE, Kind.NORMALISED) or (fact.kind is Kind.FUNCTION and fact.detail == name)
        return fact.kind in _OF_ANY_NAME or fact.detail.partition(".")[0] == name.partition(".")[0]

    return concerns


def _reached(
    index: Index, numbers: dict[str, int | None], concerns: Callable[[Fact], bool]
) -> tuple[list[str], dict[str, str]]:
    """The items that use it, and those that need them, each with the item through which."""
    traces = Traces(index, lambda *_: "")
    direct, users = [], dict[str, list[str]]()
    for nodeid, number in progress(list(numbers.items()), "searching"):
        if number is not None:
            direct += [nodeid] if traces.select(number, concerns) else []
            for fact in traces.select(number, _is_link):
                users.setdefault(fact.name, []).append(nodeid)
    later, pending, seen = {}, list(direct), set(direct)
    for nodeid in pending:
        for user in users.get(nodeid, ()):
            if user not in seen:
                seen.add(user)
                later[user] = nodeid
                pending.append(user)
    return direct, later


def _is_link(fact: Fact) -> bool:
    return fact.kind in (Kind.UPSTREAM, Kind.AFTER)
