"""What a run with the cache offers to the parts that also work without it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pytest

from ..decide.planner import Verdict
from .output.notices import Notices
from .running.observation import Observation
from .settings import Settings

if TYPE_CHECKING:
    from .sharing import Sharing


@dataclass(frozen=True)
class Link:
    settings: Settings
    notices: Notices
    observation: Observation
    cached_after_all: Callable[[str], None]  # An item that waited for others need not run.
    sharing: "Sharing | None"
    to_run: list[Verdict] = field(default_factory=list)  # once the plan is made
    _by_id: dict[str, Verdict] = field(default_factory=dict)

    def running(self, nodeid: str) -> Verdict | None:
        if not self._by_id:  # Few runs ask.
            self._by_id.update((each.nodeid, each) for each in self.to_run)
        return self._by_id.get(nodeid)


LINK = pytest.StashKey[Link]()
