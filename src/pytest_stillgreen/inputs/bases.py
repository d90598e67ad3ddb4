"""Inputs that can be asked about again.

A basis is one fact that holds many: all that some answers rest on. While it holds, so do they. Once it has changed,
they are asked for again, and the result stays cached if they come out the same. Both are named after their topic.
"""

import json
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

from .model import OF_SOURCE, Fact, Kind, digest_of

# The first word of a question
VALUE, IMPORT = "value", "import"
_OF_CODE = OF_SOURCE | {Kind.NAME, Kind.SIGNATURE, Kind.OUTLINE}
IN_AN_OUTLINE = _OF_CODE - {Kind.FUNCTION, Kind.TEXT, Kind.TOP_LEVEL}
MAY_BE_IN_A_BASIS = _OF_CODE | {Kind.FILE, Kind.EXISTS, Kind.STATUS, Kind.LISTING, Kind.VARIABLE, Kind.EFFECTS}
_END_OF_A_HASH = re.compile(r"(?<=[0-9a-f]{16})[0-9a-f]{48}")


def basis(topic: str, facts: Iterable[Fact]) -> Fact:
    rows = sorted((*each[:3], shortened(each.kind, each.digest)) for each in facts)
    return Fact(Kind.BASIS, topic, json.dumps(rows, separators=(",", ":")), digest_of(rows))


@lru_cache(1024)
def facts_in(basis: Fact) -> tuple[Fact, ...]:
    return tuple(_shared(*row) for row in json.loads(basis.detail))


def unfolded(facts: Iterable[Fact]) -> Iterator[Fact]:
    """With the facts of each basis in its place."""
    for fact in facts:
        yield from facts_in(fact) if fact.kind is Kind.BASIS else [fact]


def shortened(kind: Kind, digest: str) -> str:
    """As a basis has it. The digests of code are many."""
    return _END_OF_A_HASH.sub("", digest) if kind in _OF_CODE else digest


@lru_cache(1 << 14)
def _shared(*row: str) -> Fact:
    return Fact.from_json(list(row))
