"""The folders in which the jobs of one run work, shared by all of its processes."""

import contextlib
import itertools
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from ..inputs.model import digest_of
from ..store.blobs import remove_tree
from .jobs import Job
from .process import end_orphan


def work_folder(store: Path) -> Path:
    """The same with the cache and without. It is outside the project, so that no tool finds the project from it."""
    user = os.geteuid() if os.name == "posix" else ""
    return Path(os.path.realpath(tempfile.gettempdir()), f"stillgreen-work-{digest_of(str(store), user)[:12]}")


class Workspace:
    """A run takes the first slot that no other run is using. Paths that tools write into outputs thus stay the same."""

    def __init__(self, root: Path, run: str) -> None:
        self.root = root
        self._held: set[Job] = set()
        root.mkdir(mode=0o700, exist_ok=True)
        found = root.lstat()
        if os.name == "posix" and (found.st_uid != os.geteuid() or found.st_mode & 0o022 or root.is_symlink()):
            raise PermissionError(f"{root} is not this user's own; remove it, or set TMPDIR")
        with FileLock(self.root / "lock"):
            (self.root / "locks").mkdir(exist_ok=True)
            self.slot = self._claim(run)
            self._presence = FileLock(self.slot / f"{os.getpid()}-{id(self)}.lock", thread_local=False)
            self._presence.acquire()

    def keep(self) -> None:
        """Something has failed. The folders stay until the next run, to be looked at."""
        (self.slot / "keep").touch()

    def close(self) -> None:
        with contextlib.suppress(OSError), FileLock(self.root / "lock"):
            self._presence.release()
            if not (self.slot / "keep").exists() and not _is_in_use(self.slot):
                _clear(self.slot)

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
        slot = next(itertools.filterfalse(_is_in_use, slots))
        _clear(slot)
        slot.mkdir()
        (slot / "run").write_text(run)
        return slot


def clear_idle_slots(root: Path) -> bool:
    """Returns whether no run is using any."""
    if not root.is_dir():
        return True
    with FileLock(root / "lock"):
        slots = [each for each in root.iterdir() if each.name.isdigit()]
        idle = list(itertools.filterfalse(_is_in_use, slots))
        for slot in idle:
            _clear(slot)
        if idle == slots:
            remove_tree(root / "locks")
        return idle == slots


def _is_in_use(slot: Path) -> bool:
    for presence in slot.glob("*.lock"):
        try:
            with FileLock(presence, timeout=0):
                continue
        except Timeout:
            return True
    return False


def _clear(slot: Path) -> None:
    for folder in slot.glob("*/"):
        end_orphan(folder)
    remove_tree(slot)
