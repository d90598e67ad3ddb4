"""The folders in which the jobs of one run work, shared by all of its processes."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from ..inputs.model import digest_of
from ..store.blobs import remove_tree
from .jobs import Job
from .process import end_orphan


class Workspace:
    """A run takes the first slot that no other run is using. Paths that tools write into outputs thus stay the same."""

    def __init__(self, root: Path, run: str) -> None:
        self.root = Path(os.path.realpath(root))
        self._held: set[Job] = set()
        (self.root / "locks").mkdir(parents=True, exist_ok=True)
        with FileLock(self.root / "lock"):
            self.slot = self._claim(run)
            self._presence = FileLock(self.slot / f"{os.getpid()}-{id(self)}.lock", thread_local=False)
            self._presence.acquire()

    def close(self) -> None:
        self._presence.release()

    def folder(self, job: Job) -> Path:
        readable = re.sub(r"[^A-Za-z0-9]+", "-", job.label)[-40:].strip("-")
        return self.slot / f"{digest_of(job.name, job.copy)[:12]}-{readable}"

    def locate(self, job: Job, part: str) -> str:
        return str(self.folder(job) / (part or "out"))

    @contextlib.contextmanager
    def turn(self, job: Job) -> Iterator[None]:
        """Excludes all other workers and runs. The lock goes with a process that dies."""
        if job in self._held:
            yield
            return
        with FileLock(self.root / "locks" / digest_of(job.name)[:24]).acquire(poll_interval=0.01):
            self._held.add(job)
            try:
                yield
            finally:
                self._held.remove(job)

    def _claim(self, run: str) -> Path:
        slots = [self.root / str(number) for number in range(len(os.listdir(self.root)) + 1)]
        for slot in slots:
            with contextlib.suppress(OSError):
                if (slot / "run").read_text() == run:
                    return slot
        slot = next(itertools.filterfalse(is_in_use, slots))
        clear(slot)
        slot.mkdir()
        (slot / "run").write_text(run)
        return slot


def is_in_use(slot: Path) -> bool:
    for presence in slot.glob("*.lock"):
        try:
            with FileLock(presence, timeout=0):
                continue
        except Timeout:
            return True
    return False


def clear(slot: Path) -> None:
    for folder in slot.glob("*/"):
        end_orphan(folder)
    remove_tree(slot)
