"""What follows from a function being entered."""

import _thread
from collections.abc import Iterable
from sys import _current_frames, getrefcount
from types import CodeType, FrameType, FunctionType

from ..inputs.roles import PROJECT
from ..observe.askers import TOOL
from ..observe.observer import Observer
from . import nodes
from .budget import Looks
from .closures import Closures
from .descriptions import are_read_by_a_call
from .effects import Effects
from .imports import Imports
from .keeper_calls import Keeper
from .keepers import Keepers
from .kept import EXACT_CALLS_PER_ITEM, Call
from .library_keepers import LibraryKeepers
from .library_sites import LibrarySite
from .nodes import Scope, Vertex, give
from .objects import address
from .sites import Site, Sites
from .stacks import Stacks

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
        keepers: Keepers,
        libraries: LibraryKeepers,
        effects: Effects,
        imports: Imports,
        closures: Closures,
    ) -> None:
        self._sites, self._stacks, self._keepers, self._libraries = sites, stacks, keepers, libraries
        self._effects, self._imports, self._closures = effects, imports, closures
        self._calls_at_import: dict[tuple[Scope, Site | LibrarySite], int] = {}
        self._checks = Looks()
        self._paused: set[Site] = set()
        self._callbacks = 0  # in this item, from libraries that may keep the result
        self.probes = Scope()

    def entered(self, code: CodeType, frame: FrameType) -> bool:
        site = self._sites.known.get(address(code)) or self._sites.of(code)
        stacks, caller = self._stacks, frame.f_back
        if isinstance(site, LibrarySite):
            return self._entered_a_library(site, frame, stacks.owners(caller))
        is_called_by_us = caller is None or stacks.roles.get(caller.f_globals.get("__name__")) is PROJECT
        keepers = self._keepers
        keeper = keepers.known[site] if site in keepers.known else keepers.analyse(site)
        is_reader = site in keepers.readers.sites
        if is_called_by_us and not (keeper or is_reader or site.needs_a_look or stacks.landmarks):  # as most are
            stacks.current.add(site.nodes)
            return False
        owners = stacks.owners(caller)
        # A statement in another thread may be waiting for this call, and so may the next statement.
        used, again = site.nodes, len(owners) > 1 and owners[-2].is_statement
        if site.is_asked_by_imports and _asks_for_a_path(site, frame):
            used, again = nodes.without(nodes.COMPUTED_NAMES, used), True
        if site.reads_descriptions_by_arguments and self._shows_no_description(site, frame, owners[-1]):
            used = nodes.without(nodes.DESCRIPTIONS_BY_ARGUMENTS, used)
            again |= site.behaviour.reads_descriptions_by_arguments
        if caller is not None and not is_called_by_us:
            if self._imports.is_collecting and self._is_probe_of_a_tool(code, caller):
                stacks.keeps(frame, code, owners := [self.probes])
                self.observer.calls.rearm()
            elif not site.behaviour.memoised:  # Otherwise the library's frame is that of a decorator we understand.
                kept_by, inside = stacks.called_back(caller)
                if kept_by:
                    owners, again = inside, True
                    self._follow_callback(kept_by, owners[-1])
        owner = owners[-1]
        for each in owners:
            each.add(used)
        if site.can_pause and not self.observer.calls.sees_resumes:
            self._paused.add(site)
        if site.makes_closures:
            keepers.makes_closures(site, owner)
        looks_at_objects = is_reader or bool(keeper and keeper.retention.holders)
        again |= looks_at_objects and owner is not stacks.current  # The next statement is another owner.
        if looks_at_objects and self._is_hot(site, owner):
            keepers.overlook(keeper, owners)
            stacks.passes(frame, code, owners)
        else:
            if is_reader:
                again |= keepers.readers.entered(site, frame, owners)
            if keeper is not None:
                again |= self._entered_a_keeper(keeper, frame, owners)
        return again if owner is stacks.current else self._entered_at_import(site, frame, owner, again)

    def inspected(self, function: FunctionType, frame: FrameType, *, may_run_unseen: bool) -> None:
        site = self._sites.of(function.__code__)
        if isinstance(site, LibrarySite):
            return
        if may_run_unseen:
            give(self._stacks.owners(frame), *site.nodes)
            for target in site.own_cells:
                self._closures.keep(target, site.nodes)
        else:
            give(self._stacks.owners(frame), *map(site.module.text_of, site.nodes))

    def running_in_threads(self) -> Iterable[Vertex]:
        """A thread that started earlier may have worked for this item without entering anything."""
        if _thread._count():
            for thread, top in _current_frames().items():
                frame: FrameType | None = None if thread == _thread.get_ident() else top
                while frame is not None:
                    site = self._sites.of(frame.f_code)
                    yield from site.nodes if isinstance(site, Site) else ()
                    frame = frame.f_back

    def settle(self) -> None:
        """An item, or collection, is over."""
        self._calls_at_import, self._callbacks = {}, 0
        self._checks.refill()
        paused, self._paused = self._paused, set()
        for site in filter(_may_be_suspended, paused):  # Whoever can get at the generator may resume it unseen.
            is_method = "." in site.code.co_qualname and not site.is_nested
            for target in [nodes.attribute_cell(site.code.co_name)] if is_method else site.own_cells:
                self._closures.keep(target, site.nodes)

    def forget_plain_sites(self) -> None:
        for site in list(self._keepers.known):
            if self._keepers.forget(site):
                self._sites.known.pop(address(site.code), None)

    def _entered_a_library(self, site: LibrarySite, frame: FrameType, owners: list[Scope]) -> bool:
        give(owners, site.cell)
        is_at_import = owners[-1] is not self._stacks.current
        if is_at_import:
            self._effects.library_entered(owners[-1], site, frame)
        elif self._is_hot(site, owners[-1]):
            self._keepers.overlook(None, owners)
            return False
        return self._libraries.entered(site, frame, owners) or is_at_import

    def _is_hot(self, site: Site | LibrarySite, owner: Scope) -> bool:
        """For a function that reports each entry, because it matters which object it checks."""
        if owner is not self._stacks.current:
            return self._calls_at_import.get((owner, site), 0) >= _CALLS_PER_STATEMENT
        return not self._checks.spend(site, self._stacks.cost() if self._stacks.landmarks else 1)

    def _shows_no_description(self, site: Site, frame: FrameType, owner: Scope) -> bool:
        if not site.behaviour.reads_descriptions_by_arguments:  # It is another function of the same body that may.
            return True
        return not self._is_hot(site, owner) and not are_read_by_a_call(site.behaviour, frame.f_locals)

    def _entered_a_keeper(self, keeper: Keeper, frame: FrameType, owners: list[Scope]) -> bool:
        site, calls = keeper.site, self.observer.calls
        followed, again = self._keepers.enter(keeper, frame, owners, owners[-1] is not self._stacks.current)
        if followed:
            if not owners[-1].is_statement:
                self._keepers.charge(keeper, self._stacks.cost() + calls.rearm())
            owners = [*(call for call in followed if call not in owners), *owners]
            self._stacks.keeps(frame, site.code, owners, resumes_unseen=site.can_pause and not calls.sees_resumes)
        else:
            self._stacks.passes(frame, site.code, owners)
        return again

    def _follow_callback(self, kept_by: Iterable[Call], owner: Scope) -> None:
        if owner.is_statement:
            return
        self._callbacks += 1
        if self._callbacks <= EXACT_CALLS_PER_ITEM:
            self.observer.calls.rearm()
        else:
            for call in kept_by:
                call.whole.add(owner)

    def _is_probe_of_a_tool(self, code: CodeType, caller: FrameType) -> bool:
        """pytest asks each object in a test module whether it is a test or a fixture. No item uses the answer."""
        return code.co_name == "__getattr__" and self.observer.core.askers.of(caller) == TOOL

    def _entered_at_import(self, site: Site, frame: FrameType, statement: Scope, again: bool) -> bool:
        count = self._calls_at_import[statement, site] = self._calls_at_import.get((statement, site), 0) + 1
        if count == 1 or site.may_change_a_class:
            self._effects.entered(statement, site, frame, self.observer.calls)
        if again or count < _CALLS_PER_STATEMENT:
            return True
        for importer, line in self._stacks.imports_under_way(frame):
            for later in importer.source.outline.statements_from(line):
                importer.scope_of(later).add(site.nodes)
                self._effects.entered(importer.scope_of(later), site, frame, self.observer.calls)
        return False


def _asks_for_a_path(site: Site, frame: FrameType) -> bool:
    """Each `from module import name` asks a module's `__getattr__` for `__path__`, to tell whether it is a package."""
    asked = frame.f_locals.get("".join(site.behaviour.parameters))
    return type(asked) is str and asked == "__path__"


def _may_be_suspended(site: Site) -> bool:
    return getrefcount(site.code) >= _REFERENCES_WITH_A_GENERATOR
