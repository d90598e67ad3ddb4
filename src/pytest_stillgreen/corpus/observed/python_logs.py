"""Observes the Python processes of a command that cannot be traced, as a test's Python children are observed."""

import ast
import sys
from pathlib import Path

from ...inputs.model import unseen
from ...inputs.real import Tail, status
from ...observe import events
from ...record.io.files import READS, WRITES
from .doings import Doings

_FIRST_LOG = "log"  # All processes that the launcher starts append to it.
_AS_READS = {events.MODULE: events.READ, events.LIBRARY: events.READ, events.NATIVE: events.PROGRAM}
_OF_THE_NETWORK = (events.CONNECT, events.BIND, events.RESOLVE, events.DATABASE)


def prepare(folder: Path) -> list[str]:
    """Makes the folder for the logs. Returns the words to put before a command that starts Python."""
    folder.mkdir()
    (folder / _FIRST_LOG).touch()
    return [sys.executable, "-I", "-S", str(Path(__file__).with_name("launch.py")), str(folder / _FIRST_LOG)]


def read(folder: Path, doings: Doings) -> None:
    _read_log(str(folder / _FIRST_LOG), doings)


def _read_log(log: str, doings: Doings) -> None:
    if status(log) is None:
        doings.doubt(unseen("a child process could not be observed"))
    for line in Tail(log).new_lines():
        try:
            op, subject, detail = ast.literal_eval(line.decode())
        except (SyntaxError, ValueError):
            doings.doubt(unseen("an observation was lost in a child"))
        else:
            _take(op, subject, detail, doings)


def _take(op: str, subject: str, detail: str, doings: Doings) -> None:
    op = _AS_READS.get(op, op)
    if op == events.SPAWN:
        _read_log(subject, doings)
    elif op == events.SEARCH:
        doings.searches.update((folder, subject.rpartition(".")[2]) for folder in detail.split("\0"))
    elif op == events.CLIENT:
        doings.take(events.CONNECT, subject, events.THROUGH)
    elif op == events.UNSEEN and detail != events.DECLARABLE:  # Without strace, other programs' inputs are declared.
        doings.doubt(unseen(subject))
    elif op in _OF_THE_NETWORK:
        doings.take(op, subject, detail)
    elif subject and (op in READS or op in WRITES):  # That a file is new matters only if Python asked, which it logs.
        doings.take(events.APPEND if op == events.TOUCH else op, subject)
