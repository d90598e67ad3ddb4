"""Digests of files and folders."""

import glob
import os
import stat
from collections.abc import Callable, Container, Iterable
from hashlib import file_digest, sha256
from typing import NamedTuple

from .model import ABSENT, digest_of
from .places import Matcher, Places
from .real import changed_at, entries, link_target, read_bytes, real, status

# A file changed this recently can change again without its times moving (FAT counts in two seconds).
_SETTLE_NS = 2_500_000_000
# Some file systems stamp to the tick of a coarse clock. Those that keep fractions tick at least this often.
_FINE_SETTLE_NS = 50_000_000
WAL = "-wal"  # SQLite's log beside a database. A reader may leave an empty one, which says nothing.
_SMALL = 1 << 18
_TIME_OF = "time of "
_MODULE_ENDINGS = (".py", ".pyc", ".so", ".pyd")


class Hint(NamedTuple):
    """While a file's signature stays the same, so does its digest."""

    signature: str
    digest: str


def signature(found: os.stat_result | None) -> str:
    if found is None:
        return ABSENT
    return f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns} {found.st_ino}"


def changed_since(path: str, moment_ns: int) -> bool:
    found = status(path)
    return found is not None and moment_ns <= changed_at(found) <= real.time_ns()


class Disk:
    def __init__(self, places: Places) -> None:
        self._places = places
        self.hints: dict[str, Hint] = {}
        self.new_hints: dict[str, Hint] = {}
        self.hashed: set[str] = set()  # so that our own reads can be told from those of native code
        self._touched: set[str] = set()
        self._importable: dict[str, tuple[str, dict[str, list[str]]]] = {}

    def content(self, path: str) -> str:
        found = status(path)
        if found is None or not stat.S_ISREG(found.st_mode):
            return _type_of(found)
        if not found.st_size and path.endswith(WAL):
            return ABSENT
        hint = self.hints.get(path)
        if hint and hint.signature == signature(found):
            return hint.digest
        settled = _is_settled(found)
        self.hashed.add(path)
        if found.st_size < _SMALL and self._places.is_made_by_an_installer(path):
            text = real.fsdecode(read_bytes(path) or b"")
            if "\0" not in text and (portable := self._places.portable_text(text)) != text:
                return digest_of(portable)
        try:
            with real.FileIO(path) as file:
                hashed = sha256(file.read()) if found.st_size < _SMALL else file_digest(file, sha256)
                digest = hashed.hexdigest()
        except OSError:
            return "unreadable"
        if settled:
            self._note(path, Hint(signature(found), digest))
        return digest

    def read(self, path: str) -> bytes | None:
        found = status(path)
        self.hashed.add(path)
        settled, text = found and _is_settled(found), read_bytes(path)
        if settled and text is not None and self.hints.get(path, ("",))[0] != signature(found):
            self._note(path, Hint(signature(found), sha256(text).hexdigest()))
        return text

    def remembered(self, key: str, version: str, work_out: Callable[[], str]) -> str:
        if self.hints.get(key, ("",))[0] != version:
            self.hints[key] = self.new_hints[key] = Hint(version, work_out())
        return self.hints[key].digest

    def exists(self, path: str) -> str:
        return _type_of(status(path))

    def status(self, path: str) -> str:
        found = status(path)
        if found is None:
            return ABSENT
        size = found.st_size if stat.S_ISREG(found.st_mode) else 0
        allowed = "".join(letter for letter, mode in zip("rwx", (4, 2, 1), strict=True) if real.access(path, mode))
        return f"{stat.filemode(found.st_mode)} {allowed} {size}"

    def link(self, path: str) -> str:
        target = link_target(path)
        return ABSENT if target is None else digest_of(self._places.portable_text(target))

    def modified(self, path: str) -> str:
        """A time that a test has set stands for the one before it, or each run would outdate the last."""
        found, hint = status(path), self.hints.get(_TIME_OF + path)
        if hint and (path in self._touched or hint.signature == signature(found)):
            return hint.digest
        return ABSENT if found is None else str(found.st_mtime_ns)

    def before_touch(self, path: str) -> None:
        self.hints[_TIME_OF + path] = Hint("", self.modified(path))
        self._touched.add(path)

    def after_touches(self) -> None:
        while self._touched:
            key = _TIME_OF + (path := self._touched.pop())
            self.hints[key] = self.new_hints[key] = Hint(signature(status(path)), self.hints[key].digest)

    def listing(self, folder: str, without: Container[str] = ()) -> str:
        try:
            with real.scandir(folder) as found:
                listed = [
                    (entry.name, entry.is_dir(), entry.is_symlink())
                    for entry in found
                    if entry.path not in without and not self._places.is_ignored(entry.path)
                ]
        except (OSError, ValueError):
            return self.exists(folder)
        return digest_of(sorted(listed))

    def collectable(self, folder: str, patterns: Iterable[str]) -> str:
        wanted = Matcher(patterns)
        try:
            with real.scandir(folder) as found:
                kept = (entry for entry in found if entry.is_dir() or wanted.match(entry.name))
                listed = [(each.name, each.is_dir()) for each in kept if not self._places.is_state_of_a_tool(each.path)]
        except (OSError, ValueError):
            return self.exists(folder)
        return digest_of(sorted(listed))

    def installed(self, folder: str) -> str:
        return digest_of(sorted(name for name in entries(folder) if name.endswith((".dist-info", ".egg-info", ".pth"))))

    def candidates(self, folder: str, module: str) -> str:
        found = status(folder)
        known = self._importable.get(folder)
        if known is None or known[0] != signature(found):
            by_stem: dict[str, list[str]] = {}
            for name in sorted(entries(folder)):
                if "." not in name or name.endswith(_MODULE_ENDINGS):
                    by_stem.setdefault(name.partition(".")[0], []).append(name)
            known = (signature(found), by_stem)
            if found and _is_settled(found):
                self._importable[folder] = known
        names = known[1].get(module, [])
        if module in names and status(real.join(folder, module, "__init__.py")):
            names = [*names, "__init__.py"]
        return " ".join(names) or ABSENT

    def matches(self, folder: str, pattern: str) -> list[str]:
        found = glob.iglob(pattern, root_dir=folder, recursive=True, include_hidden=True)
        paths = {real.normpath(real.join(folder, each)) for each in found}
        return sorted(path for path in paths if not self._places.is_state_of_a_tool(path))

    def names_matching(self, folder: str, pattern: str) -> str:
        return digest_of(list(map(self._places.portable, self.matches(folder, pattern))))

    def glob(self, pattern: str) -> str:
        """A folder that matches stands for all the files below it."""
        root = self._places.root
        matches = set(glob.glob(os.path.expanduser(pattern), root_dir=root, recursive=True, include_hidden=True))
        for match in list(matches):
            below = real.join(glob.escape(match), "**")
            matches.update(glob.glob(below, root_dir=root, recursive=True, include_hidden=True))
        paths = {real.normpath(real.join(root, match)) for match in matches}
        kept = (path for path in paths if not self._places.is_ignored(path))
        return digest_of(sorted((self._places.portable(path), self.content(path)) for path in kept))

    def _note(self, path: str, hint: Hint) -> None:
        # On Windows the third time is that of creation, so an edit can leave the signature as it was.
        if os.name == "posix":
            self.hints[path] = self.new_hints[path] = hint


def _is_settled(found: os.stat_result) -> bool:
    wait = _FINE_SETTLE_NS if changed_at(found) % 10_000_000 else _SETTLE_NS
    return real.time_ns() - changed_at(found) > wait


def _type_of(found: os.stat_result | None) -> str:
    if found is None:
        return ABSENT
    return "file" if stat.S_ISREG(found.st_mode) else "folder" if stat.S_ISDIR(found.st_mode) else "special"
