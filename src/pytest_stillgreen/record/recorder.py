"""The sink of the pytest process: it gives each observation to its scopes, and turns scopes into traces."""

import _thread
import gc
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import CodeType, FrameType, FunctionType

from ..inputs.model import Fact, Kind, Trace, unseen
from ..inputs.real import real
from ..inputs.roles import PLUGIN, PROJECT, package_of, role_of
from ..inputs.today import Today
from ..inputs.variables import RUNTIME
from ..observe import events
from ..observe.askers import CODE, TOOL
from ..observe.observer import Observer
from ..observe.spawn import Setup
from . import files, nodes, objects
from .children import Child, Children, Event
from .effects import Effects
from .graph import Graph
from .imports import Imports
from .keepers import Keepers
from .modules import Modules
from .native import NativeReads
from .network import Network
from .nodes import Node, Scope, Vertex, give
from .objects import address
from .packages import Packages
from .sites import LibrarySite, Site, Sites
from .stacks import Stacks
from .variables import Variables

# At import every call is reported, because no event marks where a statement ends. Past this many calls
# in one statement, a function goes quiet and counts for all later statements of the imports under way.
_CALLS_PER_STATEMENT = 2000
_KEPT_BY_LIBRARIES = frozenset(
    {events.READ, events.LIST, events.CONNECT, events.SPAWN, events.GETENV, events.ANNOTATIONS}
)


@dataclass(frozen=True)
class Surroundings:
    setup: Setup
    kernel_interfaces: Sequence[str]
    trusted_services: Sequence[str]


