"""A plan as JSON: what it says, the state in which it was made, and whether that is still the state."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..inputs.current import CurrentDigests
from ..inputs.model import OF_SOURCE, Fact, Kind, digest_of
from ..store.index import Index
from ..store.rows import NO_TRACE, Pass
from . import causes
from .planner import NEW, Verdict
from .shards import shard_of
from .traces import Traces

VERSION = 1
COSMETIC, ADDITIVE, REACHING = "cosmetic", "additive", "reaching"
_NAMED = 5

Document = dict[str, Any]


class Refusal(Exception):
    """Why a plan cannot be used."""


def describe(
    verdicts: Sequence[Verdict],
    identities: Mapping[str, bytes],
    groups: Mapping[str, str],
    index: Index | None,
    traces: Traces | None,
    today: CurrentDigests,
) -> Document:
    known = _inputs(verdicts, index, traces) if index and traces else []
    state = {today.fact(*fact[:3]) for fact in known}
    contents = today.sources.contents()  # They stand for the facts of their source.
    state = {
        fact for fact in state if fact.kind not in OF_SOURCE and (fact.kind is not Kind.NAME or "+" in fact.digest)
    }
    state |= {Fact(Kind.FILE, name, "", content) for name, content in contents.items()}
    items = [
        {
            "nodeid": each.nodeid,
            "cached": each.cached,
            "reasons": list(each.reasons),
            "seconds": each.seconds,
            "outcome": each.matches[0].outcome if each.cached else None,
            "identity": identities[each.nodeid].hex(),
            "checked_at": each.matches[0].checked_at if each.cached else None,
            "group": groups.get(each.nodeid),
        }
        for each in verdicts
    ]
    document: Document = {"version": VERSION, "items": items, "state": sorted(map(list, state))}
    return {**document, "hash": hash_of(document), "changes": _changes(verdicts, _edited(index, today))}


def hash_of(document: Document) -> str:
    decided = sorted((each["nodeid"], each["cached"] and each["identity"]) for each in document["items"])
    return digest_of(json.dumps([decided, document["state"]]))


def load(path: Path) -> Document:
    try:
        document = json.loads(path.read_bytes())
        if document["version"] != VERSION:
            raise Refusal(f"{path} is a plan of version {document['version']}, and this release reads {VERSION}")
        if document["hash"] != hash_of(document):
            raise Refusal(f"{path} was edited: its content does not match its hash")
        if not all(isinstance(each, str) for each in document["arguments"]):
            raise TypeError("its arguments are no texts")
    except OSError as error:
        raise Refusal(f"the plan cannot be read: {error}") from None
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise Refusal(f"{path} is not a plan from `stillgreen plan --save` ({type(error).__name__}: {error})") from None
    return dict(document)


def renamed(document: Document, nodeids: Iterable[str]) -> dict[str, str]:
    """An id that holds the time or a random value is never the same twice. Such items pair up within their function."""
    planned, selected = [each["nodeid"] for each in document["items"]], list(nodeids)
    kept = set(planned).intersection(selected)
    sides: dict[str, tuple[list[str], list[str]]] = {}
    for side, names in enumerate((planned, selected)):
        for name in (each for each in names if each not in kept and each.endswith("]")):
            sides.setdefault(name.partition("[")[0], ([], []))[side].append(name)
    return {
        old: new for olds, news in sides.values() if len(olds) == len(news) for old, new in zip(olds, news, strict=True)
    }


def shard(document: Document, identities: Mapping[str, bytes], number: int, count: int) -> set[str]:
    """Its node ids here. Where the parameters behind an id differ, its whole function runs, or some might not."""
    today = renamed(document, identities)
    planned = {today.get(each["nodeid"], each["nodeid"]): each["identity"] for each in document["items"]}
    own = {today.get(each, each) for each in shard_of(document["items"], number, count)}
    unsure = {each.partition("[")[0] for each in own if planned[each] != identities[each].hex()}
    return own | {each for each in identities if each.partition("[")[0] in unsure}


def follow(
    document: Document,
    verdicts: Sequence[Verdict],
    identities: Mapping[str, bytes],
    withdrawn: Mapping[str, float],
    today: CurrentDigests,
) -> None:
    """Makes the verdicts those of the plan. `withdrawn` has the time of each item's last violation."""
    planned = {each["nodeid"]: each for each in document["items"]}
    for old, new in renamed(document, identities).items():
        planned[new] = {**planned.pop(old), "cached": False, "reasons": [NEW]}
    facts = map(Fact.from_json, document["state"])
    changes = [causes.change(fact, now) for fact in facts if (now := today.digest(*fact[:3])) != fact.digest]
    files = {name for kind, name, *_ in document["state"] if kind == Kind.FILE}
    changes += (f"{name} is loaded now" for name in today.imported.modules if name not in files)
    changes += (f"{nodeid} is no longer selected" for nodeid in planned if nodeid not in identities)
    for verdict in verdicts:
        item = planned.get(verdict.nodeid)
        if item is None:
            changes.append(f"{verdict.nodeid} is new")
        elif item["cached"] and item["identity"] != identities[verdict.nodeid].hex():
            changes.append(f"the parameters, marks or fixtures of {verdict.nodeid} changed")
        elif item["cached"] and verdict.trouble and not verdict.cached:
            changes.append(f"{verdict.nodeid} must run now: {verdict.reasons[0]}")
        elif item["cached"] and withdrawn.get(verdict.nodeid, -1) >= item["checked_at"]:
            changes.append(f"the result of {verdict.nodeid} was withdrawn")
    if changes:
        found = causes.essential(changes)
        more = f"; and {len(found) - _NAMED} more" if len(found) > _NAMED else ""
        raise Refusal(f"the plan is stale: {'; '.join(found[:_NAMED])}{more}")
    for verdict in verdicts:
        item = planned[verdict.nodeid]
        if item["cached"] and not verdict.matches:  # This store need not be the one that the plan was made from.
            verdict.matches = [
                Pass(NO_TRACE, identities[verdict.nodeid], item["outcome"], float(item["seconds"]), 0, 0)
            ]
        verdict.cached, verdict.reasons = item["cached"], tuple(map(str, item["reasons"]))


