"""Follows the logs of child processes."""

import ast
from collections.abc import Callable, Iterator, Sequence

from ..inputs.model import unseen
from ..inputs.real import Tail, entries, read_bytes, real, status
from ..observe import events
from ..observe.spawn import is_running, planned_at
from ..observe.strace import StraceLog
from .nodes import Scope, Vertex, give

Event = tuple[str, str, str]


class _Log:
    def __init__(self, path: str, detail: str) -> None:
        self.kind, pid, folder = detail.split(" ", 2)
        self.tail = Tail(path)
        self.strace = StraceLog(folder) if self.kind == events.TRACED else None
        self.pids = self.strace.pids if self.strace else set()
        self.pids.update({int(pid)} - {0})
        self.has_spoken = False

    def is_alive(self) -> bool:
        return any(map(is_running, self.pids)) or (self.kind == events.FORK and not self.has_spoken)

    def new_events(self) -> Iterator[Event]:
        for line in self.tail.new_lines():
            self.has_spoken = True
            yield from self.strace.read(line) if self.strace else [ast.literal_eval(line.decode())]


class Family:
    """A child with its descendants."""

    def __init__(self, owners: Sequence[Scope], item: str, since: int) -> None:
        self.owners = owners  # those who started it, until their work is over
        self.item = item
        self.since = since
        self.scope = Scope()
        self.logs: list[_Log] = []
        self.activity: object = None

    def pids(self) -> list[int]:
        return [pid for log in self.logs for pid in log.pids]


class Children:
    def __init__(self, replay: Callable[[Event, Family], None]) -> None:
        self._replay = replay
        self.families: list[Family] = []
        self._is_reading = False

    def started(self, log: str, detail: str, owners: Sequence[Scope], item: str) -> None:
        family = Family(owners, item, planned_at(log))
        self.families.append(family)
        family.logs.append(_Log(log, detail))

    def catch_up(self) -> None:
        """Children's events must be in before ours: either side may use a file that the other made."""
        if self._is_reading:
            return
        self._is_reading = True
        try:
            for family in self.families:
                for log in family.logs:
                    self._read(family, log)
        finally:
            self._is_reading = False

    def settle(self, current: Scope) -> list[Vertex]:
        """A scope ends. It depends on all that a child has ever used if the child did anything meanwhile."""
        used: list[Vertex] = []
        for family in list(self.families):
            ended = [log for log in family.logs if not log.is_alive()]
            self.catch_up()
            for log in ended:
                if not log.is_alive():
                    self._close(family, log)
            activity = _activity(family.pids())
            if family.owners or not activity or activity != family.activity:
                give([*family.owners, current], *family.scope.nodes)
                used += family.scope.nodes
            family.activity = activity
            if current in family.owners or (family.owners and family.owners[-1].stands_for):
                family.owners = ()
            if not family.logs:
                self.families.remove(family)
        return used

    def _read(self, family: Family, log: _Log) -> None:
        for event in log.new_events():
            op, subject, detail = event
            if op == events.STARTED:
                log.pids.add(int(subject))
            elif op == events.SPAWN:
                family.logs.append(_Log(subject, detail))
            else:
                self._replay(event, family)

    def _close(self, family: Family, log: _Log) -> None:
        family.logs.remove(log)
        if not log.has_spoken or not status(log.tail.path):
            family.scope.add([unseen("a child process could not be observed", declarable=True)])
        else:
            real.unlink(log.tail.path)


def _activity(pids: list[int]) -> list[bytes | None]:
    """Changes whenever one of the processes gets the processor. Empty where that cannot be told."""
    tasks = [f"/proc/{pid}/task/{task}/schedstat" for pid in pids for task in entries(f"/proc/{pid}/task")]
    counters = [read_bytes(task) for task in tasks]
    return counters if all(each and not each.startswith(b"0 0 0") for each in counters) else []
