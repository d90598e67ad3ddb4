"""The sink of the pytest process. It holds the current scope, and turns finished scopes into traces."""

from collections.abc import Iterable, Sequence
from functools import partial
from sys import _getframe
from types import CodeType, FrameType, FunctionType
from typing import NamedTuple

from ..inputs.current import CurrentDigests
from ..inputs.machine import TIME_ZONE
from ..inputs.model import Fact, Kind, Trace, unseen
from ..inputs.variables import RUNTIME
from ..observe import events
from ..observe.observer import Observer
from .entries import Entries
from .imports.answers import note_values, what_it_does
from .imports.effects import Effects
from .imports.loading import Imports
from .imports.packages import Packages
from .io.files import Files
from .io.network import Target
from .names import nodes
from .names.graph import Graph
from .names.modules import Modules
from .names.nodes import Scope, Vertex
from .questions import Questions
from .routing import Router, Surroundings
from .sites import Site, Sites
from .stacks import Stacks
from .state.activity import Activity
from .state.tracker import Tracker

_OUT_OF_STACK = unseen("ran out of stack or memory while it was observed")
_LOST = unseen("the plugin had a fault while it was observed")
_MANY_NODES = 200
Function = tuple[str, str]  # file and name


class Ended(NamedTuple):
    """What is kept of an item until the heap has been compared."""

    activities: Sequence[Activity] = ()
    connections: Sequence[tuple[str, Fact]] = ()  # to the outside, that native clients held open; each with its package


