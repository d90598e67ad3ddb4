"""pytest-depends sorts all items by their `depends` marks, and skips those whose needs have not passed."""

import sys
from collections.abc import Iterator, Sequence

import pytest

from .protocol import Adapter, Need


class PytestDepends(Adapter):
    skipping_modules = frozenset({"pytest_depends"})

    def compares_items(self, items: Sequence[pytest.Item]) -> bool:
        return any(item.get_closest_marker("depends") for item in items)

    def needs(self, items: Sequence[pytest.Item]) -> Iterator[Need]:
        if self.compares_items(items):
            resolved = sys.modules["pytest_depends"].managers[-1].dependencies
            by_id = {item.nodeid: item for item in items}
            for nodeid in by_id.keys() & resolved.keys():
                yield from ((by_id[nodeid], by_id[each]) for each in by_id.keys() & resolved[nodeid].dependencies)
