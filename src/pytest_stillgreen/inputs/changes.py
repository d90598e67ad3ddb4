"""Tells whether a path has changed since a child used it.

A child's log is read after the event, so a digest may be of a later state than the one that the child saw.
The evidence is each inode's change time, which no program can set.
"""

import os
import stat
from collections.abc import Callable, Container

from .model import Kind
from .real import SEP, changed_at, entries, link_target, real

_OF_CONTENT = (Kind.FILE, Kind.LIBRARY, Kind.PROGRAM, Kind.NORMALISED)
_OF_STATUS = (Kind.STATUS, Kind.MODIFIED)
_OF_ENTRIES = (Kind.LISTING, Kind.COLLECTABLE)
_MAY_BE_ABSENT = (Kind.LINK, Kind.INSTALLED)  # Observers report these whether or not the path is there.
_MAX_LINKS = 40
_SECOND_NS = 1_000_000_000
_TICK_NS = 20_000_000  # A new entry and its folder are stamped at most this far apart.


def changed_since_use(
    kind: Kind, path: str, since_ns: int, is_own: Callable[[str], bool], own_folders: Container[str]
) -> bool:
    """Whether someone else may have changed what a child saw of `path` at some moment after `since_ns`.

    The path is absolute, and is not one that the child found missing. `is_own` says that the run wrote or
    removed a path, or that it is ignored. `own_folders` has those in which the run added or removed entries.
    """
    changes = _Changes(since_ns, is_own, own_folders)
    drive, rest = os.path.splitdrive(path)
    here, pending, links = drive + SEP, rest.split(SEP)[::-1], 0
    while pending and links <= _MAX_LINKS:
        folder, here = here, real.normpath(real.join(here, pending.pop()))
        found = _entry(here)
        if found is None:
            if is_own(here) or is_own(path) or (kind in _MAY_BE_ABSENT and folder in own_folders):
                return False
            return changes.is_recent(_entry(folder))
        if changes.is_replaced(here, found):
            return True
        if stat.S_ISLNK(found.st_mode) and (pending or kind is not Kind.LINK):
            target = link_target(here) or ""
            drive, rest = os.path.splitdrive(target)
            here = drive + SEP if real.isabs(target) else folder
            pending += rest.split(SEP)[::-1]
            links += 1
    return changes.is_altered(kind, here, path)


class _Changes:
    """What others have done since one moment."""

    def __init__(self, since_ns: int, is_own: Callable[[str], bool], own_folders: Container[str]) -> None:
        self._since, self._is_own, self._own_folders = since_ns, is_own, own_folders

    def is_recent(self, found: os.stat_result | None) -> bool:
        return found is not None and self._is_since(changed_at(found))

    def is_replaced(self, path: str, found: os.stat_result) -> bool:
        """Whether a link or folder on the way has taken the place of another."""
        if not self.is_recent(found) or self._is_own(path):
            return False
        if stat.S_ISLNK(found.st_mode):
            return True
        # A change of its entries moves both times of a folder. A rename moves one, and both of its parent's.
        if not stat.S_ISDIR(found.st_mode) or changed_at(found) - found.st_mtime_ns <= _TICK_NS:
            return False
        parent = _entry(real.split(path)[0])
        return parent is not None and self._is_since(parent.st_mtime_ns)

    def is_altered(self, kind: Kind, target: str, path: str) -> bool:
        """Whether the file or folder that `path` leads to has changed in a way that matters to `kind`."""
        found = _entry(target)
        if found is None or not self.is_recent(found) or self._is_own(target):
            return False
        if not stat.S_ISDIR(found.st_mode):
            return kind in _OF_CONTENT or (kind in _OF_STATUS and stat.S_ISREG(found.st_mode))
        if kind not in _OF_ENTRIES:
            return False
        # The run may know the folder by either name.
        names = {target, path}
        if not any(self._is_own_change(each, found) for each in names):
            return True
        return any(all(self._has_arrived(real.join(each, name)) for each in names) for name in entries(target))

    def _is_own_change(self, folder: str, found: os.stat_result) -> bool:
        """Whether the run accounts for the last change of a folder's entries."""
        if folder in self._own_folders:
            return True
        paths = (real.join(folder, name) for name in entries(folder))
        own = (_entry(path) for path in paths if self._is_own(path))
        return any(each and changed_at(each) >= changed_at(found) - _TICK_NS for each in own)

    def _has_arrived(self, path: str) -> bool:
        """An entry that someone else has written to cannot be told from a new one."""
        found = _entry(path)
        if found is None or not self.is_recent(found) or self._is_own(path):
            return False
        return not (stat.S_ISDIR(found.st_mode) and self._is_own_change(path, found))

    def _is_since(self, stamp_ns: int) -> bool:
        # Some file systems round down to one or two seconds. The others lag by a few milliseconds, about as long
        # as a child takes to start. Allowing for that too would void whatever was prepared just before it.
        earliest = self._since if stamp_ns % _SECOND_NS else self._since - 2 * _SECOND_NS
        return earliest <= stamp_ns <= real.time_ns()  # A time in the future is another clock's.


def _entry(path: str) -> os.stat_result | None:
    try:
        return real.lstat(path)
    except (OSError, ValueError):
        return None
