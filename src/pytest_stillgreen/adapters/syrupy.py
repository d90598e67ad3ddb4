"""syrupy fails a run in which a snapshot has gone unused.

It is told that the cached tests were skipped, which keeps their snapshots out of that count. It matches those by the
name of the function alone, so the rest of this module keeps a cached case from hiding an unused snapshot of another.
"""

import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import pytest

from .protocol import Adapter


class Syrupy(Adapter):
    def needs_every_test(self) -> str:
        if hasattr(self.config.option, "update_snapshots"):  # Otherwise it is switched off.
            _ = sys.modules["syrupy.session"].ItemStatus.SKIPPED, _locations().matches_snapshot_name
        return ""

    def compares_items(self, items: Sequence[pytest.Item]) -> bool:
        name = getattr(self.config.option, "snapshot_dirname", "__snapshots__")
        has_folder = any((folder / name).exists() for folder in {item.path.parent for item in items})
        return self._session() is not None and (has_folder or any(map(_takes_snapshots, items)))

    def neighbours(self, items: Sequence[pytest.Item]) -> Mapping[pytest.Item, list[str]]:
        """Each case has the others of its function. The first test in a folder, which searches it, has all."""
        cases: dict[str, list[str]] = {}
        found: dict[pytest.Item, list[str]] = {}
        by_folder: dict[Path, list[pytest.Item]] = {}
        for item in filter(_takes_snapshots, items) if self._session() else ():
            found[item] = cases.setdefault(_function_of(item.nodeid), [])
            found[item].append(item.nodeid)
            by_folder.setdefault(item.path.parent, []).append(item)
        for users in by_folder.values():
            found[min(users, key=lambda item: item.nodeid)] = [each.nodeid for each in users]
        return found

    def leaves_out(self, left_out: Collection[str], running: Collection[str]) -> None:
        if (session := self._session()) is None:
            return
        collected = session._collected_items
        nodeids = collected.keys() if isinstance(collected, dict) else {item.nodeid for item in collected}
        skipped = sys.modules["syrupy.session"].ItemStatus.SKIPPED
        session._selected_items.update((nodeid, skipped) for nodeid in nodeids if nodeid in left_out)
        matches = _locations().matches_snapshot_name

        def matches_unless_anothers(location: Any, name: str) -> bool:
            if not matches(location, name):
                return False
            ends = (at + 1 for at, letter in enumerate(name) if letter == "]")
            owners = (_function_of(location.nodeid) + name[name.find("[") : end] for end in ends)
            return location.nodeid not in left_out or not any(each in running for each in owners)

        patch = pytest.MonkeyPatch()
        patch.setattr(_locations(), "matches_snapshot_name", matches_unless_anothers)
        self.config.add_cleanup(patch.undo)

    def doubts(self, passed: Collection[str]) -> Mapping[str, str]:
        """Were they cached, the next run might not see the unused snapshot."""
        report = getattr(self._session(), "report", None)
        if report is None or not report.num_unused or self.config.option.warn_unused_snapshots:
            return {}
        if getattr(report, "should_delete_unused_snapshots", self.config.option.update_snapshots):
            return {}
        stems = {Path(part).stem for each in report.used for part in Path(each.location).parts[-2:]}
        doubted = (each for each in passed if PurePosixPath(each.partition("::")[0]).stem in stems)
        return dict.fromkeys(doubted, "a snapshot was unused last time")

    def _session(self) -> Any:
        return getattr(self.config, "_syrupy", None)


def _locations() -> Any:
    return sys.modules["syrupy.location"].PyTestLocation


def _takes_snapshots(item: pytest.Item) -> bool:
    return "snapshot" in getattr(item, "fixturenames", ())


def _function_of(nodeid: str) -> str:
    file, _, name = nodeid.partition("::")
    return f"{file}::{name.partition('[')[0]}"
