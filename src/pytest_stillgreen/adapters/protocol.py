"""The questions that a run puts to each adapter."""

from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from typing import Protocol

import pytest

Need = tuple[pytest.Item, pytest.Item]  # an item, and one that must run before it


class Databases(Protocol):
    """What a run offers for databases that outlast it."""

    def is_kept(self, name: str, stamp: str, remedy: str) -> None:
        """The fixture under way has readied this database, and will not drop it.

        `stamp` differs whenever the database has been built again or migrated. `remedy` tells the user how to rebuild.
        """


class Adapter:
    """The base of all adapters. Each method's default is that the plugin does not mind."""

    skipping_modules: Set[str] = frozenset()  # those that skip a test because of what became of another

    def __init__(self, config: pytest.Config) -> None:
        self.config = config

    def needs_every_test(self) -> str:
        """Why no test may be left out of this run, if that is so."""
        return ""

    def compares_items(self, items: Sequence[pytest.Item]) -> bool:
        """Whether the plugin holds these items against those of other files, so that all must be collected."""
        return False

    def needs(self, items: Sequence[pytest.Item]) -> Iterable[Need]:
        """The pairs of selected items that run together or not at all."""
        return ()

    def neighbours(self, items: Sequence[pytest.Item]) -> Mapping[pytest.Item, list[str]]:
        """For items that must run again when other items come or go: the names of those."""
        return {}

    def has_set_up(self, fixture: str, databases: Databases) -> None:
        """Called at the end of the set-up of each session fixture."""

    def leaves_out(self, left_out: Collection[str], running: Collection[str]) -> None:
        """Called with node ids before the plugin sums up a run that lacks some tests. They may not all be known."""

    def doubts(self, passed: Collection[str]) -> Mapping[str, str]:
        """After the plugin has summed up: the results that may have turned the run red, each with the reason."""
        return {}


def rewrites(option: str) -> str:
    """The reason for running every test under an option that writes expected values."""
    return f"{option} rewrites expected values"
