"""Decides which paths are inputs. What the run made itself is not: its readers inherit from its writers."""

import glob
from collections.abc import Sequence

from ...inputs.changes import changed_since_use
from ...inputs.current import CurrentDigests
from ...inputs.disk import changed_since, signature
from ...inputs.model import ABSENT, Fact, Kind, changed_meanwhile, unseen
from ...inputs.places import Places
from ...inputs.real import SEP, follow_links, real, status
from ...inputs.roles import PACKAGE, PLUGIN, PROJECT, STDLIB, package_of, role_of
from ...observe import events
from ..names.nodes import AMBIENT, Scope, give, package_cell
from ..names.reachability import Reachability
from .start_up import StartUp

MAX_PATHS = 10_000
_MAX_OUTPUTS = 100
SHARED_SCRATCH = ""  # As an output: some file in a temporary folder that other items can reach.
_KIND_OF = {
    events.READ: Kind.FILE,
    events.PROBE: Kind.EXISTS,
    events.MISSING: Kind.EXISTS,
    events.STAT: Kind.STATUS,
    events.LINK: Kind.LINK,
    events.MODIFIED: Kind.MODIFIED,
    events.LIST: Kind.LISTING,
    events.INSTALLED: Kind.INSTALLED,
    events.PROGRAM: Kind.PROGRAM,
    events.LIBRARY: Kind.LIBRARY,
}
READS = frozenset({*_KIND_OF, events.TREE})
WRITES = frozenset({events.CREATE, events.SYMLINK, events.APPEND, events.REMOVE, events.TOUCH})
_OF_CONTENT = (Kind.FILE, Kind.PROGRAM, Kind.LIBRARY)


def kind_of(op: str, path: str, places: Places) -> Kind:
    return Kind.LIBRARY if op == events.READ and _is_installed(path, places) else _KIND_OF[op]


def is_ancestor(kind: Kind, path: str, places: Places) -> bool:
    """That the folders above the project exist is no input."""
    is_above = (places.root + SEP).startswith(path.rstrip(SEP) + SEP)
    return is_above and kind in (Kind.EXISTS, Kind.STATUS, Kind.LINK, Kind.FILE, Kind.LIBRARY)


def _is_installed(path: str, places: Places) -> bool:
    return role_of(path) in (PACKAGE, STDLIB) or places.is_system(path)


