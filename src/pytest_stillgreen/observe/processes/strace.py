"""Turns strace's log into events."""

import codecs
import re
from collections.abc import Iterator, Sequence

from ...inputs.real import real, tidy
from ...inputs.roles import SYSTEM
from .. import events

_LINE = re.compile(rb"(\d+) +(?:<\.\.\. \w+ resumed>)?(.*)")
_CALL = re.compile(rb"(\w+)\((.*)\) += (-?\d+|\?)(?:<.*>)?(?: (E[A-Z]+))?")
_OF_A_DESCRIPTOR, _ITS_STATUS = b'>, "", ', b"AT_EMPTY_PATH) = 0"  # glibc's `fstat`, which is a third of all calls
_UNFINISHED = b" <unfinished ...>"
# A quoted path, perhaps after the descriptor that it is relative to.
_PATH = re.compile(rb'(?:(AT_FDCWD|\d+)<((?:[^>\\]|\\.)*)>, )?"((?:[^"\\]|\\.)*)"')
_DESCRIPTOR = re.compile(rb"\d+<((?:[^>\\]|\\.)*)>")
_OPENED = re.compile(rb"\) += \d+<(/(?:[^>\\]|\\.)*)>$")
_INTERNET = re.compile(rb'sin6?_port=htons\((\d+)\).*?"([0-9a-fA-F:.]+)"')
_UNIX = re.compile(rb'sun_path=(@?)"((?:[^"\\]|\\.)*)"')
_WANTS_A_FOLDER = re.compile(rb'O_DIRECTORY|/\.{0,2}"')
_OPENS = ("open", "openat", "openat2", "creat")
_STATS = ("stat", "lstat", "newfstatat", "statx", "access", "faccessat", "faccessat2", "stat64", "fstatat64")
_CHANGES = ("chmod", "fchmodat", "truncate", "chown", "lchown", "fchownat", "utimensat", "utime", "utimes")
_ABSOLUTE = re.compile(rb'^ *\w+\((AT_FDCWD<[^"]*>, )?"/')
_POINTER = re.compile(rb", 0x[0-9a-f]+")
_ONLY_LOOK = frozenset({events.READ, events.STAT, events.MISSING, events.LINK})
_MANY_LINES = 50_000

Event = tuple[str, str, str]
# Every program looks for its libraries, so most lines are the same in each log. By the line, less pid and pointers.
_of_the_system: dict[bytes, tuple[Event, ...]] = {}