class Recorder(events.Sink):
    def __init__(self, today: Today, surroundings: Surroundings) -> None:
        self.today = today
        self.fault: Exception | None = None
        self.modules = modules = Modules()
        self._graph = Graph(today, modules)
        self.closures = closures = self._graph.closures
        self.effects = Effects(today, modules, closures)
        self.files = files.Files(today, closures)
        self._packages = Packages(today, modules, closures, self.files.is_no_input)
        self.imports = Imports(today, modules, self._graph, self.effects, self._packages, self.files.is_no_input)
        self._keepers = Keepers(modules, closures, self.effects)
        self._sites = Sites(modules)
        self.ambient = self._packages.scope_of("")
        self._stacks = Stacks(self._sites, self._keepers, self.ambient)
        self._variables = Variables(today)
        self._children = Children(self._replay)
        self._network = Network(surroundings.trusted_services, self._children.pids, self.files.is_made)
        self._outer: list[Scope] = []
        self._item = ""
        self._calls_at_import: dict[tuple[Scope, Site], int] = {}
        self._texts: dict[str, Fact] = {}
        self._paused: set[Site] = set()
        self.imports.adopt_unseen()
        self.native = NativeReads(today.places, today.disk, surroundings.kernel_interfaces)
        self.observer = Observer(self, surroundings.setup)

    def close(self) -> None:
        self.observer.close()
        self.native.close()

    def push(self, scope: Scope) -> None:
        self._leave()
        self._outer.append(self._stacks.current)
        self._stacks.switch_to(scope)
        self._item = scope.item or self._item

    def pop(self) -> None:
        self._leave()
        self._stacks.switch_to(self._outer.pop())

    def end_collection(self) -> None:
        """From here on, digests of import-time state can be asked for."""
        self._leave()
        self.today.search_path = [
            real.normpath(real.join(self.today.start_folder, each)) for each in map(str, sys.path)
        ]
        self._settle()
        self.imports.is_collecting = False
        self._keepers.settle(self.observer.calls)
        today = self.today
        self.ambient.add([today.fact(Kind.INTERPRETER), today.fact(Kind.EFFECTS), *today.group_facts(RUNTIME)])

    def prepare_to_run(self) -> None:
        self._keepers.note_lasting(gc.get_objects(), containers=False)

    def shares(self, value: object) -> None:
        """A fixture hands this value to several items."""
        self._keepers.note_lasting(objects.reachable(value))

    def trace(self, scopes: Iterable[Scope]) -> Trace:
        """The inputs of work that is over. Unseen ones are among them."""
        self._settle()
        closures = self.closures
        roots: set[Vertex] = {nodes.AMBIENT, *self._running_in_threads()}
        for scope in scopes:
            roots |= scope.nodes
            roots.update(self.files.outputs(scope) if scope.item and scope.outputs else ())
        bits, own = closures.reach(roots)
        bits = closures.inherit(bits)
        if closures.has(bits, nodes.LAYOUT):
            bits, own = closures.reach(map(self._text_of, closures.source_files(Trace(bits, own)))).join(
                Trace(bits, own)
            )
        return Trace(closures.facts_only(bits), own)

    def end_item(self) -> None:
        self._item = ""
        if not self.observer.calls.sees_resumes:
            while self._paused:  # Whoever can get at the generator may resume it unseen.
                site = self._paused.pop()
                is_method = "." in site.code.co_qualname and not site.is_nested
                for target in [nodes.attribute_cell(site.code.co_name)] if is_method else site.own_cells:
                    self.closures.keep(target, site.nodes)
        self._keepers.settle(self.observer.calls)

    # The sink.

    def entered(self, code: CodeType, frame: FrameType) -> bool:
        site = self._sites.known.get(address(code)) or self._sites.of(code)
        stacks, caller = self._stacks, frame.f_back
        owners = stacks.owners(caller)
        owner = owners[-1]
        at_import = owner is not stacks.current
        keepers = self._keepers
        if isinstance(site, LibrarySite):
            give(owners, site.cell)
            if at_import:
                self.effects.library_entered(owner, site, frame)
            return keepers.library_entered(site, frame, owners) or at_import
        if caller is not None and caller.f_globals is not frame.f_globals:
            if self.imports.is_collecting and self._is_probe_of_a_tool(code, caller):
                stacks.keeps(frame, code, [Scope()])
                return True
            if not site.behaviour.memoised:  # Otherwise the library's frame is that of a decorator we understand.
                owners = stacks.with_libraries(caller, owners, is_read=False)
        for each in owners:
            each.add(site.nodes)
        if site.can_pause:
            self._paused.add(site)
        if site.makes_closures:
            keepers.makes_closures(site, owner)
        keeper = keepers.known[site] if site in keepers.known else keepers.analyse(site)
        again = site in keepers.readers and keepers.read(site, frame, owners)
        if keeper is not None:
            followed, wants_more = keepers.enter(keeper, frame, owners, at_import)
            calls, again = self.observer.calls, again or wants_more
            if followed and not at_import:
                calls.rearm()
            if followed or keeper.count > 1:  # An earlier call's frame may have had this address.
                owners = [*(call for call in followed if call not in owners), *owners]
                stacks.keeps(frame, code, owners, resumes_unseen=site.can_pause and not calls.sees_resumes)
        return self._entered_at_import(site, frame, owner) or again if at_import else again

    def event(self, op: str, subject: str, detail: str, frame: FrameType | None) -> None:
        if self._children.running:
            self._children.catch_up()
        owners = self._stacks.owners(frame)
        if op in _KEPT_BY_LIBRARIES:
            owners = self._stacks.with_libraries(frame, owners, is_read=True)
        if op == events.SPAWN:
            self.observer.sockets.report_bound()
            self._children.started(subject, detail, owners)
        elif op == events.GETENV:
            self._variables.read(subject, owners)
        elif op == events.SETENV:
            self._variables.written(subject, owners[-1])
        elif op == events.NATIVE:
            self._native_code(subject, owners)
        else:
            self._apply((op, subject, detail), owners, 0)

    def module_starts(self, path: str, namespace: dict[str, object], code: CodeType, frame: FrameType | None) -> None:
        owners = self._stacks.owners(frame)
        if self.files.is_no_input(path):
            self.files.read(events.READ, path, owners, self._item)
            mentions = [Node(nodes.MENTION, name=name) for name in events.names_in(code)]
            give(owners, *mentions)
            self.closures.keep(nodes.search_cell(str(namespace.get("__name__"))), [*mentions, *owners[-1].as_inputs()])
        else:
            module = self.imports.starts(path, code.co_filename, namespace, owners)
            self._stacks.loads(frame, code, owners[-1], module)
            self.observer.calls.rearm()

    def library_starts(self, code: CodeType, frame: FrameType | None) -> None:
        self._packages.loaded(code.co_filename)
        package = package_of(code.co_filename)
        if package and frame is not None and self.observer.core.askers.of_import(frame) == CODE:
            # An import statement names its package itself, and may share its line with others.
            owners = (each for each in self._stacks.owners(frame) if not self.imports.is_import_statement(each))
            give(owners, Node(nodes.PACKAGE, name=package))
        self._stacks.loads(frame, code, self._packages.scope_of(package))

    def inspected(self, function: FunctionType, frame: FrameType) -> None:
        site = self._sites.of(function.__code__)
        if isinstance(site, Site):
            give(self._stacks.owners(frame), *site.nodes)
            for target in site.own_cells:
                self.closures.keep(target, site.nodes)

    def memoised(self, function: FunctionType) -> None:
        if role_of(function.__code__.co_filename) != PLUGIN:
            self._keepers.memoised(function.__code__.co_filename, function.__code__.co_firstlineno)

    def failed(self, error: Exception) -> None:
        if isinstance(error, RecursionError | MemoryError):
            self._stacks.current.add([_OUT_OF_STACK])
        else:
            self.fault = self.fault or error

    def _is_probe_of_a_tool(self, code: CodeType, caller: FrameType) -> bool:
        """pytest asks each object in a test module whether it is a test or a fixture. Every run shows the answer."""
        return code.co_name == "__getattr__" and self.observer.core.askers.of(caller) == TOOL

    def _entered_at_import(self, site: Site, frame: FrameType, statement: Scope) -> bool:
        count = self._calls_at_import[statement, site] = self._calls_at_import.get((statement, site), 0) + 1
        if count == 1 or site.may_change_a_class:
            self.effects.entered(statement, site, frame, self.observer.calls)
        if count < _CALLS_PER_STATEMENT:
            return True
        for importer, line in self._stacks.imports_under_way(frame):
            for later in importer.source.outline.statements_from(line):
                importer.scope_of(later).add(site.nodes)
                self.effects.entered(importer.scope_of(later), site, frame, self.observer.calls)
        return False

    def _apply(self, event: Event, owners: Sequence[Scope], since: int) -> None:
        """The events that mean the same in this process and in a child."""
        op, subject, detail = event
        if op in files.READS:
            self.files.read(op, subject, owners, self._item, since)
        elif op in files.WRITES:
            self.files.write(op, subject, detail, owners, self._stacks.current)
        elif op == events.WORKING_FOLDER:
            if subject == self.today.start_folder:
                give(owners, self.today.fact(Kind.FOLDER))
        elif op == events.ENVIRONMENT:
            self._variables.read_all(owners)
        elif op == events.SEARCH:
            folders = "\0".join(folder for folder in detail.split("\0") if not self.files.is_made(folder))
            if folders:
                search = Node(nodes.SEARCH, folders, subject, number=bool(since))
                give(owners, search)
                self.closures.keep(nodes.search_cell(subject), [] if since else [search])
        elif op == events.LOOKUP:
            give(owners, Node(nodes.LOOKUP, name=subject, number=detail == events.BY_LIBRARY))
        elif op == events.LOADED_BY_HAND:
            if subject in self.modules.by_path:
                give(owners, Node(nodes.WHOLE, subject))
                self.closures.keep(nodes.search_cell(detail), [Node(nodes.WHOLE, subject)])
        elif op == events.ANNOTATIONS:
            give(owners, Node(nodes.ANNOTATIONS, subject, detail))
        elif op == events.GENERATED:
            give(owners, *(Node(nodes.MENTION, name=name) for name in subject.split()))
        elif op == events.CONNECT:
            self._network.connects(subject, detail, owners)
        elif op == events.BIND:
            self._network.bound(subject, detail)
        elif op == events.RESOLVE:
            self._network.resolves(subject, owners)
        elif op == events.UNSEEN:
            give(owners, unseen(self.today.places.relative_text(subject), declarable=detail == events.DECLARABLE))

    def _replay(self, event: Event, child: Child) -> None:
        op, subject, detail = event
        scope = child.lasting
        if op in (events.ENTER, events.ENTER_AT_IMPORT):
            line, _, name = detail.partition(" ")
            module = self.modules.by_filename.get(subject)
            if module is None:
                scope.add([nodes.cell(subject, line)])
            elif op == events.ENTER_AT_IMPORT:
                scope.add(module.entered_at(int(line), name.startswith("<")))
            else:
                may_keep = self._keepers.is_memoised(subject, int(line)) or module.may_keep_at(int(line))
                child.entered(module.entered_at(int(line), name.startswith("<")), may_keep=may_keep)
        elif op == events.MEMOISED:
            self._keepers.memoised(subject, int(detail))
        elif op == events.MODULE:
            name, package, filename, mentions = detail.split("\0")
            scope.add(child.tasks)  # The import may call them, and they do not report again.
            if self.files.is_no_input(subject):
                self._apply((events.READ, subject, ""), [scope], child.since)
                self._apply((events.GENERATED, mentions, ""), [scope], child.since)
            else:
                self.imports.started_in_child(subject, filename, name, package, scope, child.since)
        elif op == events.GETENV:
            self._variables.read_in_child(subject, scope)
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
            tops = [top for top in self.modules.by_name if "." not in top and f"/{top}/" in path.replace("\\", "/")]
            owners = [*owners, *map(self._packages.scope_of, [name, *tops])]
            self.files.read(events.PROGRAM, path, owners, self._item)
        self._packages.loads_native_code(path, owners)

    def _leave(self) -> None:
        """Collect what was observed without a stack while the current scope ran."""
        current, native = self._stacks.current, self.native
        had_children = bool(self._children.running)
        late = Scope()
        if had_children:
            self.observer.sockets.report_bound()
            self._children.catch_up()
        self._network.settle()
        if had_children:
            late.add(self._children.settle(current))
        since, native.since = native.since, real.time_ns()
        paths = native.take(self.observer.files.opened, with_children=had_children)
        for path in paths or ():
            self.files.read(events.READ, path, [late], self._item, since)
        if paths is None:
            late.add([unseen("too many files were read to follow")])
        loaded = self.imports.take_loaded()
        if late.nodes:
            current.add(late.nodes)
            for module in loaded:
                self.closures.keep(module, late.nodes)
            self._keepers.give_to_all(late.nodes)
        self.observer.calls.rearm()

    def _settle(self) -> None:
        self._network.settle()
        self.files.settle()
        self._variables.settle()
        self.imports.settle()
        self._packages.settle()
        self._calls_at_import = {}

    def _running_in_threads(self) -> Iterable[Vertex]:
        """A thread that started earlier may have worked for this item without entering anything."""
        if _thread._count():
            for thread, top in sys._current_frames().items():
                frame: FrameType | None = None if thread == _thread.get_ident() else top
                while frame is not None:
                    site = self._sites.of(frame.f_code)
                    yield from site.nodes if isinstance(site, Site) else ()
                    frame = frame.f_back

    def _text_of(self, name: str) -> Fact:
        if name not in self._texts:
            self._texts[name] = Fact(
                Kind.FILE, name, "", self.today.sources.at(self.today.places.absolute(name)).content
            )
        return self._texts[name]


_OUT_OF_STACK = unseen("ran out of stack or memory while it was observed")