class Recorder(events.Sink):
    def __init__(self, today: CurrentDigests, surroundings: Surroundings) -> None:
        self.today = today
        self.fault: Exception | None = None  # one that has stopped the recording
        self.local_fault: Exception | None = None  # the first that has only kept some results from being stored
        self.modules = modules = Modules()
        self._graph, sites = Graph(today, modules, partial(what_it_does, modules=modules)), Sites(modules)
        self.reachability = reachability = self._graph.reachability
        self.files = files = Files(today, reachability)
        self.effects = effects = Effects(today, modules, reachability)
        self.packages = packages = Packages(today, modules, reachability, files.is_no_input)
        self.ambient = packages.scope_of("")
        self.imports = imports = Imports(
            today, modules, self._graph, effects, packages, files.is_no_input, surroundings.only_reports
        )
        self.state = state = Tracker(modules, reachability, lambda: self.observer.calls, surroundings.ignored_state)
        self._stacks = stacks = Stacks(sites, self.ambient)
        self._entries = Entries(sites, stacks, state, effects, imports, reachability)
        self.entered = self._entries.entered  # type: ignore[method-assign]  # The hottest path takes no detour.
        self.probes = self._entries.probes
        self._outer: list[Scope] = []
        self._folds: dict[Scope, tuple[nodes.Node, int]] = {}
        self._texts: dict[str, Fact] = {}
        imports.adopt_unseen()
        self._router = Router(today, surroundings, files, packages, imports, stacks, state, reachability)
        self.questions = Questions(today, modules, self._graph, self._router, self._entries.taps, effects, state)
        self.native, self.network, self.variables = self._router.native, self._router.network, self._router.variables
        self.ignored_code = self._router.ignored_code
        self.observer = self._router.observer = self._entries.observer = Observer(self, surroundings.setup)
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

    def settle(self) -> None:
        """No import is under way."""
        self.questions.settle()
        self._router.settle()

    def give(self, facts: Iterable[Fact]) -> None:
        """For the work under way. A file that the run has made stands for the inputs of its maker."""
        owners, places = self._router.owners(_getframe()), self.today.places
        for fact in facts:
            is_path = fact.kind in self.today.of_path or fact.kind is Kind.NORMALISED
            if is_path and self.files.is_made(path := places.absolute(fact.name)):
                self.files.read(events.READ, path, owners, self._router.item)
            else:
                nodes.give(owners, fact)

    def is_handed(self, scope: Scope) -> None:
        """The function under way has got what a shared fixture gives, and may keep it."""
        nodes.give(self._router.owners(_getframe())[:-1], *scope.as_inputs())

    def end_collection(self) -> None:
        """From here on, digests of import-time state can be asked for."""
        today = self.today
        self._switch_to(self._stacks.current)
        today.imported = self.imports.preview()[0]
        for module in self.modules.by_path.values():
            note_values(module, today)
        self.questions.end_collection()
        ended = self.end_item(self.ambient)
        self.imports.is_collecting, self.files.start_up.is_over = False, True
        self.state.compare()
        self.hand_on(ended)
        self.state.have_tests_begun = True
        self.questions.begin_tests()
        self.ambient.add([today.fact(Kind.INTERPRETER), today.fact(Kind.EFFECTS), *today.group_facts(RUNTIME)])
        self.ambient.add([today.fact(Kind.MACHINE, TIME_ZONE)])

    def end_item(self, scope: Scope) -> Ended:
        """Takes what only this moment shows. The scope has been left."""
        self._router.item = ""
        self.settle()
        self._entries.settle()
        scope.add(self._entries.running_in_threads())
        scope.add(self.files.outputs(scope) if scope.item and scope.outputs else ())
        clients, outside = self.observer.patches.clients, self.network.outside
        targets = [(package, Target.of(*event)) for package, event in clients.lasting()]
        clients.forget_closed()
        return Ended(self.state.end(), [(package, outside[each]) for package, each in targets if each in outside])

    def hand_on(self, ended: Ended) -> tuple[list[Function], list[Function]]:
        """After a comparison, for each item in turn. Returns `made` and `stateful`, as in `Covered`."""

        def named(sites: Iterable[Site]) -> list[Function]:
            return sorted({(site.module.source.name, node.name) for site in sites for node in site.nodes})

        found = list(map(self.state.hand_on, ended.activities))
        return named(site for made, _ in found for site in made), named(site for _, old in found for site in old)

    def trace(self, scopes: Iterable[Scope]) -> Trace:
        """The inputs of work that is over. Unseen ones are among them."""
        self.settle()
        return self.finish(self.reach(scopes))

    def reach(self, scopes: Iterable[Scope], ended: Ended = Ended()) -> Trace:  # noqa: B008
        """A part of a trace. How closely one part looks at the source decides what counts of the others."""
        reachability = self.reachability
        roots: set[Vertex] = {nodes.AMBIENT}
        for scope in scopes:
            roots |= self._folded(scope) if len(scope.nodes) > _MANY_NODES and ended.activities else scope.nodes
        try:
            reached = reachability.reach(roots | self.state.readers.cells_for(roots))
            shared = reachability.inherit(reached.shared)
        except Exception as error:
            self.local_fault = self.local_fault or error
            return Trace(0, frozenset([_LOST]))
        # Whoever reaches a native client may use a connection that it holds open.
        services = (
            fact for package, fact in ended.connections if reachability.has(shared, nodes.package_cell(package))
        )
        return Trace(shared, reached.own.union(services))

    def finish(self, trace: Trace) -> Trace:
        reachability = self.reachability
        if reachability.has(trace.shared, nodes.LAYOUT):
            trace = trace.join(reachability.reach(map(self.text_of, reachability.source_files(trace))))
        return Trace(reachability.facts_only(trace.shared), trace.own)

    def make_room(self, items: int, *, needs_the_ledger: bool) -> bool:
        """After some items. Returns whether a new ledger begins, which keeps traces from growing with the suite."""
        if not self._graph.trim(items):
            return False
        self._entries.forget_tests()
        self.state.readers.forget()
        if not needs_the_ledger:
            self.reachability.start_ledger()
        return not needs_the_ledger

    def inspected(self, function: FunctionType, frame: FrameType, *, may_run_unseen: bool) -> None:
        self._entries.inspected(function, frame, may_run_unseen=may_run_unseen)

    def event(self, op: str, subject: str, detail: str, frame: FrameType | None) -> None:
        self._router.event(op, subject, detail, frame)

    def module_starts(self, path: str, namespace: dict[str, object], code: CodeType, frame: FrameType | None) -> None:
        self._router.module_starts(path, namespace, code, frame)

    def library_starts(self, code: CodeType, frame: FrameType | None) -> None:
        self._router.library_starts(code, frame)

    def failed(self, error: Exception) -> None:
        """The loss spoils the work under way, and whatever inherits from that."""
        is_out_of_stack = isinstance(error, RecursionError | MemoryError)
        if not is_out_of_stack:
            self.local_fault = self.local_fault or error
        lost = _OUT_OF_STACK if is_out_of_stack else _LOST
        try:
            owners = self._stacks.owners(_getframe())
            self.state.activity_of(owners[-1]).unplaced.add([lost])
        except Exception:
            owners = [self._stacks.current]
        nodes.give(owners, lost)

    def _folded(self, scope: Scope) -> set[Vertex]:
        """A large set-up that items share is followed once, as a cell."""
        if scope.item:
            return scope.nodes
        target, size = self._folds.get(scope) or (nodes.cell("<set-up>", str(len(self._folds))), 0)
        if size != len(scope.nodes):
            self.reachability.keep(target, scope.nodes | self.state.readers.cells_for(scope.nodes))
            self._folds[scope] = (target, len(scope.nodes))
        return {target}

    def text_of(self, name: str) -> Fact:
        if name not in self._texts:
            source = self.today.sources.named(name)
            self._texts[name] = Fact(Kind.FILE, name, "", source.content)
        return self._texts[name]

    def _switch_to(self, scope: Scope) -> None:
        self._router.collect_late()
        self._stacks.current = scope
        self.observer.calls.rearm()