class StraceLog:
    def __init__(self, folder: str, launchers: int = 1) -> None:
        self.pids: set[int] = set()
        self._programs = -launchers  # A launcher's calls are not the child's.
        self._placed: set[bytes] = set()  # the pids whose working folder has shown
        self._unfinished: dict[int, bytes] = {}
        self._folder_of: dict[int, set[str]] = {}
        # A process whose working folder has not shown yet may be in any that its relatives have been in.
        self._folders = {folder}

    def read(self, line: bytes) -> Sequence[Event]:
        if line.endswith(_ITS_STATUS) and _OF_A_DESCRIPTOR in line:
            return ()
        pid, _, call = line.partition(b" ")
        key = _POINTER.sub(b"", call)
        if key in _of_the_system and pid in self._placed and self._programs > 0:
            return _of_the_system[key]
        found = tuple(self._parse(line))
        is_common = found and all(op in _ONLY_LOOK and path.startswith(SYSTEM) for op, path, _ in found)
        if is_common and len(_of_the_system) < _MANY_LINES and _ABSOLUTE.search(call):
            _of_the_system[key] = found
        return found

    def _parse(self, line: bytes) -> Iterator[Event]:
        parts = _LINE.match(line)
        if parts is None:
            return
        pid, text = int(parts[1]), parts[2]
        self.pids.add(pid)
        text = self._unfinished.pop(pid, b"") + text
        if text.endswith(_UNFINISHED):
            self._unfinished[pid] = text.removesuffix(_UNFINISHED)
        elif call := _CALL.match(text):
            name, error = call[1].decode(), (call[4] or b"").decode()
            self._programs += name == "execve" and not error
            if self._programs < 1:
                return
            if name in ("connect", "sendto", "bind"):
                yield from self._address(pid, name, call[2], error)
            else:
                yield from self._file_call(pid, name, call[2], error)

    def _address(self, pid: int, name: str, arguments: bytes, error: str) -> Iterator[Event]:
        op = events.BIND if name == "bind" else events.CONNECT
        if op == events.BIND and error:
            return
        if found := _INTERNET.search(arguments):
            yield op, found[2].decode(), found[1].decode()
        elif found := _UNIX.search(arguments):
            paths = ["\0" + _text(found[2])] if found[1] else self._resolve(pid, None, _text(found[2]))
            yield from ((events.MISSING if error == "ENOENT" else op, path, "") for path in paths)

    def _file_call(self, pid: int, name: str, arguments: bytes, error: str) -> Iterator[Event]:
        if name in ("getdents64", "fchdir"):
            if found := _DESCRIPTOR.match(arguments):
                if name == "fchdir":
                    self._move(pid, [_text(found[1])])
                else:
                    yield events.LIST, _text(found[1]), ""
            return
        paths = []
        for found in list(_PATH.finditer(arguments))[:2]:
            base = _text(found[2]) if found[1] else None
            if found[1] == b"AT_FDCWD" and base:
                self._move(pid, [base])
            paths.append(self._resolve(pid, base, _text(found[3])) if found[3] else [])
        if not paths or name == "getcwd":
            return
        if name.startswith(("rename", "link", "symlink")) and len(paths) == 2 and not error:
            is_symbolic = name.startswith("symlink")
            yield from ((events.TREE, path, "") for path in paths[0] if not is_symbolic)
            yield from ((events.REMOVE, path, "") for path in paths[0] if name.startswith("rename"))
            yield from ((events.SYMLINK if is_symbolic else events.CREATE, path, "") for path in paths[1])
            return
        if name == "chdir" and not error:
            self._move(pid, paths[0])
        flags = arguments.rpartition(b'"')[2]
        # Python looks for modules below a script that is on its search path.
        is_below_a_file = error == "ENOTDIR" and name in _OPENS + _STATS and not _WANTS_A_FOLDER.search(arguments)
        for op in [events.MISSING] if error == "ENOENT" or is_below_a_file else _ops(name, flags, error):
            is_new = op == events.CREATE and (name.startswith("mk") or b"O_EXCL" in flags)
            yield from ((op, path, events.NEW if is_new else "") for path in paths[0])

    def _move(self, pid: int, folders: list[str]) -> None:
        self._folder_of[pid] = set(folders)
        self._folders.update(folders)
        self._placed.add(b"%d" % pid)

    def _resolve(self, pid: int, base: str | None, path: str) -> list[str]:
        bases = [base] if base else self._folder_of.get(pid, self._folders)
        return sorted({tidy(real.join(each, path)) for each in bases})


def opened_path(line: bytes) -> str:
    """Where the file really is that a call has opened, whatever links led to it."""
    found = _OPENED.search(line)
    return _text(found[1]) if found else ""


def _ops(name: str, flags: bytes, error: str) -> list[str]:
    if name.startswith("readlink"):
        return [events.LINK]
    if name in _STATS and error != "EACCES":
        # Tools such as make decide by times. The content stands in for them: it cannot change while they stay.
        return [events.STAT, events.READ, *([events.LINK] if b"NOFOLLOW" in flags or name == "lstat" else [])]
    if error:
        return [events.STAT]
    if name in _OPENS:
        if name == "creat" or b"O_TRUNC" in flags or b"O_EXCL" in flags:
            return [events.CREATE]
        if b"O_WRONLY" in flags:
            return [events.APPEND]
        return [events.READ, events.APPEND] if b"O_RDWR" in flags else [events.READ]
    if name.startswith("execve"):
        return [events.PROGRAM]
    if name.startswith("mk"):
        return [events.CREATE]
    if name.startswith(("unlink", "rmdir")):
        return [events.REMOVE]
    return [events.APPEND] if name in _CHANGES else [events.PROBE]


def _text(escaped: bytes) -> str:
    return real.fsdecode(codecs.escape_decode(escaped)[0] if b"\\" in escaped else escaped)
