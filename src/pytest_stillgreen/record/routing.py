"""Sends each event, of this process or of a child, to the part that understands it."""

import sys
from _thread import get_ident
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import CodeType, FrameType

from ..inputs.current import CurrentDigests
from ..inputs.model import Kind, unseen
from ..inputs.real import real
from ..inputs.roles import PACKAGE, PROJECT, STDLIB, package_of, role_of
from ..observe import events
from ..observe.askers import CODE
from ..observe.observer import Observer
from ..observe.processes.python import Setup
from .imports.loading import Imports
from .imports.packages import Packages
from .io import files
from .io.children import Child, Children, Event
from .io.native import NativeReads
from .io.network import Network, Target
from .io.variables import Variables
from .names import nodes
from .names.nodes import Node, Scope, Vertex, give
from .names.reachability import Reachability
from .stacks import Stacks
from .state.tracker import Tracker

_KEPT_BY_LIBRARIES = frozenset({
    events.READ, events.PROBE, events.STAT, events.MISSING, events.LIST, events.CONNECT, events.SPAWN, events.GETENV,
    events.LOOKUP, events.ANNOTATIONS, events.LOADED_BY_HAND, events.DATABASE, events.TEXT,
})  # fmt: skip
_APART_FROM_CHILDREN = (events.GETENV, events.WORKING_FOLDER, events.LOOKUP, events.ANNOTATIONS)
_NEAREST_KEEPERS = 5
_READS_OF_A_VARIABLE = 200
_INSTALLED = (PACKAGE, STDLIB)  # What is read there counts for all users of its package anyway.
_DEEDS = files.WRITES | {events.SPAWN, events.SETENV, events.BIND, events.CONNECT, events.DATABASE}


@dataclass(frozen=True)
class Surroundings:
    setup: Setup
    kernel_interfaces: Sequence[str]
    trusted_services: Sequence[str]
    ignored_state: Sequence[str]
    only_reports: Callable[[Iterable[str], bytes], bool]  # for the names and the text of a plugin


