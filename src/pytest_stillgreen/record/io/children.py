"""Follows the logs of child processes.

A child reports each input once, so an item for which it does anything depends on all that it has ever used.
A pool's worker is followed more closely: it reports afresh for each task, and a task that keeps nothing
counts only for the item that sent it.
"""

import ast
from collections.abc import Callable, Iterator, Sequence

from ...inputs.model import unseen
from ...inputs.real import Tail, entries, read_bytes, real, status
from ...observe import events
from ...observe.processes.spawn import is_running, planned_at
from ...observe.processes.strace import StraceLog
from ..names.nodes import Scope, Vertex, give

Event = tuple[str, str, str]
# What being observed costs a child cannot be timed from outside, so it is reckoned from these typical figures.
_SECONDS_PER_LINE, _SECONDS_TO_BOOT = 40e-6, 0.015


class Child:
    """One Python process, or all the processes below one strace."""

    def __init__(self, path: str, detail: str, owners: Sequence[Scope]) -> None:
        self.kind, pid, folder = detail.split(" ", 2)
        self.owners = owners  # those who started it, until their work is over
        self.since = planned_at(path)
        self.tail = Tail(path)
        is_traced = self.kind in (events.TRACED, events.REOPENED, events.LAUNCHED)
        self.strace = StraceLog(folder, launchers=self.kind != events.TRACED) if is_traced else None
        self.pids = self.strace.pids if self.strace else set()
        self.pids.update({int(pid)} - {0})
        self.parent: Child | None = None
        self.has_spoken, self.lines = False, 0
        self.has_ended, self._reads = False, 0
        self.activity: object = None
        self.lasting = Scope()  # what any later work may rely on
        self.tasks: set[Vertex] = set()  # the functions of this scope's tasks
        self.is_in_task = self.has_kept = self.has_news = False

    def is_alive(self) -> bool:
        return any(map(is_running, self.pids)) or (self.kind == events.FORK and not self.has_spoken)

    def new_events(self) -> Iterator[Event]:
        self._reads += 1
        if self._reads.bit_count() == 1:  # Asking takes longer than reading, so a long-lived child is seldom asked.
            self.has_ended = self.has_spoken and not self.is_alive()
        for line in self.tail.new_lines():
            self.has_ended = False  # The line may be of a process that was not known.
            self.has_spoken = self.has_news = True
            self.lines += 1
            yield from self.strace.read(line) if self.strace else [ast.literal_eval(line.decode())]

    def entered(self, nodes: Sequence[Vertex], *, may_keep: bool) -> None:
        (self.tasks if self.is_in_task else self.lasting.nodes).update(nodes)
        self.has_kept |= may_keep

    def take_inputs(self) -> set[Vertex]:
        """Of what it did in the scope that is ending."""
        activity = _activity(self.pids)
        is_idle = bool(activity) and activity == self.activity and not self.has_news and not self.owners
        used = self.lasting.nodes | self.tasks
        self.lasting.add(self.tasks if self.has_kept else ())
        self.activity, self.tasks, self.has_kept, self.has_news = activity, set(), False, False
        return set() if is_idle else used


class Children:
    def __init__(self, replay: Callable[[Event, Child], None], check_reads: Callable[[], None]) -> None:
        self._replay, self._check_reads = replay, check_reads
        self.running: list[Child] = []
        self._is_reading = False
        self.seconds = 0.0  # by which all children were slowed

    def started(self, log: str, detail: str, owners: Sequence[Scope]) -> None:
        self.running.append(Child(log, detail, owners))
        self.seconds += _SECONDS_TO_BOOT if detail.startswith(events.PYTHON) else 0

    def pids(self) -> list[int]:
        return [pid for child in self.running for pid in child.pids]

    def catch_up(self, *, only_the_living: bool = False) -> None:
        """Children's events must be in before ours: either side may use a file that the other made."""
        if not self._is_reading:
            self._is_reading = True
            try:
                for child in self.running:
                    if not (only_the_living and child.has_ended):
                        self._read(child)
            finally:
                self._is_reading = False

    def settle(self, current: Scope) -> set[Vertex]:
        """The current scope is left. Returns what children used for it."""
        self.catch_up()  # It may show children of theirs.
        ended = [child for child in self.running if not child.is_alive()]
        self.catch_up()
        self._check_reads()
        used: set[Vertex] = set()
        for child in list(self.running):
            if child in ended and not child.is_alive():
                self._close(child)
            inputs = child.take_inputs()
            give(child.owners, *inputs)
            used |= inputs
            if current in child.owners or (child.owners and child.owners[-1].stands_for):
                child.owners = ()
        return used

    def _read(self, child: Child) -> None:
        lines = child.lines
        for event in child.new_events():
            op, subject, detail = event
            if op == events.STARTED:
                child.pids.add(int(subject))
            elif op == events.TASK:
                child.is_in_task = True
            elif op == events.SPAWN:
                is_for_another = detail.endswith(events.BY_A_FORK_SERVER)
                self.started(subject, detail, () if is_for_another else child.owners)
                if detail.startswith(events.FORK):  # It has all that its parent had worked out.
                    self.running[-1].lasting.add([*child.lasting.nodes, *child.tasks])
                self.running[-1].parent = None if is_for_another else child
            else:
                self._replay(event, child)
        self.seconds += (child.lines - lines) * _SECONDS_PER_LINE

    def _close(self, child: Child) -> None:
        self.running.remove(child)
        if child.has_spoken and status(child.tail.path):
            real.unlink(child.tail.path)
        else:
            child.lasting.add([unseen("a child process could not be observed", declarable=True)])
        child.activity = None
        if child.parent is not None:  # Its parent may keep what it got.
            child.parent.lasting.add([*child.lasting.nodes, *child.tasks])


def _activity(pids: set[int]) -> list[bytes | None]:
    """Changes whenever one of the processes gets the processor. Empty where that cannot be told."""
    tasks = [f"/proc/{pid}/task/{task}/schedstat" for pid in sorted(pids) for task in entries(f"/proc/{pid}/task")]
    counters = [read_bytes(task) for task in tasks]
    return counters if all(each and not each.startswith(b"0 0 0") for each in counters) else []
