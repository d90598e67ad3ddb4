"""pytest-order. A test that is put after another is taken to need it."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import pytest

from .protocol import Adapter, Need


class PytestOrder(Adapter):
    def compares_items(self, items: Sequence[pytest.Item]) -> bool:
        return any(_labels(item, "after") or _labels(item, "before") for item in items)

    def needs(self, items: Sequence[pytest.Item]) -> Iterator[Need]:
        marked = [item for item in items if item.get_closest_marker("order")]
        by_name: dict[str, list[tuple[str, pytest.Item]]] = {}  # each item under the last name of each of its ids
        for item in items if self.compares_items(marked) else ():
            ids = {item.nodeid, item.nodeid.partition("[")[0]}
            ids.update(each.nodeid for each in item.listchain() if isinstance(each, pytest.Class))
            for nodeid in ids:
                by_name.setdefault(_last_name(nodeid), []).append((nodeid, item))

        def meant(item: pytest.Item, relation: str) -> Iterator[pytest.Item]:
            """A label is the end of an id whose start it shares with the marked item's."""
            for label in _labels(item, relation):
                for nodeid, other in by_name.get(_last_name(label), ()):
                    if nodeid.endswith(label) and item.nodeid.startswith(nodeid.removesuffix(label)):
                        yield other

        for item in marked:
            yield from ((item, other) for other in meant(item, "after"))
            yield from ((other, item) for other in meant(item, "before"))
        yield from _numbered_steps(marked)


def _numbered_steps(items: Sequence[pytest.Item]) -> Iterator[Need]:
    """Within a class or module, `order(2)` needs `order(1)`."""
    steps: dict[object, dict[int, list[pytest.Item]]] = {}
    for item in items:
        mark = next(item.iter_markers("order"))
        number = mark.args[0] if mark.args else mark.kwargs.get("index")
        if isinstance(number, int) and number >= 0:
            steps.setdefault(item.parent, {}).setdefault(number, []).append(item)
    for by_number in steps.values():
        for earlier, later in pairwise(sorted(by_number)):
            yield from product(by_number[later], by_number[earlier])


def _labels(item: pytest.Item, relation: str) -> list[str]:
    labels: list[str] = []
    for mark in item.iter_markers("order"):
        given = mark.kwargs.get(relation) or ()
        labels += map(str, given if isinstance(given, list | tuple) else [given])
    return labels


def _last_name(nodeid: str) -> str:
    return nodeid.rpartition("::")[2]
