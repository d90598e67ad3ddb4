"""Runs commands under strace, and turns what they did into facts."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from ..inputs.model import Fact, unseen
from ..inputs.real import SEP, follow_links, read_bytes
from ..observe import events
from ..observe.spawn import STRACE_OPTIONS, can_be_traced
from ..observe.strace import StraceLog, opened_path
from ..record.files import READS
from ..record.network import Network
from ..record.nodes import Scope

MAX_PATHS = 100_000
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

    def wrap(self, arguments: list[str], program: str, cwd: str, log: Path) -> list[str] | None:
        """None if it cannot be traced."""
        return self._under(log, arguments) if self.works and can_be_traced(program, cwd) else None

    def _under(self, log: Path, arguments: list[str]) -> list[str]:
        return [self.strace or "", *STRACE_OPTIONS, "-o", str(log), "--", *arguments]


class Doings:
    """What a log shows, by path."""

    def __init__(self, log: Path, cwd: str, slot: str, trusted_services: Sequence[str]) -> None:
        self.used: dict[str, set[str]] = {}  # the ways in which a path was looked at before the command made it
        self.made: set[str] = set()
        self.opened: set[str] = set()  # those of `used` whose content it has read
        self._slot = slot + SEP
        self._doubts = Scope()
        self._network = Network(trusted_services, list, self._is_made)
        self._streak, self._searched = ("", 0), ""
        reader = StraceLog(cwd, launchers=0)
        with log.open("rb") as lines:
            for line in lines:
                self._take_line(line, list(reader.read(line.rstrip(b"\n"))))
        self._network.settle()
        if not self.used:
            self._doubts.add([unseen("its trace was lost")])

    def doubts(self) -> list[Fact]:
        return [each for each in self._doubts.nodes if isinstance(each, Fact)]

    def _take_line(self, line: bytes, found: list[tuple[str, str, str]]) -> None:
        if not found:
            return
        first, path, _ = found[0]
        # Python's import system is known by asking for a folder's status three times before it first lists it.
        is_search = first == events.READ and self._streak[0] == path and self._streak[1] >= 3
        if first != events.LIST:
            self._searched = path if is_search and self.used.get(path, set()).isdisjoint(_LISTINGS) else ""
        self._streak = (path, 1 + self._streak[1] * (self._streak[0] == path)) if first == events.STAT else ("", 0)
        for op, subject, detail in found:
            if op == events.APPEND and b"O_CREAT" in line and b"O_APPEND" not in line:
                op = events.CREATE
            op = events.SEARCH if op == events.LIST and subject == self._searched else op
            self._take(op, subject, detail, is_stat=first == events.STAT)
            if op in READS and (subject.startswith(self._slot) or self._is_made(subject)):  # A link may lead out.
                target = opened_path(line) or follow_links(subject)
                self._take(op, target, "", is_stat=first == events.STAT)

    def _take(self, op: str, subject: str, detail: str, *, is_stat: bool) -> None:
        if op == events.CONNECT:
            self._network.connects(subject, detail, [self._doubts])
        elif op == events.BIND:
            self._network.bound(subject, detail)
        elif self._is_made(subject) or op == events.APPEND:  # What is appended to is taken for a log.
            return
        elif len(self.used) >= MAX_PATHS:
            self._doubts.add([unseen(f"uses more than {MAX_PATHS:,} paths")])
        elif op in READS or op == events.SEARCH:
            self.used.setdefault(subject, set()).add(op)
            self.opened.update([subject] if op in (events.READ, events.PROGRAM, events.TREE) and not is_stat else ())
        else:
            self.made.add(subject)
            if detail == events.NEW:
                self.used.setdefault(subject, set()).add(events.MISSING)

    def _is_made(self, path: str) -> bool:
        while path and path not in self.made:
            path = path.rpartition(SEP)[0]
        return bool(path)
