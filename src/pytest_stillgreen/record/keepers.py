"""Work done once: calls whose result outlives the item that made them.

A keeper is a function that stores into a global, a closure, or an attribute that some code checks for
"is it there yet?", or one that is memoised. Each of its calls is a scope. If the state really changed, or
the object stored into is still alive when the item ends, the call's inputs go into a cell.
"""

import gc
import sys
from types import FrameType, FunctionType
from weakref import ref

from ..inputs.outline import ANY_NAME
from ..inputs.roles import PROJECT
from ..inputs.uses import Change, How, Ref, Root
from ..observe.calls import Calls
from . import objects
from .closures import Closures, Holder
from .effects import Effects
from .modules import Module, Modules
from .nodes import Node, Scope, Vertex, attribute_cell, cell
from .sites import IMPLICIT_GUARDS, LibrarySite, Site

# Following a call exactly makes every function report again. Past these limits a call that turns out
# to be kept inherits its whole item instead.
_EXACT_CALLS_PER_ITEM = 300
_ITEMS_ON_TRIAL = 3
_CONSTRUCTORS = ("__init__", "__post_init__", "__setstate__", "__attrs_post_init__")
_PLAIN_DATA = (*objects.CONTAINERS, tuple, str, type(None), int)


class Keeper:
    """What one function of the project may keep."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.cells: list[Node] = []  # for state that always lasts
        self.watched: list[Ref] = []  # global state, to be compared before and after
        self.always = False  # the state cannot be compared
        self.holders: list[Change] = []  # stores through parameters
        self.is_setter = False  # it stores what its caller worked out
        self.guards_known = -1
        self.idle_items = 0
        self.has_kept = False


class Call(Scope):
    """The calls of one keeper for one holder, during one item."""

    __slots__ = ("before", "cells", "holder", "keeper", "readers", "strong", "whole")

    def __init__(self, keeper: Keeper | None, cells: list[Node], holder: object = None) -> None:
        super().__init__()
        self.keeper = keeper
        self.cells = cells
        self.whole: set[Scope] = set()
        self.before: list[list[int] | None] | None = None
        self.readers: list[tuple[LibrarySite, dict[str, object]]] = []
        self.holder: Holder | None = None
        self.strong: object = None
        if type(holder).__weakrefoffset__:
            self.holder = ref(holder)
        elif holder is not None:
            self.strong = holder

    def add_reader(self, site: LibrarySite, frame: FrameType) -> None:
        """Later items that enter this library function inherit the call's inputs."""
        if site.cell not in self.cells:
            self.cells.append(site.cell)
            self.readers.append((site, frame.f_globals))


