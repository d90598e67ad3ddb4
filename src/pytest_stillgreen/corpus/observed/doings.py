"""What a command was seen to do, by path, whichever observer saw it."""

from collections.abc import Sequence

from ...inputs.disk import WAL
from ...inputs.model import Fact, unseen
from ...inputs.real import SEP, follow_links, real
from ...observe import events
from ...record.io.files import READS
from ...record.io.network import Network, Target
from ...record.names.nodes import Scope

MAX_PATHS = 100_000
OF_A_DATABASE = (WAL, "-shm")


class Doings:
    def __init__(self, slot: str, trusted_services: Sequence[str]) -> None:
        self.used: dict[str, set[str]] = {}  # the ways in which a path was looked at before the command made it
        self.made: set[str] = set()
        self.appended: set[str] = set()  # These are taken for logs.
        self.opened: set[str] = set()  # those of `used` whose content it has read
        self.databases: set[str] = set()  # of SQLite, in WAL mode; even a reader writes the two files beside them
        self.searches: set[tuple[str, str]] = set()  # a folder, and a module that Python looked for there
        self._slot = slot + SEP
        self._doubts = Scope()
        self._network = Network(trusted_services, list, self.is_made)

    def doubt(self, fact: Fact) -> None:
        self._doubts.add([fact])

    def doubts(self) -> list[Fact]:
        self._network.settle()
        return [each for each in self._doubts.nodes if isinstance(each, Fact)]

    def changed_folders(self) -> set[str]:
        """Those in which it may have added or removed entries."""
        folders = {real.split(path)[0] for path in self.made | self.appended | self.databases}
        return folders | set(map(follow_links, folders))

    def is_made(self, path: str) -> bool:
        while path and path not in self.made:
            path = path.rpartition(SEP)[0]
        return bool(path)

    def take(self, op: str, subject: str, detail: str = "", *, is_stat: bool = False, target: str = "") -> None:
        """Notes one event. `target` is where the path led, if the observer knows."""
        self._take(op, subject, detail, is_stat=is_stat)
        if op in READS and (subject.startswith(self._slot) or self.is_made(subject)):  # A link may lead out.
            self._take(op, target or follow_links(subject), "", is_stat=is_stat)

    def _take(self, op: str, subject: str, detail: str, *, is_stat: bool) -> None:
        if op in (events.CONNECT, events.DATABASE):
            self._network.connects(Target.of(op, subject, detail), [self._doubts])
        elif op == events.BIND:
            self._network.bound(subject, detail)
        elif op == events.RESOLVE:
            self._network.resolves(subject, [self._doubts])
        elif subject.endswith(OF_A_DATABASE) and subject[: -len(WAL)] in self.opened:
            self.databases.add(subject[: -len(WAL)])
        elif self.is_made(subject):
            return
        elif op == events.APPEND:
            self.appended.add(subject)
        elif len(self.used) >= MAX_PATHS:
            self.doubt(unseen(f"uses more than {MAX_PATHS:,} paths"))
        elif op in READS or op == events.SEARCH:
            self.used.setdefault(subject, set()).add(op)
            if op in (events.READ, events.PROGRAM, events.TREE) and not is_stat:
                self.opened.add(subject)
        else:
            self.made.add(subject)
            if detail == events.NEW:
                self.used.setdefault(subject, set()).add(events.MISSING)
