"""The JSON of --cache-report. Within one version, fields are only added."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ...decide.bookkeeper import Bookkeeper
from ...decide.keys import Key
from ...decide.planner import Verdict
from ...decide.traces import Traces
from ...store.access import Store
from ...store.index import Index
from ...store.rows import NO_TRACE

if TYPE_CHECKING:
    from .corpus_summary import CorpusSummary

VERSION = 1


def write_report(
    path: Path,
    verdicts: Sequence[Verdict],
    outcomes: Mapping[str, str],
    bookkeeper: Bookkeeper,
    store: Store,
    corpora: "CorpusSummary | None",
    seconds_net: float,
) -> None:
    def read_keys(index: Index) -> dict[str, Key]:
        traces = Traces(index, lambda *_: "")
        states = {each.nodeid: each.matches[0][:2] for each in verdicts if each.cached}
        for nodeid, passes in index.passes(bookkeeper.saved).items():
            states.update((nodeid, each[:2]) for each in passes if each.trace == bookkeeper.saved[nodeid])
        return {
            nodeid: traces.key(trace, nodeid, identity)
            for nodeid, (trace, identity) in states.items()
            if trace != NO_TRACE
        }

    keys = store.read(read_keys) or {}
    decisions = [verdict.public() for verdict in verdicts]
    items = [
        {
            **dataclasses.asdict(decision),
            "outcome": verdict.matches[0].outcome if verdict.cached else outcomes.get(decision.nodeid),
            "not_stored": bookkeeper.uncacheable.get(decision.nodeid),
            "non_deterministic": corpora.deviations.get(decision.nodeid) if corpora else None,
            "key": key.whole if (key := keys.get(decision.nodeid)) else None,
            "parts": key._asdict() if key else None,
        }
        for verdict, decision in zip(verdicts, decisions, strict=True)
    ]
    summary = {
        "selected": len(decisions),
        "ran": len(outcomes),
        "cached": sum(each.cached for each in decisions),
        "hits": sum(each.hit for each in decisions),
        "seconds_saved": sum(each.seconds for each in decisions if each.cached),
        "seconds_net": seconds_net,
    }
    violations = [dataclasses.asdict(each) for each in bookkeeper.violations]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="ascii") as file:
        document = {"version": VERSION, "summary": summary, "items": items, "violations": violations}
        json.dump({**document, "corpora": corpora.standings if corpora else []}, file, indent=1)
        file.write("\n")
