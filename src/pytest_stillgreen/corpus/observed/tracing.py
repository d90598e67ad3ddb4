"""Runs commands under strace, and reads what they did."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from ...inputs.model import unseen
from ...inputs.real import read_bytes
from ...inputs.roles import SYSTEM
from ...observe import events
from ...observe.processes.spawn import STRACE_OPTIONS, can_be_traced
from ...observe.processes.strace import Event, StraceLog, opened_path
from .doings import Doings

_OLDEST = (5, 15)  # It shows the folder behind AT_FDCWD.
_LISTINGS = (events.LIST, events.SEARCH)


class Tracer:
    def __init__(self, *, is_allowed: bool) -> None:
        self.strace = shutil.which("strace") if is_allowed and sys.platform == "linux" else None

    @cached_property
    def works(self) -> bool:
        """It may be too old, or tracing may be forbidden or already taken."""
        if not self.strace:
            return False
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder, "log")
            done = subprocess.run(
                self._under(log, ["/bin/sh", "-c", "cd /; : < dev/null"]), capture_output=True, env={}
            )
            return not done.stderr and b'AT_FDCWD</>, "dev/null"' in (read_bytes(str(log)) or b"")

    def defect(self) -> str:
        """Why a strace that is there cannot be used. Empty if it can, or if there is none."""
        if not self.strace or self.works:
            return ""
        told = subprocess.run([self.strace, "-V"], capture_output=True, check=False).stdout.decode(errors="replace")
        version = re.search(r"(\d+)\.(\d+)", told)
        if version and tuple(map(int, version.groups())) < _OLDEST:
            return f"strace {version[0]} is too old, and {_OLDEST[0]}.{_OLDEST[1]} or later is needed"
        return "strace may not trace here: ptrace is forbidden, or another tracer is at work"

    def wrap(self, arguments: list[str], program: str, cwd: str, log: Path) -> list[str] | None:
        """None if it cannot be traced."""
        return self._under(log, arguments) if self.works and can_be_traced(program, cwd) else None

    def _under(self, log: Path, arguments: list[str]) -> list[str]:
        return [self.strace or "", *STRACE_OPTIONS, "-o", str(log), "--", *arguments]


def read_trace(log: Path, cwd: str, doings: Doings) -> None:
    reader, trace = StraceLog(cwd, launchers=0), _Trace(doings)
    with log.open("rb") as lines:
        for line in lines:
            trace.take_line(line, reader.read(line.rstrip(b"\n")))
    if not doings.used:
        doings.doubt(unseen("its trace was lost"))


class _Trace:
    """Tells Python's searches for modules from other listings."""

    def __init__(self, doings: Doings) -> None:
        self._doings = doings
        self._streak, self._searched = ("", 0), ""
        self._taken: set[Sequence[Event]] = set()

    def take_line(self, line: bytes, found: Sequence[Event]) -> None:
        if not found:
            return
        first, path, _ = found[0]
        if found in self._taken:
            self._streak, self._searched = ("", 0), ""
            return
        if path.startswith(SYSTEM) and first != events.STAT:  # Nothing depends on when the system's files were used.
            self._taken.add(found)
        # Python's import system is known by asking for a folder's status three times before it first lists it.
        is_search = first == events.READ and self._streak[0] == path and self._streak[1] >= 3
        if first != events.LIST:
            self._searched = path if is_search and self._doings.used.get(path, set()).isdisjoint(_LISTINGS) else ""
        self._streak = (path, 1 + self._streak[1] * (self._streak[0] == path)) if first == events.STAT else ("", 0)
        target = "" if path.startswith(SYSTEM) else opened_path(line)
        for op, subject, detail in found:
            if op == events.APPEND and b"O_CREAT" in line and b"O_APPEND" not in line:
                op = events.CREATE
            op = events.SEARCH if op == events.LIST and subject == self._searched else op
            self._doings.take(op, subject, detail, is_stat=first == events.STAT, target=target)
