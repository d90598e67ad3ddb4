"""Files and folders by their content. A blob is written whole or not at all, and checked whenever it is read."""

import os
import re
import shutil
import stat
import time
from collections.abc import Iterator, Sequence
from hashlib import file_digest, sha256
from pathlib import Path
from typing import NamedTuple

FILE, FOLDER, LINK = "file", "folder", "link"
DRAFT = "draft-"
DIGEST = re.compile("[0-9a-f]{64}")
_CHUNK = 1 << 20


class Missing(Exception):
    """A blob is gone or damaged, or a list of entries makes no sense."""


class Entry(NamedTuple):
    path: str  # relative, with slashes
    kind: str
    mode: int
    content: str  # a file's digest, or a link's target


class Blobs:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, digest: str) -> Path:
        if not DIGEST.fullmatch(digest):
            raise Missing(f"{digest!r} names no blob")
        return self.folder / digest[:2] / digest

    def is_intact(self, digest: str) -> bool:
        try:
            return digest_of_file(self.path(digest)) == digest
        except (OSError, Missing):
            return False

    def put(self, source: Path, digest: str) -> None:
        if self.is_intact(digest):
            os.utime(self.path(digest))  # The collection of garbage leaves recent blobs alone.
            return
        self.path(digest).parent.mkdir(parents=True, exist_ok=True)
        draft = self.folder / f"{DRAFT}{os.getpid()}-{time.time_ns()}"
        try:
            if _copy(source, draft) == digest:
                draft.replace(self.path(digest))
        finally:
            draft.unlink(missing_ok=True)

    def get(self, digest: str, target: Path) -> None:
        try:
            is_intact = _copy(self.path(digest), target) == digest
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise Missing(str(error)) from error
        if not is_intact:
            raise Missing(f"blob {digest} is damaged")

    def restore(self, entries: Sequence[Entry], folder: Path) -> None:
        """Into a new folder. Each entry lies in a folder that was made here, so nothing gets outside."""
        remove_tree(folder)
        folder.mkdir(parents=True)
        made, seen = {""}, set()
        for path, kind, mode, content in entries:
            parent, _, name = path.rpartition("/")
            is_plain = name not in ("", ".", "..") and os.path.basename(name) == name and "\0" not in name
            if (
                not is_plain
                or parent not in made
                or path in seen
                or path.startswith("/")
                or os.path.lexists(folder / path)
            ):
                raise Missing(f"{path!r} is no place for an output")
            seen.add(path)
            if kind == FOLDER:
                (folder / path).mkdir()
                made.add(path)
            elif kind == LINK:
                (folder / path).symlink_to(content)
            else:
                self.get(content, folder / path)
                (folder / path).chmod(mode & 0o777)
        for entry in reversed(entries):
            if entry.kind == FOLDER:
                (folder / entry.path).chmod(entry.mode & 0o777)


def entries_of(folder: Path) -> list[Entry]:
    """Each folder comes before what it holds. Sockets and pipes are left out."""
    found = []
    for path, status in walk(folder):
        mode = status.st_mode & 0o777
        if stat.S_ISLNK(status.st_mode):
            found.append(Entry(path, LINK, 0, os.readlink(folder / path)))
        elif stat.S_ISDIR(status.st_mode):
            found.append(Entry(path, FOLDER, mode, ""))
        elif stat.S_ISREG(status.st_mode):
            found.append(Entry(path, FILE, mode, digest_of_file(folder / path)))
    return found


def walk(folder: Path) -> Iterator[tuple[str, os.stat_result]]:
    """Follows no link."""
    pending = [""] if folder.is_dir() and not folder.is_symlink() else []
    for prefix in pending:
        with os.scandir(folder / prefix) as listing:
            for entry in sorted(listing, key=lambda each: each.name):
                status = entry.stat(follow_symlinks=False)
                yield prefix + entry.name, status
                if stat.S_ISDIR(status.st_mode):
                    pending.append(f"{prefix}{entry.name}/")


def remove_tree(folder: Path) -> None:
    """Also where a tool has made its folders read-only."""
    if folder.is_symlink() or folder.is_file():
        folder.unlink()
    shutil.rmtree(folder, ignore_errors=True)
    if folder.exists():
        folder.chmod(0o700)
        for path, status in walk(folder):
            if stat.S_ISDIR(status.st_mode):
                (folder / path).chmod(0o700)
        shutil.rmtree(folder)


def digest_of_file(path: Path) -> str:
    with path.open("rb", buffering=0) as file:
        return file_digest(file, sha256).hexdigest()


def _copy(source: Path, target: Path) -> str:
    hashed = sha256()
    with source.open("rb") as reader, target.open("wb") as writer:
        while chunk := reader.read(_CHUNK):
            hashed.update(chunk)
            writer.write(chunk)
    return hashed.hexdigest()