class Files:
    def __init__(self, today: CurrentDigests, reachability: Reachability) -> None:
        self._today, self._places, self._reachability = today, today.places, reachability
        self._writers: dict[str, set[Scope]] = {}  # of each path whose state the run has decided
        self._born_in: dict[str, Scope] = {}  # for those that did not exist before
        self._fillers: dict[str, set[Scope]] = {}  # who changed a folder's entries
        self._originals: dict[str, list[Fact]] = {}  # The run may write back what it has read.
        self.start_up = StartUp(today)
        self._late: dict[tuple[Kind, str], tuple[int, set[Scope]]] = {}  # what children have used, and since when
        self._removed: set[str] = set()  # made and removed in one scope
        self._linked_folders: dict[str, str] = {}  # in which the run has made something, and where they lead
        self._followed: dict[str, str] = {}  # where folders lead, until one of them is written
        self._shared_folder = ""
        self._has_links = self.has_read_pytests_cache = False
        self._facts: dict[tuple[Kind, str], list[Fact]] = {}
        self._signatures: dict[str, tuple[str, set[Scope]]] = {}

    def is_made(self, path: str) -> bool:
        return self._made_at(self._as_made(path)) is not None

    def is_no_input(self, path: str) -> bool:
        return self.is_made(path) or self._places.is_ignored(path)

    def adopt(self, own: str) -> None:
        """xdist has made a temporary folder for this worker, inside one that all workers share."""
        self._shared_folder = real.split(own)[0]
        for folder in (own, self._shared_folder):
            self._writers[folder], self._born_in[folder] = set(), Scope()

    def read(self, op: str, path: str, owners: Sequence[Scope], item: str, since: int = 0) -> None:
        """`since` is given if the read was not seen as it happened: it took place at some time after that."""
        path = self._as_made(path)
        made = self._made_at(path)
        if made is not None and self._has_links and (target := follow_links(path, 0, self._followed)) != path:
            self._inherit(path, made, owners, item)
            path, made = target, self._made_at(target)
        if made is not None:
            self._inherit(path, made, owners, item)
            if made == self._shared_folder and op == events.READ and status(path):
                give(owners, unseen("reads a file that another xdist worker wrote", declarable=True))
        elif op == events.TREE:
            self._record_tree(path, owners, since)
        elif not self._places.is_ignored(path) or (path.endswith(".pyc") and op == events.PROGRAM):
            self._record(op, path, owners, since)
        else:
            self.has_read_pytests_cache |= f"{SEP}.pytest_cache{SEP}" in path

    def write(self, op: str, path: str, detail: str, owners: Sequence[Scope], current: Scope) -> None:
        if self._places.is_ignored(path):
            return
        path = self._as_made(path)
        if detail and not path.startswith(self._places.root + SEP) and not self.is_made(real.split(path)[0]):
            path = self._note_links_to(path)
        folder, owner = real.split(path)[0], owners[-1]
        self._signatures.pop(path, None)
        if op == events.TOUCH:
            if not self.is_made(path):
                self._today.disk.before_touch(path)
            return
        self._has_links |= op == events.SYMLINK
        if op == events.SYMLINK or path in self._followed:
            self._followed = {}
        if detail == events.BY_TOOL:
            self._writers[path], self._born_in[path] = set(), current
            return
        made = self._made_at(folder)
        if made is None:
            self._record(events.PROBE, folder, owners, 0)
        is_new = detail in (events.NEW, events.ENSURED)
        if is_new and made is None and not self.start_up.is_over:
            self.start_up.makes(path, only_if_missing=detail == events.ENSURED)
        if op == events.REMOVE and self._may_be_the_start_ups(path):
            give(owners, Fact(Kind.REMOVES, self._places.portable(path), "", ""))
        if op == events.REMOVE and self._born_in.get(path) is current:
            del self._born_in[path]
            self._removed.add(path)
            self._writers.pop(path, None)
            owner.outputs.discard(path)
            return
        if op != events.APPEND:
            self._writers[path] = {owner}
            self._fillers.setdefault(folder, set()).add(owner)
            if is_new:
                self._born_in[path] = current
        elif self.is_made(path):
            self._writers[path] = {*self._writers.get(path, ()), owner}
        if (made is None or self._born_in.get(made) is not current) and len(owner.outputs) < _MAX_OUTPUTS:
            owner.outputs.add(path)

    def outputs(self, scope: Scope) -> list[Fact]:
        """What the item leaves where others can read it."""
        names = {self._output_name(path) for path in scope.outputs if status(path) or not self.is_made(path)}
        return [Fact(Kind.OUTPUT, name, "", "") for name in names if not real.isabs(name)]

    def check_late_reads(self) -> None:
        """Void what children used and someone else has changed since. All their writes must be in."""
        late, self._late = self._late, {}
        for (kind, path), (since, owners) in late.items():
            if not self.is_made(path) and changed_since_use(kind, path, since, self._is_own, self._fillers):
                give(owners, self._changed_under_us(path))

    def settle(self) -> None:
        """Void what was read and then changed by someone else: the digest may be of the wrong moment."""
        for path, (before, owners) in self._signatures.items():
            if signature(status(path)) != before:
                give(owners, self._changed_under_us(path))
        self.start_up.settle()
        self._facts, self._signatures, self._removed, self._followed = {}, {}, set(), {}
        self._today.disk.after_touches()

    def _record(self, op: str, path: str, owners: Sequence[Scope], since: int) -> None:
        kind, role = kind_of(op, path, self._places), role_of(path)
        if role == PLUGIN or is_ancestor(kind, path, self._places):
            return
        if (
            not self.start_up.is_over
            and role == PROJECT
            and kind is not Kind.LINK
            and status(path) is None
            and not since
        ):
            self.start_up.misses(path, owners)
            return
        if since and op != events.MISSING and not _is_installed(path, self._places):
            self._late.setdefault((kind, path), (since, set()))[1].update(owners)
        facts = self._facts.get((kind, path))
        if facts is None or op == events.MISSING:
            if len(self._facts) >= MAX_PATHS:
                give(owners, unseen(f"uses more than {MAX_PATHS:,} paths"))
                return
            found, digest = status(path), ABSENT if op == events.MISSING else self._digest(kind, path)
            facts = self._facts[kind, path] = self._today.spelt(kind, path, digest)
            if kind is Kind.FILE and found:
                self._originals[path] = facts
            if kind in _OF_CONTENT and digest != "folder":
                if since and (found is None or changed_since(path, since)):
                    facts.append(self._changed_under_us(path))
                elif found and not _is_installed(path, self._places):
                    self._signatures[path] = (signature(found), set())
        give(owners, *facts)
        if path in self._signatures:
            self._signatures[path][1].update(owners)
        if kind is Kind.LIBRARY and not since:  # Libraries keep their data files, often out of our sight.
            self._reachability.keep(package_cell(package_of(path)) if role == PACKAGE else AMBIENT, facts)

    def _note_links_to(self, path: str) -> str:
        """For a new path outside the project. Returns it without links, as on macOS the temporary folder has one."""
        folder, name = real.split(path)
        target = follow_links(folder)
        if target != folder:
            self._linked_folders[folder + SEP] = target + SEP
        return real.join(target, name)

    def _as_made(self, path: str) -> str:
        for folder, target in self._linked_folders.items():
            if path.startswith(folder) and self._made_at(other := target + path.removeprefix(folder)):
                return other
        return path

    def _is_own(self, path: str) -> bool:
        return path in self._removed or self.is_no_input(path)

    def _may_be_the_start_ups(self, path: str) -> bool:
        """For an xdist worker, the controller's start-up has made it."""
        is_candidate = path in self.start_up.made or (self._shared_folder and not self.is_made(path))
        return bool(is_candidate) and self.start_up.is_over and path.startswith(self._places.root + SEP)

    def _record_tree(self, path: str, owners: Sequence[Scope], since: int) -> None:
        if self._places.is_ignored(path):
            return
        if since:  # It has been moved, and what it held is not known.
            give(owners, unseen(f"a child moves {self._places.portable(path)}", declarable=True))
        else:
            pattern = glob.escape(self._places.relative(path))
            give(owners, Fact(Kind.GLOB, pattern, "", self._today.disk.glob(pattern)))

    def _digest(self, kind: Kind, path: str) -> str:
        if kind is Kind.LISTING:
            return self._today.disk.listing(path, without=self._born_in)
        return self._today.of_path[kind](path)

    def _inherit(self, path: str, made: str, owners: Sequence[Scope], item: str) -> None:
        give(owners, *self._originals.get(path, ()))
        if self.start_up.is_over:
            give(owners, *self.start_up.facts_of_contents(made))
        for writer in (*self._writers.get(path, self._writers[made]), *self._fillers.get(path, ())):
            others = [owner for owner in owners if owner is not writer]
            if others:
                give(others, *writer.as_inputs())
                if writer.item and writer.item != item:
                    give(others, Fact(Kind.AFTER, writer.item, "", ""))

    def _made_at(self, path: str) -> str | None:
        """The path itself if the run has written it, or else the new folder that it lies in."""
        if path in self._writers:
            return path
        while path := path.rpartition(SEP)[0]:
            if path in self._writers:
                return path
        return None

    def _output_name(self, path: str) -> str:
        folder = self._made_at(real.split(path)[0])
        is_scratch = folder is not None and not path.startswith(self._places.root + SEP)
        return SHARED_SCRATCH if is_scratch else self._places.portable(path)

    def _changed_under_us(self, path: str) -> Fact:
        return changed_meanwhile(self._places.portable(path))