class Router:
    observer: Observer

    def __init__(
        self,
        today: CurrentDigests,
        surroundings: Surroundings,
        paths: files.Files,
        packages: Packages,
        imports: Imports,
        stacks: Stacks,
        state: Tracker,
        reachability: Reachability,
    ) -> None:
        self._today, self._files, self._packages, self._imports = today, paths, packages, imports
        self._stacks, self._state = stacks, state
        self._reachability, self._modules = reachability, imports.modules
        self.variables = Variables(today, imports.effects.reads_a_set_variable)
        self.children = Children(self._replay, paths.check_late_reads)
        self.network = Network(surroundings.trusted_services, self._pids, paths.is_made, today.fact)
        self.ignored_code: list[str] = []  # the files that were loaded although a pattern of the user's covers them
        self.native = NativeReads(today.places, today.disk, surroundings.kernel_interfaces)
        self.deeds = 0  # how often the run has done something that lasts outside Python's objects
        self.children_at_work = 0
        self._reads_of = Counter[str]()
        self._main_thread = get_ident()
        self.lookup_rules: list[Callable[[str, FrameType], Sequence[Vertex] | None]] = []
        self.item = ""  # the node id of the item under way

    def event(self, op: str, subject: str, detail: str, frame: FrameType | None) -> None:
        if self.children.running and op not in _APART_FROM_CHILDREN:
            self.children.catch_up(only_the_living=True)
        self.deeds += op in _DEEDS or (op == events.NATIVE and role_of(subject) != STDLIB)
        if self._is_of_a_library(op, subject):
            owners = self._stacks.owners(frame)
            owners.insert(0, self._state.activity_of(owners[-1]).unplaced)
        elif op == events.GETENV and self._is_read_all_the_time(subject):
            owners = [self._packages.scope_of("")]
        else:
            owners = self.owners(frame, op)
        if op == events.SPAWN:
            self.observer.sockets.report_bound()
            self.children.started(subject, detail, owners)
            give(owners, *([nodes.FORKS] if detail.startswith(events.FORK) else []))
        elif op == events.LOOKUP and frame and (narrower := self._redirected(subject, frame)) is not None:
            give(owners, *narrower)
        elif op == events.GETENV:
            self.variables.read(subject, detail, owners)
        elif op == events.SETENV:
            function, _ = self._stacks.nearest_function(frame, is_read=False)
            self.variables.written(subject, owners[-1], by_the_project=bool(function) or owners[-1].is_statement)
            self._imports.effects.sets_a_variable(owners[-1])
        elif op == events.NATIVE:
            self._native_code(subject, owners)
        else:
            self._apply((op, subject, detail), owners, 0)

    def owners(self, frame: FrameType | None, op: str = "", keepers: int | None = None) -> list[Scope]:
        """The scopes that a read counts for. The statement under way, or else the current scope, comes last."""
        owners = self._stacks.owners(frame)
        function, between = self._stacks.nearest_function(frame, is_read=True)
        activity = self._state.activity_of(owners[-1])
        between = between[:keepers] if op in _KEPT_BY_LIBRARIES else []
        kept = self._state.libraries.reads_beneath(between, activity, is_of_a_file=op == events.READ)
        reader = activity.reads_of(function) if function else None
        if reader is None and get_ident() != self._main_thread:
            reader = activity.unplaced
        return [*kept, *([reader] if reader else ()), *owners]

    def nearest_owners(self, frame: FrameType | None) -> list[Scope]:
        """For frequent events, of which only the nearest functions of a library may keep the result."""
        return self.owners(frame, events.LOOKUP, _NEAREST_KEEPERS)

    def plain_scope(self) -> Scope | None:
        """The current one, unless an import may be under way."""
        return None if self._stacks.loaders else self._stacks.current

    def unplaced(self, scope: Scope) -> Scope:
        return self._state.activity_of(scope).unplaced

    def module_starts(self, path: str, namespace: dict[str, object], code: CodeType, frame: FrameType | None) -> None:
        owners = self.owners(frame, "" if self._imports.is_collecting else events.LOOKUP)
        if self._files.is_no_input(path):
            if self._today.places.is_ignored_by_the_user(path):
                self.ignored_code.append(path)
            self._files.read(events.READ, path, owners, self.item)
            mentions = [Node(nodes.MENTION, name=name) for name in events.names_in(code)]
            give(owners, *mentions)
            self._reachability.keep(
                nodes.search_cell(str(namespace.get("__name__"))), [*mentions, *owners[-1].as_inputs()]
            )
        else:
            importer, libraries = self._stacks.nearest_function(frame, is_read=False)
            is_for_a_test = importer is not None and not libraries and importer.module.is_part_of_the_tests
            module = self._imports.starts(path, code.co_filename, namespace, owners, is_for_a_test=is_for_a_test)
            self._stacks.loads(frame, code, owners[-1], module)
            self.observer.calls.rearm()

    def library_starts(self, code: CodeType, frame: FrameType | None) -> None:
        self._packages.loaded(code.co_filename)
        package = package_of(code.co_filename)
        if package and frame is not None and self.observer.core.askers.of_import(frame) == CODE:
            # An import statement names its package itself, and may share its line with others.
            owners = (each for each in self.owners(frame) if not self._imports.is_import_statement(each))
            give(owners, Node(nodes.PACKAGE, name=package))
        self._stacks.loads(frame, code, self._packages.scope_of(package))

    def collect_late(self) -> None:
        """Collect what was observed without a stack while the current scope ran."""
        current, native = self._stacks.current, self.native
        self.observer.patches.catch_up()
        had_children = bool(self.children.running)
        self.children_at_work += had_children
        if had_children:
            self.observer.sockets.report_bound()
            self.children.catch_up()
        self.network.settle()
        of_children = self.children.settle(current) if had_children else set()
        since, native.since = native.since, real.time_ns()
        paths, natively = native.take(self.observer.files.opened, with_children=had_children), Scope()
        for path in paths or ():
            self._files.read(events.READ, path, [natively], self.item, since)
        self._files.check_late_reads()
        if paths is None:
            natively.add([unseen("too many files were read to follow")])
        loaded = self._imports.take_loaded()
        if late := of_children | natively.nodes:
            current.add(late)
            for module in loaded:
                self._reachability.keep(module, late)
            self._state.activity_of(current).unplaced.add(late)

    def settle(self) -> None:
        self.network.settle()
        self._files.settle()
        self._imports.settle()
        self._packages.settle()

    def _redirected(self, module: str, frame: FrameType) -> Sequence[Vertex] | None:
        return next((found for rule in self.lookup_rules if (found := rule(module, frame)) is not None), None)

    def _is_of_a_library(self, op: str, subject: str) -> bool:
        """Such events are many, and which function they are for matters little. So the stack is not read."""
        if op in (events.LOOKUP, events.ANNOTATIONS):
            top = subject.partition(".")[0]
            return top in sys.modules and not self._modules.is_known(top)
        return op in files.READS and role_of(subject) in _INSTALLED

    def _is_read_all_the_time(self, variable: str) -> bool:
        """During collection, as by a library for each model that is defined. It then counts for every item."""
        self._reads_of[variable] += self._imports.is_collecting
        return self._imports.is_collecting and self._reads_of[variable] > _READS_OF_A_VARIABLE

    def _pids(self) -> list[int]:
        return [real.getpid(), *self.children.pids()]

    def _apply(self, event: Event, owners: Sequence[Scope], since: int) -> None:
        """The events that mean the same in this process and in a child."""
        op, subject, detail = event
        if op in files.READS:
            self._files.read(op, subject, owners, self.item, since)
        elif op in files.WRITES:
            self._files.write(op, subject, detail, owners, self._stacks.current)
        elif op == events.WORKING_FOLDER:
            if subject == self._today.start_folder:
                give(owners, self._today.fact(Kind.FOLDER))
        elif op == events.ENVIRONMENT:
            self.variables.read_all(owners)
        elif op == events.SEARCH:
            folders = "\0".join(folder for folder in detail.split("\0") if not self._files.is_made(folder))
            if folders:
                search = Node(nodes.SEARCH, folders, subject, number=bool(since))
                give(owners, search)
                self._reachability.keep(nodes.search_cell(subject), [] if since else [search])
        elif op == events.LOOKUP:
            give(owners, Node(nodes.LOOKUP, name=subject, number=detail == events.BY_LIBRARY))
        elif op == events.LOADED_BY_HAND:
            if subject in self._modules.by_path:
                name, _, by = detail.partition("\0")
                give(owners, whole := Node(nodes.WHOLE, subject, number=by == events.BY_LIBRARY))
                self._modules.by_path[subject].loaded_through = ""
                self._reachability.keep(nodes.search_cell(name), [whole])
        elif op == events.TEXT:
            module = self._modules.by_path.get(subject)
            if module and (body := module.source.outline.body_at(int(detail))):
                give(owners, self._today.fact(Kind.TEXT, module.source.name, body.name))
            else:
                self._files.read(events.READ, subject, owners, self.item, since)
        elif op == events.ANNOTATIONS:
            give(owners, Node(nodes.ANNOTATIONS, subject, detail))
        elif op == events.GENERATED:
            give(owners, *(Node(nodes.MENTION, name=name) for name in subject.split()))
        elif op in (events.CONNECT, events.DATABASE):
            self.network.connects(Target.of(*event), owners)
        elif op == events.CREATE_DATABASE:
            database, _, origin = detail.partition("\0")
            self.network.creates(Target(*subject.split("\0")), database, origin, owners[-1])
        elif op == events.DROP_DATABASE:
            self.network.drops(Target(*subject.split("\0")), detail)
        elif op == events.CLIENT:  # Any user of the package may connect.
            self.network.connects(
                Target(subject, events.THROUGH), [owners[-1] if since else self._packages.scope_of(subject)]
            )
        elif op == events.BIND:
            self.network.bound(subject, detail)
        elif op == events.RESOLVE:
            self.network.resolves(subject, owners)
        elif op == events.UNSEEN:
            give(owners, unseen(self._today.places.relative_text(subject), declarable=detail == events.DECLARABLE))

    def _replay(self, event: Event, child: Child) -> None:
        op, subject, detail = event
        scope = child.lasting
        if op in (events.ENTER, events.ENTER_AT_IMPORT):
            line, _, name = detail.partition(" ")
            module = self._modules.by_filename.get(subject)
            if module is None:
                scope.add([nodes.cell(subject, line)])
            elif op == events.ENTER_AT_IMPORT:
                scope.add(module.entered_at(int(line), name.startswith("<")))
            else:
                may_keep = module.may_keep_at(int(line))
                child.entered(module.entered_at(int(line), name.startswith("<")), may_keep=may_keep)
        elif op == events.MODULE:
            name, package, filename, mentions = detail.split("\0")
            scope.add(child.tasks)  # The import may call them, and they do not report again.
            if self._files.is_no_input(subject):
                self._apply((events.READ, subject, ""), [scope], child.since)
                self._apply((events.GENERATED, mentions, ""), [scope], child.since)
            else:
                self._imports.started_in_child(subject, filename, name, package, scope, child.since)
        elif op == events.GETENV:
            self.variables.read(subject, detail, [scope], in_child=True)
        elif op == events.NATIVE:
            self._apply((events.PROGRAM, subject or "/", ""), [scope], child.since)
        elif op in files.WRITES:
            self._apply(event, child.owners or [self._stacks.current], child.since)
        else:
            self._apply(event, [scope], child.since)

    def _native_code(self, path: str, owners: list[Scope]) -> None:
        package = package_of(path)
        if path and role_of(path) != PROJECT:
            self._packages.loaded(path)
            give(owners, *([Node(nodes.PACKAGE, name=package)] if package else []))
            owners = [self._packages.scope_of(package)]
        elif path:
            # Later items import or hold it without another event.
            name = real.split(path)[1].partition(".")[0]
            tops = [top for top in self._modules.by_name if "." not in top and f"/{top}/" in path.replace("\\", "/")]
            owners = [*owners, *map(self._packages.scope_of, [name, *tops])]
            self._files.read(events.PROGRAM, path, owners, self.item)
        self._packages.loads_native_code(path, owners)
