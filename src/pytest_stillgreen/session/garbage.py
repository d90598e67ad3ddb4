"""One collection of the store's garbage, for the end of a run and for `stillgreen gc`."""

from pathlib import Path
from typing import NamedTuple

from ..inputs.real import now
from ..store.access import Store
from ..store.index import Index
from ..store.upkeep import Limits, Progress, unhurried

_LONGEST_STAGE_SECONDS = 3600


class Collected(NamedTuple):
    entries: int
    blobs: int


def collect_garbage(store: Store, limits: Limits, progress: Progress[Path] = unhurried) -> Collected:
    from ..corpus.workspace import clear_idle_slots, work_folder  # It needs `filelock`.

    counts = []

    def evict(index: Index) -> None:
        counts.append(index.upkeep.evict(store.path, limits, now()))

    store.write(evict)
    grace = 0 if clear_idle_slots(work_folder(store.path)) else _LONGEST_STAGE_SECONDS
    blobs = store.read(lambda index: index.upkeep.drop_orphans(store.path, grace, progress))
    store.shrink()
    return Collected(sum(counts), blobs or 0)
