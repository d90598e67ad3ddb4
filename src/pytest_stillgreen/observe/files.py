"""Sees files and folders: through audit events where they exist, and stand-ins for `os.stat` and its kin."""

from __future__ import annotations

import os
import stat
import sys

from ..inputs.real import entries, link_target, real, status, tidy
from ..inputs.roles import PROJECT, STDLIB, role_of
from . import events
from .askers import CODE, IMPORT, METADATA
from .bytecode import BytecodeCheck

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType
    from typing import Any

    from .core import Core

    Frame = FrameType | None

_WRITE_ONLY, _WRITES, _CREATES = os.O_WRONLY, os.O_WRONLY | os.O_RDWR, os.O_CREAT
_FROM_SCRATCH = os.O_TRUNC | os.O_EXCL
# The standard library's functions that look only at whether a path exists, and as what.
_ASK_THE_TYPE = frozenset({
    "exists", "lexists", "isfile", "isdir", "islink", "is_file", "is_dir", "is_symlink", "realpath", "_realpath",
    "_joinrealpath", "resolve", "select_exists", "samefile", "_samefile", "rmtree",
})  # fmt: skip
_ASK_THE_TIME = frozenset({"st_mtime", "st_mtime_ns", "st_ctime", "st_ctime_ns", "getmtime", "getctime"})
_PATH_MODULES = ("genericpath", "posixpath", "ntpath", "pathlib", "glob", "shutil")
_NATIVE_ON_WINDOWS = ("exists", "lexists", "isfile", "isdir", "islink")


