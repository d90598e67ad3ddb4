"""What a run with the cache offers to the parts that also work without it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pytest

from ..decide.planner import Verdict
from .notices import Notices
from .observation import Observation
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
    running: dict[str, Verdict] = field(default_factory=dict)  # by node id, once the plan is made


LINK = pytest.StashKey[Link]()
