"""Runs commands under strace, and turns what they did into facts."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from ..inputs.model import Fact, unseen
from ..inputs.real import SEP, read_bytes
from ..observe import events
from ..observe.spawn import STRACE_OPTIONS, can_be_traced
from ..observe.strace import StraceLog
from ..record.files import READS
from ..record.network import Network
from ..record.nodes import Scope

MAX_PATHS = 100_000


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

    def wrap(self, arguments: list[str], program: str, cwd: str, log: Path) -> list[str] | None:
        """None if it cannot be traced."""
        return self._under(log, arguments) if self.works and can_be_traced(program, cwd) else None

    def _under(self, log: Path, arguments: list[str]) -> list[str]:
        return [self.strace or "", *STRACE_OPTIONS, "-o", str(log), "--", *arguments]


class Doings:
    """What a log shows, by path."""

    def __init__(self, log: Path, cwd: str, trusted_services: Sequence[str]) -> None:
        self.used: dict[str, set[str]] = {}  # the ways in which a path was looked at before the command made it
        self.made: set[str] = set()
        self.opened: set[str] = set()  # those of `used` whose content it has read
        self.appended: set[str] = set()
        self._doubts = Scope()
        self._network = Network(trusted_services, list, self._is_made)
        reader = StraceLog(cwd, launchers=0)
        with log.open("rb") as lines:
            for line in lines:
                found = list(reader.read(line.rstrip(b"\n")))
                for op, subject, detail in found:
                    self._take(op, subject, detail, is_stat=found[0][0] == events.STAT)
        self._network.settle()
        if not self.used:
            self._doubts.add([unseen("its trace was lost")])

    def doubts(self) -> list[Fact]:
        return [each for each in self._doubts.nodes if isinstance(each, Fact)]

    def _take(self, op: str, subject: str, detail: str, *, is_stat: bool) -> None:
        if op == events.CONNECT:
            self._network.connects(subject, detail, [self._doubts])
        elif op == events.BIND:
            self._network.bound(subject, detail)
        elif self._is_made(subject):
            return
        elif len(self.used) >= MAX_PATHS:
            self._doubts.add([unseen(f"uses more than {MAX_PATHS:,} paths")])
        elif op in READS:
            self.used.setdefault(subject, set()).add(op)
            self.opened.update([subject] if op in (events.READ, events.PROGRAM, events.TREE) and not is_stat else ())
        elif op == events.APPEND:
            self.appended.add(subject)
        else:
            self.made.add(subject)
            if detail == events.NEW:
                self.used.setdefault(subject, set()).add(events.MISSING)

    def _is_made(self, path: str) -> bool:
        while path and path not in self.made:
            path = path.rpartition(SEP)[0]
        return bool(path)
