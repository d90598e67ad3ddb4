"""The key of a trace. Each part is `digest_of` the sorted rows of its inputs."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from itertools import compress
from typing import NamedTuple

from ..inputs.model import PARTS, REMARKS, Fact, Kind, digest_of, digest_of_list


class Key(NamedTuple):
    source: str
    toolchain: str
    env: str
    config: str

    @property
    def whole(self) -> str:
        return digest_of(*self)


class _Row(NamedTuple):
    values: tuple[str, ...]
    text: str


class LedgerKeys:
    """For the traces of one ledger. A report needs all their keys, so each fact is sorted and spelled once."""

    def __init__(self, facts: Mapping[int, Fact]) -> None:
        self._width = max(facts, default=0) + 1
        self._places: dict[str, list[int]] = {part: [] for part in PARTS}
        self._rows: dict[str, list[_Row]] = {part: [] for part in PARTS}
        for row, place in sorted((_row_of(fact), place) for place, fact in facts.items() if is_input(fact)):
            self._places[row.values[-1]].append(place)
            self._rows[row.values[-1]].append(row)

    def of(self, shared: int, own: Iterable[Fact]) -> Key:
        is_set = f"{shared:0{self._width}b}"[::-1].encode().replace(b"0", b"\0").__getitem__
        chosen = {part: list(compress(self._rows[part], map(is_set, self._places[part]))) for part in PARTS}
        for row in map(_row_of, filter(is_input, own)):
            rows = chosen[row.values[-1]]
            rows.insert(bisect_left(rows, row), row)
        return Key(*(digest_of_list(dict.fromkeys([row.text for row in chosen[part]])) for part in PARTS))


def is_input(fact: Fact) -> bool:
    return fact.kind not in REMARKS and fact.kind is not Kind.ANSWER


def _row_of(fact: Fact) -> _Row:
    detail = "" if fact.kind is Kind.BASIS else fact.detail  # Its digest says the same in short.
    values = (str(fact.kind), fact.name, detail, fact.digest, fact.kind.part)
    return _Row(values, repr(values))
