"""Sees children start on Windows. Those of the same Python get the observers, and no other can be followed."""

from __future__ import annotations

import os
import sys

from ...inputs.real import real, status, tidy
from .. import events
from ..askers import CODE
from .python import Setup, booting, is_our_python, new_log

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

    from ..core import Core

_PROGRAM, _LINE, _ENVIRONMENT, _FOLDER = 0, 1, 6, 7  # among the arguments of `_winapi.CreateProcess`
_QUERY_LIMITED_INFORMATION, _STILL_ACTIVE = 0x1000, 259
_winapi: Any = __import__("_winapi") if sys.platform == "win32" else None


class WindowsSpawns:
    def __init__(self, core: Core, setup: Setup) -> None:
        self._core, self._setup, self._create = core, setup, _winapi.CreateProcess
        core.stand_in(_winapi, "CreateProcess", self._create_process)

    def _create_process(self, frame: FrameType | None, /, *args: Any) -> Any:
        __tracebackhide__ = True
        planned = self._core.guarded(self._plan, frame, args) if len(args) > _FOLDER else None
        if planned is None:
            return self._create(*args)
        log, folder, environment = planned
        started = self._create(*args[:_ENVIRONMENT], environment, *args[_FOLDER:])
        self._core.guarded(self._core.emit, frame, events.SPAWN, log, f"{events.PYTHON} {started[2]} {folder}")
        return started

    def _plan(self, frame: FrameType | None, args: Any) -> tuple[str, str, dict[str, str]] | None:
        """The log, the working folder and the variables of a child that can be observed."""
        if self._core.askers.of(frame) != CODE:
            return None
        words, here = _words_in(args[_LINE] or ""), real.getcwd()
        name = args[_PROGRAM] or next(iter(words), "")
        variables = dict(os.environ if args[_ENVIRONMENT] is None else args[_ENVIRONMENT])
        if args[_ENVIRONMENT] is None:  # `os.putenv` changes what children get, and not `os.environ`.
            merged = variables | {str(key).upper(): value for key, value in self._core.put_variables.items()}
            variables = {key: str(value) for key, value in merged.items() if value}
        program = _found_by_windows(name, here)
        if not (self._setup.python and program and is_our_python(program, words[1:], variables)):
            self._core.emit(
                frame, events.UNSEEN, f"runs {real.split(name)[1]}, which cannot be traced here", events.DECLARABLE
            )
            return None
        if not args[_FOLDER] or not real.isabs(args[_FOLDER]):
            self._core.emit(frame, events.WORKING_FOLDER, here)
        log = new_log(self._setup)
        return log, tidy(real.join(here, args[_FOLDER] or "")), booting(variables, log, self._setup)


def is_running_on_windows(pid: int) -> bool:
    """There, `os.kill(pid, 0)` would send it Ctrl+C."""
    try:
        handle = _winapi.OpenProcess(_QUERY_LIMITED_INFORMATION, False, pid)
    except OSError as error:
        return isinstance(error, PermissionError)
    try:
        return bool(_winapi.GetExitCodeProcess(handle) == _STILL_ACTIVE)
    finally:
        _winapi.CloseHandle(handle)


def _words_in(line: str) -> list[str]:
    """Right for a program and its options, which hold no escaped quote."""
    words = [""]
    for place, part in enumerate(line.split('"')):
        first, *rest = [part] if place % 2 else part.replace("\t", " ").split(" ")
        words[-1] += first
        words += rest
    return [each for each in words if each]


def _found_by_windows(name: str, here: str) -> str:
    """It looks for a bare name beside this process's own program first."""
    name += "" if name.lower().endswith(".exe") else ".exe"
    folder = here if real.split(name)[0] else real.split(getattr(sys, "_base_executable", sys.executable))[0]
    path = tidy(real.join(folder, name))
    return path if status(path) else ""
