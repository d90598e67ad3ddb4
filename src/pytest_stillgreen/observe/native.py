"""Sees native code read the project's files, on Linux: the kernel reports every read below the watched folders."""

import ctypes
import os
import struct
from collections.abc import Iterable, Iterator

from ..inputs.real import real

# Accessed, closed without writing, or opened, as a file that stays mapped only is: the same bits in both interfaces.
_READ = 0x1 | 0x10 | 0x20
_IS_FOLDER, _OVERFLOW = 0x40000000, 0x4000
_FANOTIFY_FLAGS = 0x1 | 0x2 | 0x400 | 0x800  # close on exec, non-blocking, report the folder and the name
_ON_CHILD, _MARK_ADD, _AT_FDCWD = 0x08000000, 0x1, -100
_HANDLE_SIZE = 128


class Overflow(Exception):
    """The kernel dropped events."""


class Watcher:
    """Each read comes with whether this process may have made it."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = _checked(descriptor)

    def add(self, folder: str) -> None:
        raise NotImplementedError

    def reads(self) -> set[tuple[str, bool]]:
        found: set[tuple[str, bool]] = set()
        while True:
            try:
                found.update(self._parse(real.read(self._descriptor, 1 << 16)))
            except BlockingIOError:
                return found

    def close(self) -> None:
        real.close(self._descriptor)

    def _parse(self, data: bytes) -> Iterator[tuple[str, bool]]:
        raise NotImplementedError


class _Fanotify(Watcher):
    """Says which process read. Containers often forbid it."""

    def __init__(self, libc: ctypes.CDLL) -> None:
        super().__init__(libc.fanotify_init(_FANOTIFY_FLAGS, os.O_RDONLY))
        self._libc = libc
        self._folders: dict[bytes, str] = {}

    def add(self, folder: str) -> None:
        path, mask = real.fsencode(folder), ctypes.c_uint64(_READ | _ON_CHILD)
        handle = ctypes.create_string_buffer(struct.pack("I", _HANDLE_SIZE), 8 + _HANDLE_SIZE)
        _checked(self._libc.name_to_handle_at(_AT_FDCWD, path, handle, ctypes.byref(ctypes.c_int()), 0x400))
        _checked(self._libc.fanotify_mark(self._descriptor, _MARK_ADD, mask, _AT_FDCWD, path))
        self._folders[handle.raw[: 8 + struct.unpack_from("I", handle.raw)[0]]] = folder

    def _parse(self, data: bytes) -> Iterator[tuple[str, bool]]:
        while data:
            length, header, mask, pid = struct.unpack_from("I2xHQ4xi", data)
            if mask & _OVERFLOW:
                raise Overflow
            record, data = data[header + 12 : length], data[length:]
            end = 8 + struct.unpack_from("I", record)[0]
            name = real.fsdecode(record[end:].partition(b"\0")[0])
            if folder := self._folders.get(record[:end]):
                yield real.join(folder, name), pid == real.getpid()


class _Inotify(Watcher):
    def __init__(self, libc: ctypes.CDLL) -> None:
        super().__init__(libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC))
        self._libc = libc
        self._folders: dict[int, str] = {}

    def add(self, folder: str) -> None:
        self._folders[_checked(self._libc.inotify_add_watch(self._descriptor, real.fsencode(folder), _READ))] = folder

    def _parse(self, data: bytes) -> Iterator[tuple[str, bool]]:
        start = 0
        while start < len(data):
            watch, mask, _, length = struct.unpack_from("iIII", data, start)
            start += 16 + length
            if mask & _OVERFLOW:
                raise Overflow
            if length and not mask & _IS_FOLDER and watch in self._folders:
                yield real.join(self._folders[watch], real.fsdecode(data[start - length : start].rstrip(b"\0"))), True


def watch(folders: Iterable[str], allowed: Iterable[str]) -> Watcher | None:
    """The best of the allowed interfaces that works here."""
    folders = list(folders)
    for name, kind in (("fanotify", _Fanotify), ("inotify", _Inotify)):
        watcher = None
        try:
            if name in allowed:
                watcher = kind(ctypes.CDLL(None, use_errno=True))
                for folder in folders:
                    watcher.add(folder)
                return watcher
        except (OSError, AttributeError, TypeError):
            if watcher:
                watcher.close()
    return None


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
