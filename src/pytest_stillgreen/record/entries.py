"""What follows from a function being entered."""

from collections.abc import Callable, Iterable
from sys import getrefcount
from types import CodeType, FrameType, FunctionType

from ..observe.askers import TOOL
from ..observe.observer import Observer
from .imports.effects import Effects
from .imports.loading import Imports
from .library_sites import LibrarySite
from .names import nodes
from .names.nodes import Node, Scope, Vertex, give
from .names.reachability import Reachability
from .objects import address
from .sites import Site, Sites
from .stacks import Stacks
from .state.tracker import Tracker
from .threads import Threads

# At import every call is reported, because no event marks where a statement ends. Past this many calls
# in one statement, a function goes quiet and counts for all later statements of the imports under way.
_CALLS_PER_STATEMENT = 2000
# On 3.11 a generator and its frame each refer to the code. So do its site, its probe and `getrefcount`.
_REFERENCES_WITH_A_GENERATOR = 5


class Entries:
    observer: Observer

    def __init__(
        self,
        sites: Sites,
        stacks: Stacks,
        state: Tracker,
        effects: Effects,
        imports: Imports,
        reachability: Reachability,
    ) -> None:
        self._sites, self._stacks, self._state = sites, stacks, state
        self._effects, self._imports, self._reachability = effects, imports, reachability
        self._calls_at_import: dict[tuple[Scope, Site], int] = {}
        self._paused: set[Site] = set()
        self._threads = Threads()
        self.probes = Scope()
        self.taps: dict[Node, Callable[[FrameType], None]] = {}  # by the cell of a library's function

    def entered(self, code: CodeType, frame: FrameType) -> bool:
        """Returns whether the next call should report too."""
        site = self._sites.known.get(address(code)) or self._sites.of(code, frame.f_globals)
        stacks = self._stacks
        if isinstance(site, LibrarySite):
            if tap := self.taps.get(site.cell):
                tap(frame)
                if not site.is_watched and not stacks.loaders:
                    return True
            return self._entered_a_library(site, frame) or tap is not None
        if site.can_pause and not self.observer.calls.sees_resumes:
            self._paused.add(site)
        if stacks.loaders or site.is_asked_by_imports or self._imports.is_collecting:
            return self._entered_near_an_import(site, frame)
        stacks.current.add(site.nodes)
        self._note_call(site, frame, stacks.current)
        return False

    def inspected(self, function: FunctionType, frame: FrameType, *, may_run_unseen: bool) -> None:
        site = self._sites.of(function.__code__, function.__globals__)
        if isinstance(site, LibrarySite):
            return
        if may_run_unseen:
            give(self._stacks.owners(frame), *site.nodes)
            for target in site.own_cells:
                self._reachability.keep(target, site.nodes)
        else:
            give(self._stacks.owners(frame), *map(site.module.text_of, site.nodes))

    def running_in_threads(self) -> Iterable[Vertex]:
        sites = map(self._sites.at, self._threads.frames_at_work())
        return [node for site in sites if isinstance(site, Site) for node in site.nodes]

    def settle(self) -> None:
        """An item, or collection, is over."""
        self._calls_at_import = {}
        paused, self._paused = self._paused, set()
        for site in filter(_may_be_suspended, paused):  # Whoever can get at the generator may resume it unseen.
            is_method = "." in site.code.co_qualname and "<locals>" not in site.code.co_qualname
            for target in [nodes.attribute_cell(site.code.co_name)] if is_method else site.own_cells:
                self._reachability.keep(target, site.nodes)

    def forget_tests(self) -> None:
        """Each runs once, and their number grows with the suite."""
        known = self._sites.known
        for key in [key for key, site in known.items() if site.code.co_name.startswith("test")]:
            del known[key]

    def _note_call(self, site: Site, frame: FrameType, scope: Scope) -> None:
        state = self._state
        activity = state.activity_of(scope)
        caller, between = self._stacks.nearest_function(frame.f_back, is_read=False)
        activity.enters(site, caller)
        if between and not site.lazy_parts_of:  # Python keeps that result, whichever library has asked.
            for store in state.libraries.stores_on(between, activity):
                store.callbacks.append(site)
                store.calls_back_itself |= store.site is between[0][0]
        for name in site.lazy_parts_of:
            annotations = [nodes.Node(nodes.ANNOTATIONS, module, name) for module in site.module.names]
            give([scope, activity.reads_of(site)], *annotations)
            state.is_kept(site, activity, nodes.cell(site.module.path, name))
        if site.names_globals_to_store_into:
            state.may_store(site, activity)

    def _entered_a_library(self, site: LibrarySite, frame: FrameType) -> bool:
        """It is watched because it may find kept work, or because a statement hands it something."""
        owners = self._stacks.owners(frame.f_back)
        cells, again = self._state.libraries.entered(site, frame, owners[-1])
        give(owners, *cells)
        activity = self._state.activity_of(owners[-1])
        if site.can_store and not activity.unplaced.nodes.issuperset(cells):  # It may keep what it makes of them.
            give(self._state.libraries.reads_beneath([(site, frame)], activity, is_of_a_file=False), *cells)
        activity.unplaced.add(cells)
        is_at_import = owners[-1] is not self._stacks.current
        if is_at_import:
            self._effects.library_entered(owners[-1], site, frame)
        return is_at_import or again

    def _entered_near_an_import(self, site: Site, frame: FrameType) -> bool:
        stacks, used = self._stacks, site.nodes
        if self._imports.is_collecting and self._is_probed_by_a_tool(site, frame):
            self.probes.add(used)
            return True
        owners = stacks.owners(frame.f_back)
        statement = owners[-1]
        # A statement in another thread may be waiting for this call, and so may the next statement.
        again = len(owners) > 1
        if site.is_asked_by_imports and _asks_for_a_path(site, frame):
            used, again = nodes.without(nodes.COMPUTED_NAMES, used), True
        give(owners, *used)
        if statement is stacks.current:
            if used is site.nodes:
                self._note_call(site, frame, statement)
            return again
        count = self._calls_at_import[statement, site] = self._calls_at_import.get((statement, site), 0) + 1
        if count == 1:
            self._note_call(site, frame, statement)
        if count == 1 or site.may_change_a_class:
            self._effects.entered(statement, site, frame, self.observer.calls)
        if again or count < _CALLS_PER_STATEMENT:
            return True
        for importer, line in stacks.imports_under_way(frame):
            for later in importer.source.outline.statements_from(line):
                importer.scope_of(later).add(site.nodes)
                self._effects.entered(importer.scope_of(later), site, frame, self.observer.calls)
        return False

    def _is_probed_by_a_tool(self, site: Site, frame: FrameType) -> bool:
        """pytest asks each object in a test module whether it is a test or a fixture. No item uses the answer."""
        return site.code.co_name == "__getattr__" and self.observer.core.askers.of(frame.f_back) == TOOL


def _asks_for_a_path(site: Site, frame: FrameType) -> bool:
    """Each `from module import name` asks a module's `__getattr__` for `__path__`, to tell whether it is a package."""
    asked = frame.f_locals.get("".join(site.behaviour.parameters))
    return type(asked) is str and asked == "__path__"


def _may_be_suspended(site: Site) -> bool:
    return getrefcount(site.code) >= _REFERENCES_WITH_A_GENERATOR
