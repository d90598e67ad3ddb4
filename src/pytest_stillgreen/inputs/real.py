"""The operating system, out of reach of the mocks of the code under test."""

import _io
import gc
import os
import time


class _Real:
    """Attributes of an instance, because pyfakefs and freezegun rewrite the globals of every module."""

    def __init__(self) -> None:
        self.stat = os.stat
        self.lstat = os.lstat
        self.access = os.access
        self.readlink = os.readlink
        self.listdir = os.listdir
        self.scandir = os.scandir
        self.getcwd = os.getcwd
        self.getpid = os.getpid
        self.geteuid = getattr(os, "geteuid", lambda: -1)
        self.kill = os.kill
        self.unlink = os.unlink
        self.open = os.open
        self.read = os.read
        self.write = os.write
        self.close = os.close
        self.get_inheritable = os.get_inheritable
        self.FileIO = _io.FileIO
        self.fsdecode = os.fsdecode
        self.fsencode = os.fsencode
        self.join = os.path.join
        self.split = os.path.split
        self.isabs = os.path.isabs
        self.normpath = os.path.normpath
        self.relpath = os.path.relpath
        self.time_ns = time.time_ns
        self.clock_gettime_ns = getattr(time, "clock_gettime_ns", lambda _: time.time_ns())
        self.sleep = time.sleep
        self.compile = compile


real = _Real()
SEP = os.sep
_APPEND = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)
_MAX_LINKS = 40


class no_collections:
    """For work that makes many objects and no cycles. They would set off walks over the whole heap."""

    def __enter__(self) -> None:
        self._was_enabled = gc.isenabled()
        gc.disable()

    def __exit__(self, *_: object) -> None:
        if self._was_enabled:
            gc.enable()


def now() -> float:
    return real.time_ns() / 1e9


def status(path: str) -> os.stat_result | None:
    try:
        return real.stat(path)
    except (OSError, ValueError):
        return None


def changed_at(found: os.stat_result) -> int:
    """In nanoseconds. On Windows `st_ctime` is the time of creation."""
    return max(found.st_ctime_ns, found.st_mtime_ns) if SEP == "\\" else found.st_ctime_ns


def has_a_folder(name: str) -> bool:
    return "/" in name or SEP in name


def read_bytes(path: str, start: int = 0, size: int = -1) -> bytes | None:
    try:
        with real.FileIO(path) as file:
            if start:
                file.seek(start)
            return file.read(size)
    except (OSError, ValueError):
        return None


def append_bytes(path: str, data: bytes) -> None:
    """Opens the file each time: the code under test may close or count descriptors."""
    descriptor = real.open(path, _APPEND, 0o600)
    try:
        while data:
            data = data[real.write(descriptor, data) :]
    finally:
        real.close(descriptor)


def entries(folder: str) -> list[str]:
    try:
        return real.listdir(folder)
    except (OSError, ValueError):
        return []


def link_target(path: str) -> str | None:
    try:
        return real.readlink(path)
    except (OSError, ValueError):
        return None


def follow_links(path: str, depth: int = 0, folders: dict[str, str] | None = None) -> str:
    """Like `os.path.realpath` for an absolute path. `folders` remembers where those on the way lead."""
    folder, name = real.split(path)
    if folder == path or depth > _MAX_LINKS:
        return path
    folders = {} if folders is None else folders
    if folder not in folders:
        folders[folder] = follow_links(folder, depth, folders)
    path = real.normpath(real.join(folders[folder], name))
    target = link_target(path)
    return path if target is None else follow_links(real.join(real.split(path)[0], target), depth + 1, folders)


def tidy(path: str) -> str:
    """Normalise an absolute path. `link/..` is the parent of the link's target, so links are followed up to there."""
    before, dots, after = path.rpartition(SEP + "..")
    if dots and after[:1] in ("", SEP):
        path = follow_links(before + dots) + after
    return real.normpath(path)


def shebang(path: str) -> list[str]:
    head = read_bytes(path, size=256) or b""
    return real.fsdecode(head[2:].partition(b"\n")[0]).split() if head.startswith(b"#!") else []


class Tail:
    """Reads the whole lines that a growing file has gained."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._offset = 0

    def new_lines(self) -> list[bytes]:
        data = read_bytes(self.path, self._offset) or b""
        data = data[: data.rfind(b"\n") + 1]
        self._offset += len(data)
        return data.split(b"\n")[:-1]
