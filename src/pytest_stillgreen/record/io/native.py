"""Attributes the reads that only the kernel saw."""

from collections.abc import Iterable, Iterator

from ...inputs.disk import Disk
from ...inputs.places import Places
from ...inputs.real import real, status
from ...observe.native import Overflow, watch

MAX_FOLDERS = 5000
_NOT_DATA = (".git", ".hg", ".tox", ".nox", "node_modules", "site-packages")


class NativeReads:
    def __init__(self, places: Places, disk: Disk, interfaces: Iterable[str]) -> None:
        self._disk = disk
        folders = list(_folders(places))
        self._watcher = watch(folders[:MAX_FOLDERS], interfaces)
        self.is_partial = self._watcher is not None and len(folders) > MAX_FOLDERS
        self.since = real.time_ns()

    def take(self, opened: set[str], *, with_children: bool) -> list[str] | None:
        """The files read since the last call, less those that Python code opened. None if events were lost."""
        try:
            reads = self._watcher.reads() if self._watcher else ()
        except Overflow:
            return None
        paths = {path for path, ours in reads if ours or with_children} - opened - self._disk.hashed
        opened.clear()
        self._disk.hashed.clear()
        return [path for path in paths if not path.endswith((".py", ".pyc", ".so")) and status(path)]

    def close(self) -> None:
        if self._watcher:
            self._watcher.close()
            self._watcher = None


def _folders(places: Places) -> Iterator[str]:
    """Nearest first."""
    found = [places.root]
    for folder in found:
        try:
            with real.scandir(folder) as listing:
                entries = list(listing)
        except OSError:
            continue
        if folder == places.root or not any(entry.name in ("pyvenv.cfg", "CACHEDIR.TAG") for entry in entries):
            yield folder
            if len(found) <= 2 * MAX_FOLDERS:
                below = (entry for entry in entries if entry.is_dir(follow_symlinks=False))
                found += (
                    each.path for each in below if each.name not in _NOT_DATA and not places.is_ignored(each.path)
                )
