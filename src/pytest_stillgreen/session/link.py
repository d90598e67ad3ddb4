"""What a run with the cache offers to the parts that also work without it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pytest

from ..decide.planner import Verdict
from .notices import Notices
from .observation import Observation
from .settings import Settings


@dataclass(frozen=True)
class Link:
    settings: Settings
    notices: Notices
    observation: Observation
    cached_after_all: Callable[[str], None]  # An item that waited for others need not run.
    running: dict[str, Verdict] = field(default_factory=dict)  # by node id, once the plan is made


LINK = pytest.StashKey[Link]()