class Files:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._descriptors: dict[int, str] = {}
        self.bytecode = BytecodeCheck()
        self.opened: set[str] = set()  # by Python code, for whatever purpose
        core.audited.update({
            "open": self._on_open,
            "os.listdir": self._on_list,
            "os.scandir": self._on_list,
            "os.chdir": self._on_chdir,
            "os.mkdir": self._on_mkdir,
            "os.remove": self._on_remove,
            "os.rmdir": self._on_remove,
            "os.rename": self._on_rename,
            "os.link": self._on_link,
            "os.symlink": self._on_symlink,
            "os.truncate": lambda frame, path, _: self._on_change(frame, events.APPEND, path),
            "os.utime": lambda frame, path, _, __, folder: self._on_change(frame, events.TOUCH, path, folder),
            "os.chmod": lambda frame, path, _, folder: self._on_change(frame, events.APPEND, path, folder),
            "_winapi.CopyFile2": self._on_copy,
            "sqlite3.connect": self._on_database,
        })  # fmt: skip
        self._precede(os, "stat", self._on_stat)
        lstat = self._precede(os, "lstat", lambda frame, path, **_: self._on_stat(frame, path, **_, follow_symlinks=0))
        self._precede(os, "access", lambda frame, path, *_, **more: self._on_stat(frame, path, **more))
        self._precede(os, "readlink", lambda frame, path, dir_fd=None: self._read(frame, events.LINK, path, dir_fd))
        self._precede(os, "fstat", self._on_fstat)
        self._precede(os, "getcwd", self._on_getcwd)
        core.stand_in(os, "open", self._os_open)
        for name in _NATIVE_ON_WINDOWS:
            if type(getattr(os.path, name)) is type(len):
                self._precede(os.path, name, lambda frame, path: self._read(frame, events.PROBE, path))
        globber = getattr(sys.modules.get("glob"), "_StringGlobber", None)
        if globber and "lstat" in vars(globber):  # Python 3.13 keeps a reference of its own.
            core.patch(globber, "lstat", lstat)

    def _precede(self, module: Any, name: str, handler: Callable[..., object]) -> object:
        original, core = getattr(module, name), self._core

        def observe(frame: Frame, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            try:
                handler(frame, *args, **kwargs)
            except TypeError as error:
                if error.__traceback__ and error.__traceback__.tb_next:
                    raise  # Otherwise the arguments are wrong, which the real function is about to say.

        def replacement(frame: Frame, /, *args: Any, **kwargs: Any) -> Any:
            __tracebackhide__ = True
            core.guarded(observe, frame, args, kwargs)
            return original(*args, **kwargs)

        return core.stand_in(module, name, replacement)

    def _os_open(self, frame: Frame, /, path: Any, flags: int, mode: int = 0o777, *, dir_fd: int | None = None) -> int:
        """The audit event leaves out `dir_fd`."""
        __tracebackhide__ = True
        absolute = self._core.guarded(self._opens, frame, path, flags, dir_fd)
        descriptor: int = self._core.covering(real.open, path, flags, mode, dir_fd=dir_fd)
        self._descriptors[descriptor] = absolute
        return descriptor

    def _absolute(self, frame: Frame, path: object, folder: int | None = None, asker: str = CODE) -> str:
        if type(path) is int:
            return self._descriptors.get(path) or ""
        try:
            text = real.fsdecode(path)  # type: ignore[arg-type]
        except TypeError:
            return ""
        if real.isabs(text):
            return tidy(text)
        if folder is not None and folder >= 0:
            base = self._descriptors.get(folder)
            if not base and asker == CODE:
                self._core.emit(frame, events.UNSEEN, f"opens {text} below an unknown folder", events.DECLARABLE)
            return tidy(real.join(base, text)) if base else ""
        try:
            base = real.getcwd()
        except OSError:
            return ""
        if asker == CODE:
            self._core.emit(frame, events.WORKING_FOLDER, base)
        return tidy(real.join(base, text))

    def _read(self, frame: Frame, op: str, path: object, folder: int | None = None) -> str:
        asker = self._core.askers.of(frame)
        if asker == METADATA and op != events.READ:
            op = events.INSTALLED
        elif asker not in (CODE, METADATA):
            return ""
        absolute = self._absolute(frame, path, folder, asker)
        if absolute:
            self._core.emit(frame, op, absolute)
        return absolute

    def _write(self, frame: Frame, op: str, path: object, folder: int | None = None, new: str = events.NEW) -> None:
        asker = self._core.askers.of(frame)
        absolute = "" if asker == IMPORT else self._absolute(frame, path, folder, asker)
        if not absolute:
            return
        if (asker == CODE or _is_temporary(frame)) and not _is_for_sockets(frame):
            is_new = status(absolute) is None
            op = events.CREATE if is_new and op == events.APPEND else op
            self._core.emit(frame, op, absolute, new if is_new else "")
        elif op in (events.CREATE, events.SYMLINK) and status(absolute) is None:
            self._core.emit(frame, events.CREATE, absolute, events.BY_TOOL)

    def _on_open(self, frame: Frame, path: object, _mode: object, flags: int) -> None:
        if type(path) is not int and not self._core.thread.covered:
            self._opens(frame, path, flags, None)

    def _opens(self, frame: Frame, path: object, flags: int, folder: int | None) -> str:
        absolute = self._absolute(None, path, folder, asker="")
        self.opened.add(absolute)
        if type(flags) is not int or (flags & _WRITES and _is_folder(absolute)):
            return absolute  # `tempfile` opens a folder for writing, and gets a file in it from an opener.
        if flags & _FROM_SCRATCH:
            if flags & os.O_EXCL or not flags & _CREATES:
                self._read(frame, events.PROBE, path, folder)
            if not (flags & os.O_EXCL and status(absolute)):
                self._write(frame, events.CREATE, path, folder)
        elif absolute.endswith(".pyc") and self._core.askers.of(frame) == IMPORT:
            if not self.bytecode.before_loading(absolute):
                self._core.emit(frame, events.PROGRAM, absolute)
        else:
            if not flags & _WRITE_ONLY:
                self._read(frame, events.READ, path, folder)
            if flags & _WRITES or flags & _CREATES:
                self._write(frame, events.APPEND, path, folder)
        return absolute

    def _on_stat(self, frame: Frame, path: object, **options: Any) -> None:
        op, caller = events.STAT, frame
        while caller is not None and str(caller.f_globals.get("__name__")).startswith(_PATH_MODULES):
            op = events.PROBE if caller.f_code.co_name in _ASK_THE_TYPE else op
            caller = caller.f_back
        absolute = self._read(frame, op, path, options.get("dir_fd"))
        if absolute and not options.get("follow_symlinks", True):
            self._core.emit(frame, events.LINK, absolute)
        if absolute and op == events.STAT and caller and _asks_the_time(caller):
            self._core.emit(frame, events.MODIFIED, absolute)

    def _on_list(self, frame: Frame, path: object) -> None:
        folder = self._read(frame, events.LIST, "." if path is None else path)
        # The entries of `os.scandir` have a `stat` method that no observer sees.
        code = frame.f_code if folder and frame else None
        if code and "scandir" in code.co_names and (code.co_name == "copytree" or role_of(code.co_filename) != STDLIB):
            for name in entries(folder):
                self._on_stat(frame, real.join(folder, name))

    def _on_fstat(self, frame: Frame, fd: int) -> None:
        if frame is not None and role_of(frame.f_code.co_filename) == PROJECT:
            path = link_target(f"/proc/self/fd/{fd}") or self._descriptors.get(fd) or ""
            if real.isabs(path) and status(path):
                self._on_stat(frame, path)

    def _on_getcwd(self, frame: Frame) -> None:
        if self._core.askers.of(frame) == CODE:
            self._absolute(frame, ".")

    def _on_chdir(self, frame: Frame, path: object) -> None:
        if absolute := self._absolute(frame, path):
            self._core.emit(frame, events.PROBE, absolute)

    def _on_mkdir(self, frame: Frame, path: object, _mode: int, folder: int) -> None:
        self._read(frame, events.PROBE, path, folder)
        if status(self._absolute(None, path, folder, asker="")) is None:
            self._write(frame, events.CREATE, path, folder, events.ENSURED if _only_ensures(frame) else events.NEW)

    def _on_change(self, frame: Frame, op: str, path: object, folder: int | None = None) -> None:
        self._read(frame, events.PROBE, path, folder)
        if status(self._absolute(None, path, folder, asker="")):
            self._write(frame, op, path, folder)

    def _on_remove(self, frame: Frame, path: object, folder: int) -> None:
        """Events come before the call, so one that is bound to fail must be told from one that is not."""
        absolute = self._absolute(None, path, folder, asker="")
        if entries(absolute) and link_target(absolute) is None:
            self._read(frame, events.LIST, path, folder)
        else:
            self._on_change(frame, events.REMOVE, path, folder)

    def _on_link(self, frame: Frame, source: object, target: object, below: int, target_below: int) -> bool:
        absolute = self._absolute(None, source, below, asker="")
        self._read(frame, events.TREE if _is_folder(absolute) else events.READ, source, below)
        exists = bool(status(absolute) or link_target(absolute))
        if exists:
            self._write(frame, events.CREATE, target, target_below)
        return exists

    def _on_copy(self, frame: Frame, source: object, target: object, _flags: int) -> None:
        self._on_link(frame, source, target, -1, -1)

    def _on_rename(self, frame: Frame, source: object, target: object, below: int, target_below: int) -> None:
        if self._on_link(frame, source, target, below, target_below):
            self._write(frame, events.REMOVE, source, below)

    def _on_symlink(self, frame: Frame, _source: object, target: object, below: int) -> None:
        self._write(frame, events.SYMLINK, target, below)

    def _on_database(self, frame: Frame, database: Any) -> None:
        name = real.fsdecode(database) if isinstance(database, str | bytes | os.PathLike) else ""
        if name.startswith("file:"):
            from urllib.parse import unquote, urlsplit

            name = "" if "mode=memory" in name else unquote(urlsplit(name).path)
        if name and name != ":memory:":
            self._read(frame, events.READ, name)
            self._read(frame, events.READ, name + "-wal")
            if status(name) is None:
                self._write(frame, events.CREATE, name)


def _is_folder(path: str) -> bool:
    found = status(path)
    return found is not None and stat.S_ISDIR(found.st_mode)


def _only_ensures(frame: Frame) -> bool:
    """Whether a folder is made with `exist_ok`, or by a plugin's hook with no code of the project behind it."""
    if frame is not None and role_of(frame.f_code.co_filename) == STDLIB and frame.f_locals.get("exist_ok"):
        return True
    while frame is not None and role_of(frame.f_code.co_filename) != PROJECT:
        if str(frame.f_globals.get("__name__")).startswith("pluggy."):
            return True
        frame = frame.f_back
    return False


def _is_for_sockets(frame: Frame) -> bool:
    """`multiprocessing` makes one folder for all pools, in whichever test comes first."""
    maker = frame and frame.f_back
    return bool(maker and maker.f_globals.get("__name__") == "multiprocessing.util")


def _is_temporary(frame: Frame) -> bool:
    """`tempfile` picks the name, and what it makes belongs to its caller."""
    return frame is not None and frame.f_globals.get("__name__") == "tempfile"


def _asks_the_time(frame: FrameType) -> bool:
    """Libraries look at times to refresh their caches, which changes no outcome. Project code may test them."""
    return role_of(frame.f_code.co_filename) == PROJECT and not _ASK_THE_TIME.isdisjoint(events.names_in(frame.f_code))
