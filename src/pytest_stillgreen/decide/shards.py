"""Splits a plan into parts of about equal time. Every machine that has the plan finds the same parts."""

import heapq
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# A file, class or function stays whole, and sets its fixtures up once, unless it is a larger share of a shard.
_LARGEST_WHOLE = 1 / 8


def groups_of(links: Iterable[tuple[str, str]]) -> dict[str, str]:
    """For each node id in a link, the least of all that it is linked with."""
    leaders: dict[str, str] = {}

    def leader(name: str) -> str:
        while leaders.setdefault(name, name) != name:
            leaders[name] = leaders[leaders[name]]
            name = leaders[name]
        return name

    for link in links:
        first, second = sorted(map(leader, link))
        leaders[second] = first
    return {name: leader(name) for name in list(leaders)}


def shard_of(items: Sequence[Mapping[str, Any]], number: int, count: int) -> set[str]:
    """The node ids of one part, counted from 1. Items with the same `group` stay together."""
    timed = [each["seconds"] for each in items if each["seconds"]]
    usual = sum(timed) / len(timed) if timed else 1
    weights = {each["nodeid"]: 0 if each["cached"] else each["seconds"] or usual for each in items}
    totals = Counter[str]()
    for nodeid, weight in weights.items():
        totals.update(dict.fromkeys(_wholes(nodeid), weight))
    small = sum(weights.values()) / count * _LARGEST_WHOLE
    groups: dict[str, set[str]] = {}
    for each in items:
        whole = next((name for name in _wholes(each["nodeid"]) if totals[name] <= small), each["nodeid"])
        groups.setdefault(each["group"] or whole, set()).add(each["nodeid"])
    loads, chosen = [(0.0, each) for each in range(1, count + 1)], set[str]()
    for weight, name in sorted((-sum(sorted(weights[each] for each in group)), name) for name, group in groups.items()):
        load, shard = heapq.heappop(loads)
        heapq.heappush(loads, (load - weight, shard))
        chosen.update(groups[name] if shard == number else ())
    return chosen


def _wholes(nodeid: str) -> list[str]:
    parts = nodeid.partition("[")[0].split("::")
    return ["::".join(parts[:end]) for end in range(1, len(parts) + 1)]
