"""Paths that come into being before the first test, such as a folder that a conftest.py or a plugin makes.

The plan is made after that, so a fact that such a path was missing needs a kind of its own: it holds while each run
finds the path missing at first.
"""

from collections.abc import Sequence

from ...inputs.current import CurrentDigests
from ...inputs.model import ABSENT, Fact, Kind
from ..names.nodes import Scope, give


class StartUp:
    def __init__(self, today: CurrentDigests) -> None:
        self._today = today
        self.is_over = False
        self._askers: dict[str, set[Scope]] = {}  # of each missing path
        self._ensured: set[str] = set()
        self.made: set[str] = set()

    def misses(self, path: str, owners: Sequence[Scope]) -> None:
        self._today.missed_at_start.add(path)
        self._askers.setdefault(path, set()).update(owners)

    def makes(self, path: str, *, only_if_missing: bool) -> None:
        """Whoever makes a folder only if it is missing does not depend on that. Those who look into it do."""
        self.made.add(path)
        if only_if_missing:
            self._askers.pop(path, None)
            self._ensured.add(path)

    def facts_of_contents(self, folder: str) -> list[Fact]:
        """For a reader of a folder that the run has made. In the next run it may be there, with other contents."""
        is_inside = folder.startswith(self._today.places.root)
        return self._absence(folder) if is_inside and folder in self._ensured else []

    def settle(self) -> None:
        askers, self._askers = self._askers, {}
        for path, owners in askers.items():
            give(owners, *self._absence(path))

    def _absence(self, path: str) -> list[Fact]:
        return self._today.spelt(Kind.ABSENT_AT_START if path in self.made else Kind.EXISTS, path, ABSENT)
