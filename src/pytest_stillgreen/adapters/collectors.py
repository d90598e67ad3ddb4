"""Items that are steps of one thing: a Sybil page, a notebook, or a class that is marked `incremental`."""

from collections.abc import Iterator, Sequence

import pytest

from .protocol import Adapter, Need


class Collectors(Adapter):
    """Nothing says that the items of an unknown collector can run apart, so each needs the one before it."""

    def needs(self, items: Sequence[pytest.Item]) -> Iterator[Need]:
        last: dict[object, pytest.Item] = {}
        for item in items:
            unit = _unit_of(item)
            if unit is not None:
                if unit in last:
                    yield item, last[unit]
                last[unit] = item


def _unit_of(item: pytest.Item) -> object:
    if hasattr(item, "has_own_inputs"):  # A stage names its needs itself.
        return None
    if not isinstance(item.parent, pytest.Module | pytest.Class):
        return next((each for each in item.listchain() if isinstance(each, pytest.File)), item.parent)
    return item.parent if item.get_closest_marker("incremental") else None
