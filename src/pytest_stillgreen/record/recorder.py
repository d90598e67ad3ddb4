"""The sink of the pytest process. It holds the current scope, and turns finished scopes into traces."""

from collections.abc import Iterable
from sys import _getframe
from types import CodeType, FrameType, FunctionType

from ..inputs.machine import TIME_ZONE
from ..inputs.model import Fact, Kind, Trace, unseen
from ..inputs.today import Today
from ..inputs.variables import RUNTIME
from ..observe import events
from ..observe.observer import Observer
from . import nodes, objects
from .census import Census
from .effects import Effects
from .entries import Entries
from .files import Files
from .graph import Graph
from .heap import Heap
from .holders import Holders
from .imports import Imports
from .keepers import Keepers
from .kept import Call, KeptWork
from .lasting import Lasting
from .library_keepers import LibraryKeepers
from .modules import Modules
from .network import Target
from .nodes import Scope, Vertex
from .packages import Packages
from .routing import Router, Surroundings
from .sites import Site, Sites
from .stacks import Stacks

_OUT_OF_STACK = unseen("ran out of stack or memory while it was observed")
_LOST = unseen("the plugin had a fault while it was observed")


class Recorder(events.Sink):
    def __init__(self, today: Today, surroundings: Surroundings) -> None:
        self.today = today
        self.fault: Exception | None = None  # one that has stopped the recording
        self.local_fault: Exception | None = None  # the first that has only kept some results from being stored
        self.modules = modules = Modules()
        graph, sites = Graph(today, modules), Sites(modules)
        self._graph = graph
        self.closures = closures = graph.closures
        self.files = files = Files(today, closures)
        self.effects = effects = Effects(today, modules, closures)
        self.packages = packages = Packages(today, modules, closures, files.is_no_input)
        self.ambient = packages.scope_of("")
        self.imports = imports = Imports(
            today, modules, graph, effects, packages, files.is_no_input, surroundings.only_reports
        )
        self._lasting = lasting = Lasting(modules)
        self._kept = kept = KeptWork(closures, Holders(lasting.has))
        self._keepers = keepers = Keepers(modules, sites, kept, lasting, effects.targets)
        self._libraries = libraries = LibraryKeepers(modules, sites, kept)
        self._stacks = stacks = Stacks(sites, libraries, self.ambient)
        self._entries = Entries(sites, stacks, keepers, libraries, effects, imports, closures)
        self.entered = self._entries.entered  # type: ignore[method-assign]  # The hottest path takes no detour.
        self.probes = self._entries.probes
        self._outer: list[Scope] = []
        self._texts: dict[str, Fact] = {}
        imports.adopt_unseen()
        self._router = Router(today, surroundings, files, packages, imports, stacks, keepers, libraries, kept, closures)
        self.native, self.network = self._router.native, self._router.network
        self.ignored_code = self._router.ignored_code
        self.observer = Observer(self, surroundings.setup)
        self._router.observer = self._entries.observer = libraries.observer = self.observer
        self.heap = Heap(self.observer)
        self._census = Census(self.heap)
        libraries.watch_copies()
        self.observer.core.guarded(self.observer.patches.catch_up)

    @property
    def is_repeatable(self) -> bool:
        """So far nothing has happened that only doing it again would show."""
        return not self.observer.core.has_leaked and not self.files.has_read_pytests_cache

    def close(self) -> None:
        self.observer.close()
        self.native.close()

    @property
    def current(self) -> Scope:
        return self._stacks.current

    @property
    def children_at_work(self) -> int:
        """Grows with each scope during which a child has run."""
        return self._router.children_at_work

    @property
    def seconds_of_tracing(self) -> float:
        return self._router.children.seconds

    @property
    def deeds(self) -> int:
        return self._router.deeds

    def push(self, scope: Scope) -> None:
        self._outer.append(self._stacks.current)
        self._switch_to(scope)
        self._router.item = scope.item or self._router.item

    def pop(self) -> None:
        self._switch_to(self._outer.pop())

    def catch_up(self) -> None:
        self._router.collect_late()

    def give(self, facts: Iterable[Fact]) -> None:
        """For the work under way. A file that the run has made stands for the inputs of its maker."""
        owners, places = self._stacks.owners(_getframe()), self.today.places
        for fact in facts:
            is_path = fact.kind in self.today.of_path or fact.kind is Kind.NORMALISED
            if is_path and self.files.is_made(path := places.absolute(fact.name)):
                self.files.read(events.READ, path, owners, self._router.item)
            else:
                nodes.give(owners, fact)

    def widen_kept_calls(self) -> None:
        """Those under way use something that only their whole scope will show."""
        *calls, scope = self._stacks.owners(_getframe())
        for call in calls:
            if isinstance(call, Call):
                call.whole.add(scope)

    def end_collection(self) -> None:
        """From here on, digests of import-time state can be asked for."""
        today = self.today
        self.heap.thaw()  # Holders that collection has dropped must be found dead.
        self._switch_to(self._stacks.current)
        today.imported = self.imports.preview()[0]
        self._router.settle()
        self.imports.is_collecting, self.files.start_up.is_over = False, True
        self._settle_calls()
        self.ambient.add([today.fact(Kind.INTERPRETER), today.fact(Kind.EFFECTS), *today.group_facts(RUNTIME)])
        self.ambient.add([today.fact(Kind.MACHINE, TIME_ZONE)])

    def prepare_to_run(self) -> None:
        self._keepers.note_lasting(self.heap.freeze_for_the_items(), containers=False)
        self._lasting.note_originals()

    def shares(self, value: object) -> None:
        """A fixture hands this value to several items."""
        self._keepers.note_lasting(objects.reachable(value))

    def note_parameters(self, parameters: Iterable[object]) -> None:
        """The next item has these, and other items may have the same objects."""
        self._lasting.parameters = parameters

    def trace(self, scopes: Iterable[Scope]) -> Trace:
        """The inputs of work that is over. Unseen ones are among them."""
        return self.finish(self.reach(scopes))

    def reach(self, scopes: Iterable[Scope]) -> Trace:
        """A part of a trace. How closely one part looks at the source decides what counts of the others."""
        self._router.settle()
        closures = self.closures
        roots: set[Vertex] = {nodes.AMBIENT, *self._entries.running_in_threads()}
        for scope in scopes:
            roots |= scope.nodes
            roots.update(self.files.outputs(scope) if scope.item and scope.outputs else ())
        try:
            reached = closures.reach(roots)
            shared = closures.inherit(reached.shared)
        except Exception as error:
            self.local_fault = self.local_fault or error
            return Trace(0, frozenset([_LOST]))
        return Trace(shared, reached.own.union(self._services_in_reach(shared)))

    def finish(self, trace: Trace) -> Trace:
        closures = self.closures
        if closures.has(trace.shared, nodes.LAYOUT):
            trace = trace.join(closures.reach(map(self.text_of, closures.source_files(trace))))
        shared = closures.choose(trace.shared, described=closures.has(trace.shared, nodes.DESCRIPTIONS))
        return Trace(closures.facts_only(shared), trace.own)

    def end_item(self) -> None:
        self._router.item = ""
        self.observer.patches.clients.forget_closed()
        self._settle_calls()
        self.heap.end_item()

    def make_room(self, *, needs_the_ledger: bool) -> bool:
        """Between items. Returns whether a new ledger begins, which keeps traces from growing with the suite."""
        if not self._graph.trim():
            return False
        self._entries.forget_plain_sites()
        if not needs_the_ledger:
            self.closures.start_ledger()
        return not needs_the_ledger

    def functions_with_state(self) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        """For the item that has ended, as `made` and `stateful` in `Covered`."""

        def named(sites: Iterable[Site]) -> list[tuple[str, str]]:
            return sorted({(site.module.source.name, node.name) for site in sites for node in site.nodes})

        return named(self._keepers.made), named(self._keepers.stateful)

    def inspected(self, function: FunctionType, frame: FrameType, *, may_run_unseen: bool) -> None:
        self._entries.inspected(function, frame, may_run_unseen=may_run_unseen)

    def event(self, op: str, subject: str, detail: str, frame: FrameType | None) -> None:
        self._router.event(op, subject, detail, frame)

    def module_starts(self, path: str, namespace: dict[str, object], code: CodeType, frame: FrameType | None) -> None:
        self._router.module_starts(path, namespace, code, frame)

    def library_starts(self, code: CodeType, frame: FrameType | None) -> None:
        self._router.library_starts(code, frame)

    def memoised(self, function: FunctionType) -> None:
        self._keepers.memoised(function.__code__.co_filename, function.__code__.co_firstlineno)

    def failed(self, error: Exception) -> None:
        """The loss spoils the work under way, and whatever inherits from that."""
        is_out_of_stack = isinstance(error, RecursionError | MemoryError)
        if not is_out_of_stack:
            self.local_fault = self.local_fault or error
        try:
            owners = self._stacks.owners(_getframe())
        except Exception:
            owners = [self._stacks.current]
        nodes.give(owners, _OUT_OF_STACK if is_out_of_stack else _LOST)

    def _services_in_reach(self, bits: int) -> Iterable[Fact]:
        """Whoever reaches a native client may use a connection that it holds open."""
        for package, event in self.observer.patches.clients.lasting():
            fact = self.network.outside.get(Target.of(*event)) if self.network.outside else None
            if fact and self.closures.has(bits, nodes.package_cell(package)):
                yield fact

    def _settle_calls(self) -> None:
        self._entries.settle()
        self._keepers.locate_late()
        self._census.confirm(self._kept.holders)
        survivors = self._kept.settle()
        self._keepers.settle(survivors)
        self._libraries.settle(survivors)
        self._kept.holders.age()

    def _switch_to(self, scope: Scope) -> None:
        self._router.collect_late()
        self._stacks.switch_to(scope)
        self.observer.calls.rearm()

    def text_of(self, name: str) -> Fact:
        if name not in self._texts:
            source = self.today.sources.named(name)
            self._texts[name] = Fact(Kind.FILE, name, "", source.content)
        return self._texts[name]