class Keepers:
    def __init__(self, modules: Modules, closures: Closures, effects: Effects) -> None:
        self._modules, self._closures, self._effects = modules, closures, effects
        self._keepers: dict[Site, Keeper] = {}
        self._guards: set[str] = set()
        self._memoised: set[tuple[str, int]] = set()
        self._calls: dict[tuple[object, int], Call] = {}
        self._counts: dict[Keeper, int] = {}
        self._made_closures: dict[tuple[Node, ...], Scope] = {}
        self._known_survivors: dict[int, Holder] = {}
        self.running: dict[int, tuple[Site, list[Call]]] = {}  # by the frame's hash: a reference would keep its locals

    def memoised(self, function: FunctionType) -> None:
        self._memoised.add((function.__code__.co_filename, function.__code__.co_firstlineno))
        self._guards.add(f"<{len(self._memoised)}>")  # Has every keeper looked at again.

    def of(self, site: Site, owner: Scope) -> Keeper | None:
        if site.makes_closures:
            self._made_closures[site.nodes] = owner
        keeper = self._keepers.get(site)
        if keeper is None:
            keeper = self._keepers[site] = Keeper(site)
            self._guards |= site.behaviour.guards
        if keeper.guards_known != len(self._guards):
            self._analyse(keeper)
        return keeper if keeper.cells or keeper.holders else None

    def enter(self, keeper: Keeper, frame: FrameType, owner: Scope, at_import: bool) -> tuple[bool, bool]:
        """Returns whether the call is followed exactly, and whether the next one must be seen."""
        count = self._counts[keeper] = self._counts.get(keeper, 0) + 1
        on_trial = keeper.has_kept or keeper.always or bool(keeper.cells) or keeper.idle_items < _ITEMS_ON_TRIAL
        exact = not keeper.is_setter and (at_import or (on_trial and count <= _EXACT_CALLS_PER_ITEM))
        calls = [call for change in keeper.holders if (call := self._holder_call(keeper, change, frame))]
        # What a statement stores in a global is the business of `Effects`.
        if keeper.cells and (keeper.always or not at_import) and not self._is_short_lived(keeper, owner):
            calls.append(self._global_call(keeper))
        for call in calls:
            if exact:
                call.nodes.update(keeper.site.nodes)
            else:
                call.whole.add(owner)
        self.running[hash(frame)] = (keeper.site, calls if exact else [])
        return exact and bool(calls), exact or bool(keeper.holders)

    def library_call(self, site: LibrarySite, frame: FrameType, *, any_object: bool) -> Call | None:
        """A library frame on the stack may keep what is read or called below it."""
        code = site.code
        has_self = code.co_argcount > 0 and code.co_varnames[0] == "self"
        if not (site.caches or site.behaviour.memoised or (any_object and has_self)):
            return None
        lasts = any(each.root is not Root.PARAMETER for each in site.caches)
        lasts |= site.behaviour.memoised and not site.behaviour.per_instance
        name = code.co_varnames[code.co_name == "__get__" and code.co_argcount > 1] if code.co_argcount else ""
        holder = None if lasts else frame.f_locals.get(name)
        if not lasts and not type(holder).__weakrefoffset__ and not (site.caches and has_self):
            return None
        call = self._call(site, None, [], holder)
        if not call.readers:
            call.add_reader(site, frame)
            if site.is_skipped_on_a_hit:
                call.cells += [attribute_cell(code.co_name), *objects.class_cells(self._modules, type(holder))]
        return call

    def give_to_all(self, nodes: list[Vertex]) -> None:
        """For observations that come without a stack."""
        for call in list(self._calls.values()):
            call.nodes.update(nodes)

    def settle(self, calls: Calls) -> None:
        """The item is over: see what is still there."""
        finished = list(self._calls.values())
        self._calls, self.running = {}, {}
        for keeper in self._counts:
            keeper.idle_items += 1
        self._counts = {}
        finished = _without_released(finished)
        if gc.isenabled() and any(self._is_new_survivor(call) for call in finished):
            gc.collect(1)  # Most of what is left is garbage in cycles.
        self._closures.drop_dead()
        for call in finished:
            if (call.holder is None or call.holder() is not None) and self._has_changed(call):
                self._keep(call, calls)

    def _keep(self, call: Call, calls: Calls) -> None:
        work = call.nodes.union(*(scope.as_inputs() for scope in call.whole))
        for target in call.cells:
            self._closures.keep(target, work, call.holder)
        for site, namespace in call.readers:
            calls.watch_code(site.code, namespace)
        if call.keeper:
            call.keeper.has_kept = True
        if call.holder:
            self._known_survivors[id(call.holder())] = call.holder

    def _is_new_survivor(self, call: Call) -> bool:
        holder = call.holder() if call.holder else None
        known = self._known_survivors.get(id(holder))
        return holder is not None and (known is None or known() is not holder)

    def _has_changed(self, call: Call) -> bool:
        return call.before is None or call.keeper is None or None in call.before or call.before != _state(call.keeper)

    def _call(self, key: object, keeper: Keeper | None, cells: list[Node], holder: object) -> Call:
        call = self._calls.get((key, id(holder)))
        if call is None or (call.holder and call.holder() is not holder):
            call = self._calls[key, id(holder)] = Call(keeper, cells, holder)
        return call

    def _global_call(self, keeper: Keeper) -> Call:
        call = self._call(keeper, keeper, keeper.cells, None)
        if call.before is None and not keeper.always:
            call.before = _state(keeper)
        return call

    def _holder_call(self, keeper: Keeper, change: Change, frame: FrameType) -> Call | None:
        name, rest = change.ref.path[0], change.ref.path[1:]
        holder = frame.f_locals.get(name)
        if type(holder) in _PLAIN_DATA:
            return self._container_call(keeper, holder, frame.f_back)
        key = (keeper, change)
        known = self._calls.get((key, id(holder)))
        if known and (known.holder is None or known.holder() is holder):
            return known
        owner = objects.class_holding(holder, rest, rebinds=change.how is How.SET)
        kind = type(holder) if owner is None else owner
        cells = objects.class_cells(self._modules, kind) or [*map(attribute_cell, rest), *keeper.site.own_cells]
        return self._call(key, keeper, cells, holder if owner is None else owner)

    def _container_call(self, keeper: Keeper, container: object, caller: FrameType | None) -> Call | None:
        """A plain container lasts if the caller took it from a global or from an attribute of its own."""
        if caller is None or type(container) not in objects.CONTAINERS:
            return None
        owner = caller.f_locals.get("self") if caller.f_code.co_varnames[:1] == ("self",) else None
        for name in caller.f_code.co_names:
            if caller.f_globals.get(name) is container:
                return self._call(
                    keeper.site, keeper, [cell(caller.f_code.co_filename, name), *keeper.site.own_cells], None
                )
            if objects.state_of(owner).get(name) is container:
                return self._call(keeper.site, keeper, objects.class_cells(self._modules, type(owner)), owner)
        return None

    def _is_short_lived(self, keeper: Keeper, owner: Scope) -> bool:
        """A closure is, if the function that makes it ran in the same scope."""
        site = keeper.site
        return not keeper.watched and site.is_nested and self._made_closures.get(site.nodes) is owner

    def _analyse(self, keeper: Keeper) -> None:
        keeper.guards_known = len(self._guards)
        site, behaviour = keeper.site, keeper.site.behaviour
        cells: list[Node] = []
        keeper.holders, keeper.watched = [], []
        if behaviour.per_instance and behaviour.parameters:
            keeper.holders.append(
                Change(How.SET, Root.PARAMETER, Ref("", (behaviour.parameters[0], site.code.co_name)))
            )
        elif behaviour.memoised or (site.code.co_filename, site.line) in self._memoised:
            cells, keeper.always = [*site.own_cells], True
        for change in behaviour.changes:
            names = change.ref.path[change.root is Root.PARAMETER :] or change.ref.path
            is_checked_here = not (behaviour.guards | behaviour.tested).isdisjoint(names)
            is_checked = is_checked_here or not self._guards.isdisjoint(names) or site.code.co_name in IMPLICIT_GUARDS
            if not change.is_store and not (
                change.for_effect and change.how is How.CALL and change.root is Root.GLOBAL
            ):
                continue
            if change.root is Root.GLOBAL:
                if not self._add_global(keeper, change, cells, is_checked_here):
                    continue
            elif not is_checked or self._builds_own_object(site, change):
                continue
            elif change.root is Root.PARAMETER:
                if all(each.ref.path[0] != change.ref.path[0] or _is_deeper(change, each) for each in keeper.holders):
                    keeper.holders.append(change)
            else:
                cells, keeper.always = [*cells, *site.own_cells], True
            has_arguments = len(behaviour.parameters) > (behaviour.parameters[:1] in (("self",), ("cls",)))
            is_plain_setter = not is_checked_here and has_arguments and site.code.co_name not in IMPLICIT_GUARDS
            keeper.is_setter |= change.stores_argument or is_plain_setter
        keeper.cells = list(dict.fromkeys(cells))

    def _add_global(self, keeper: Keeper, change: Change, cells: list[Node], is_checked_here: bool) -> bool:
        module: Module = keeper.site.module
        found = objects.find(module, change.ref)
        if not change.is_store and not (is_checked_here and found.rest and objects.can_change(found.value)):
            return False
        if objects.role_of_namespace(found.namespace) != PROJECT:
            if not is_checked_here:
                return False
            cells += keeper.site.own_cells
        elif found.name in ("__dict__", "globals") and found.value is objects.MISSING:
            cells.append(cell(module.path, ANY_NAME))
            keeper.always = True
        else:
            cells += self._effects.cells_along(module, change.ref)
        keeper.watched.append(change.ref)
        return True

    def _builds_own_object(self, site: Site, change: Change) -> bool:
        is_own = change.ref.path[:1] == site.behaviour.parameters[:1] and change.how is How.SET
        return site.code.co_name in _CONSTRUCTORS and is_own and len(change.ref.path) == 2


def _is_deeper(change: Change, known: Change) -> bool:
    """One holder is enough for a parameter, unless the store may reach state of the class."""
    return change.ref != known.ref and (change.how is How.FILL or len(change.ref.path) > 2)


def _state(keeper: Keeper) -> list[list[int] | None]:
    return [objects.snapshot(objects.find(keeper.site.module, each).value) for each in keeper.watched]


def _without_released(calls: list[Call]) -> list[Call]:
    """An object without weak references is held strongly. It is gone if nothing else refers to it."""
    groups: dict[int, list[Call]] = {}
    for call in calls:
        if call.strong is not None:
            groups.setdefault(id(call.strong), []).append(call)
    released: set[Call] = set()
    before = -1
    while before != len(released):
        before = len(released)
        for group in groups.values():
            if group[0] not in released and sys.getrefcount(group[0].strong) <= len(group) + 1:
                released.update(group)
                for call in group:
                    call.strong = None
    return [call for call in calls if call not in released]