def _inputs(verdicts: Sequence[Verdict], index: Index, traces: Traces) -> list[Fact]:
    """What a stage gives is known only to a store, so the inputs of that stage stand for it."""
    running = {each.last_trace for each in verdicts if each.last_trace is not None and not each.cached}
    found = traces.union(running, _is_of_the_project)
    pending, stages = {each.matches[0].trace for each in verdicts if each.cached}, set[str]()
    while pending:
        found += traces.union(pending, _is_an_input)
        needed = {fact.name for fact in traces.union(pending, _is_upstream)} - stages
        stages |= needed
        pending = {each for name in needed for each in index.actions.traces(name) if not traces.changes(each)}
    return found


def _is_upstream(fact: Fact) -> bool:
    return fact.kind is Kind.UPSTREAM


def _is_an_input(fact: Fact) -> bool:
    return fact.kind not in (Kind.OUTPUT, Kind.STATE, Kind.WIDENING, Kind.ANSWER, Kind.AFTER, Kind.UPSTREAM)


def _is_of_the_project(fact: Fact) -> bool:
    """An item that runs anyway may find another machine as it likes."""
    return _is_an_input(fact) and fact.kind.part == "source" and not fact.name.startswith(("/", "~", "<", ".."))


def _edited(index: Index | None, today: CurrentDigests) -> list[str]:
    """The Python files whose text is not what the last run saw."""
    before = index.analysed_versions() if index else {}
    return sorted(
        each.name for each in today.sources.by_path.values() if before.get(each.name, each.version) != each.version
    )


def _changes(verdicts: Iterable[Verdict], edited: Sequence[str]) -> list[Document]:
    groups: dict[tuple[str, str], list[Verdict]] = {}
    for verdict in verdicts:
        for reason in verdict.reasons if not verdict.cached else ():
            key = (ADDITIVE, verdict.nodeid.partition("::")[0]) if reason == NEW else (REACHING, reason)
            groups.setdefault(key, []).append(verdict)
    named = {word.removesuffix(":") for _, text in groups for word in (text, text.partition(": ")[0], *text.split())}
    groups.update(((COSMETIC, name), []) for name in edited if name not in named)
    changes = [
        {"change": text, "kind": kind, "items": len(group), "seconds": sum(each.seconds for each in group)}
        for (kind, text), group in groups.items()
    ]
    return sorted(changes, key=lambda each: ((REACHING, ADDITIVE, COSMETIC).index(each["kind"]), -each["items"]))
