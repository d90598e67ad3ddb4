"""Finds the work that libraries keep: a template that one has read, or the result of a function that it has called.

Their own state changes all the time, and most of it holds nothing of the project. So only those functions are looked
at that are on the stack when project code is entered or something is read, and only for the objects that they name.
"""

import weakref
from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Set
from itertools import chain, count
from threading import Thread
from types import FrameType, FunctionType
from typing import Any

from ...inputs.roles import PROJECT, package_of
from ...observe.calls import Calls
from ..library_sites import LibrarySite, cell_of
from ..names.nodes import AMBIENT, Node, Scope, Vertex, attribute_cell, cell, package_cell
from ..objects import address, classes_of, is_a, is_a_table, role_of_class, state_of
from ..sites import Site
from ..stacks import LibraryFrames
from .activity import Activity

_CONTAINERS = (dict, list, set, deque)
_NO_TABLES_INSIDE = (type, FunctionType, type(weakref))
_CALLERS_OF_A_PROPERTY = 3
_NEAREST_TO_A_READ = 4
_CALLS_TOLD_APART = 10  # of one function in one scope. After these, it is taken to have met every object.
_NO_OBJECT = _ITS_CACHE, _ITS_MODULE = 0, 1
_WHOLE = "<all>"
_ONLY_WHOLE = frozenset([_WHOLE])
Candidate = tuple[int, Callable[[], object], Set[str]]  # an address, a way to get there, and attributes
_NOTHING: Candidate = (_ITS_CACHE, object, _ONLY_WHOLE)
Sizes = dict[tuple[str, ...], tuple[int, int]]  # by chain of attributes: how much is there, and the newest entry


class Store:
    """An object or a module into which a library function on the stack may store."""

    __slots__ = (
        "before",
        "callbacks",
        "calls_back_itself",
        "get",
        "has_lasted",
        "key",
        "names",
        "outer",
        "reads",
        "site",
    )

    def __init__(self, site: LibrarySite, candidate: Candidate, outer: list[LibrarySite]) -> None:
        self.site, self.outer = site, outer
        self.key, self.get, self.names = candidate
        self.before = self._sizes_in(self.get())
        self.reads = Scope()
        self.callbacks: list[Site] = []
        self.has_lasted = False
        self.calls_back_itself = False  # Then it may have filled other objects too: only a first entry reports.

    def grown_attributes(self) -> set[str]:
        owner = self.get()
        changed = () if owner is None else self._sizes_in(owner).items() - self.before.items()
        return {path[0] for path, size in changed if _has_grown(self.before.get(path, (0, 0)), size)}

    def _sizes_in(self, owner: object) -> Sizes:
        is_module, found = self.key == _ITS_MODULE, Sizes()
        state = self.site.namespace if is_module else state_of(owner)
        for name in state.keys() & self.names:
            _measure(state.get(name), (name,), found)
        if not is_module and (self.names is _ONLY_WHOLE or issubclass(type(owner), _CONTAINERS)):
            _measure(owner, (_WHOLE,), found)
        return found


class Libraries:
    def __init__(self, calls: Callable[[], Calls]) -> None:
        self._calls = calls
        self._open: dict[Activity, dict[tuple[LibrarySite, int], Store]] = {}
        self._entries: dict[Activity, dict[Node, Store]] = {}  # of the functions in `keyed`
        self._filled: dict[Activity, list[tuple[Store, list[Node]]]] = {}
        self._cells: dict[tuple[int, str], list[Node]] = {}  # by the address of a class or of globals, and a name
        self._objects: dict[int, tuple[Callable[[], object], Node]] = {}  # by address: each with its cell
        self._objects_of: dict[Node, dict[int, Node]] = {}  # for a function: those whose state it may read
        self._calls_seen: dict[tuple[Scope, LibrarySite], int] = {}
        self._serial = count()
        self.keyed: dict[Node, str] = {}  # for a function that caches by one of its parameters: that parameter

    def stores_on(self, frames: LibraryFrames, activity: Activity) -> list[Store]:
        """`frames` go from the innermost outwards."""
        known, found = self._open.setdefault(activity, {}), []
        for place, (site, frame) in enumerate(frames):
            is_cached_property = place + 1 < len(frames) and frames[place + 1][0].code.co_name == "__get__"
            if site.cell in self.keyed:
                entry = entry_cell(site.cell, frame.f_locals.get(self.keyed[site.cell]))
                found.append(self._entries.setdefault(activity, {}).setdefault(entry, Store(site, _NOTHING, [])))
            elif site.can_store or is_cached_property or site.cache is not None:
                for candidate in _candidates(site, frame, is_cached_property):
                    store = known.get((site, candidate[0]))
                    if store is None or store.get() is None:
                        outer = [each for each, _ in frames[place + 1 : place + 1 + _CALLERS_OF_A_PROPERTY]]
                        store = known[site, candidate[0]] = Store(site, candidate, outer if is_cached_property else [])
                    found.append(store)
        return found

    def reads_beneath(self, frames: LibraryFrames, activity: Activity, *, is_of_a_file: bool) -> list[Scope]:
        """Where a read counts. The nearest functions may hand out the file's contents before the item is over."""
        stores = self.stores_on(frames, activity)
        is_kept_by_name = any(each.site.cell in self.keyed for each in stores)
        for store in stores[:_NEAREST_TO_A_READ] if is_of_a_file and not is_kept_by_name else ():
            store.site.watch(self._calls())
            activity.unplaced.add(self._cell_for(store, [store.site.cell]))
        return [each.reads for each in stores]

    def entered(self, site: LibrarySite, frame: FrameType, scope: Scope) -> tuple[list[Node], bool]:
        """The cells that a call of a watched function reaches, and whether the next call should report too."""
        cells = self._objects_of.get(site.cell)
        if not cells:
            return [site.cell], False
        calls = self._calls_seen[scope, site] = self._calls_seen.get((scope, site), 0) + 1
        if calls > _CALLS_TOLD_APART:
            return [site.cell, *cells.values()], False
        values = frame.f_locals
        given = (address(values.get(name)) for name in site.variables)
        met = [cells[key] for key in given if key in cells]
        return [site.cell, *met], len(met) < len(cells)

    def forget_the_dead(self) -> None:
        self._objects = {key: each for key, each in self._objects.items() if each[0]() is not None}
        alive = {each for _, each in self._objects.values()}
        for reader, cells in self._objects_of.items():
            self._objects_of[reader] = {key: each for key, each in cells.items() if each in alive}

    def _cell_for(self, store: Store, readers: Iterable[Node]) -> list[Node]:
        """Work that is kept in an object counts where these functions are called with that very object."""
        owner = store.get()
        if store.key in _NO_OBJECT or is_a(owner, type) or store.calls_back_itself:
            return list(readers)
        known = self._objects.get(store.key)
        if known is None or known[0]() is not owner:
            known = self._objects[store.key] = (store.get, cell("<object>", str(next(self._serial))))
        for reader in readers:
            self._objects_of.setdefault(reader, {})[store.key] = known[1]
        return [known[1]]

    def take_grown(self, activity: Activity) -> list[tuple[Store, set[str]]]:
        """The scope is over. Returns each store that has grown in it, with the attributes that have, if any."""
        self._calls_seen.clear()
        found = ((each, each.grown_attributes()) for each in self._open.pop(activity, {}).values())
        return [(store, names) for store, names in found if names or store.key == _ITS_CACHE]

    def watch_readers(self, activity: Activity, grown: Iterable[tuple[Store, set[str]]]) -> None:
        """From now on, the functions that can find what was stored report their entry."""
        for store, filled in grown:
            if (owner := store.get()) is not None:
                cells = [each for name in filled for each in self._readers(store, owner, name)]
                if owner is store.site.cache:  # Its function was entered, so it has missed. A hit enters nothing.
                    package = package_of(store.site.code.co_filename)
                    cells = [package_cell(package) if package else AMBIENT]
                if cells:
                    self._filled.setdefault(activity, []).append((store, cells))

    def filled_objects(self) -> list[object]:
        """Those that have grown since the last comparison. For a module, its tables."""
        found: list[object] = []
        for store, _ in chain.from_iterable(self._filled.values()):
            found += map(store.site.namespace.get, store.names) if store.key == _ITS_MODULE else [store.get()]
        return found

    def have_lasted(self, addresses: Container[int] | None) -> None:
        """These objects have outlived the items that filled them. None stands for all."""
        for store, _ in chain.from_iterable(self._filled.values()):
            store.has_lasted |= store.get() is not None and (addresses is None or store.key in addresses)

    def has_kept(self, activity: Activity) -> bool:
        return activity in self._filled

    def is_waiting(self) -> bool:
        return bool(self._filled)

    def kept_in(self, activity: Activity) -> Iterator[tuple[list[Node], set[Vertex]]]:
        """Cells with the work to put there, for the objects that have outlived a collection of garbage."""
        entries = [(store, [entry]) for entry, store in self._entries.pop(activity, {}).items()]
        for store, cells in (*self._filled.pop(activity, ()), *entries):
            if store.has_lasted or store.get() is not None:
                called = activity.inputs_of(activity.beneath(store.callbacks)) if store.callbacks else set()
                yield cells, called | store.reads.nodes

    def _readers(self, store: Store, owner: object, name: str) -> list[Node]:
        site, calls = store.site, self._calls()
        for each in (site, *store.outer):
            each.watch(calls)
        is_module = owner is site.namespace
        key = (address(owner if is_module or is_a(owner, type) else type(owner)), name)
        if key not in self._cells:
            tables = [site.namespace] if is_module else [state_of(each) for each in classes_of(owner)]
            readers = [each for table in tables for each in _functions_in(table) if name in each.__code__.co_names]
            for function in readers:
                if role_of_class(function) != PROJECT:
                    calls.watch(function)
            self._cells[key] = [cell_of(each.__code__) for each in readers]
        named = [attribute_cell(name)] if name == site.code.co_name else []  # The project may read a cached property.
        return [*self._cell_for(store, [site.cell, *self._cells[key]]), *(each.cell for each in store.outer), *named]


def entry_cell(function: Node, key: object) -> Node:
    """For what a function caches under one name."""
    return cell(f"<entry> {function.where}", str.__str__(key) if is_a(key, str) else "")


def _candidates(site: LibrarySite, frame: FrameType, is_cached_property: bool) -> Iterator[Candidate]:
    """The objects at hand in a frame, each with the attributes that the function names."""
    values = frame.f_locals
    if site.cache is not None:
        yield _ITS_CACHE, lambda: site.cache, _ONLY_WHOLE
    if site.can_store and (names := site.global_stores):
        yield _ITS_MODULE, lambda: site.namespace, set(names)
    for place, variable in enumerate(site.variables if site.can_store else site.variables[:1]):
        value = values.get(variable)
        if type(value) in _CONTAINERS and variable in site.code.co_freevars:
            yield address(value), lambda value=value: value, _ONLY_WHOLE  # type: ignore[misc]
        elif is_a(value, Thread):  # A pool's worker notes that it is idle, and keeps nothing of its job.
            continue
        elif type(value).__weakrefoffset__ and type(value) is not FunctionType:
            if place == 0 or is_a(value, type):
                names_used = site.names | {site.code.co_name} if is_cached_property else site.names
                yield address(value), weakref.ref(value), names_used
            elif site.can_fill and is_a_table(value):
                yield address(value), weakref.ref(value), _ONLY_WHOLE


def _measure(value: object, path: tuple[str, ...], found: Sizes) -> None:
    if value is None or value is False or type(value) is object:
        return
    kind = type(value)
    found[path] = _size(value) if issubclass(kind, _CONTAINERS) else (1, 0)
    if not issubclass(kind, _NO_TABLES_INSIDE):
        for name, inner in list(state_of(value).items()):
            if issubclass(type(inner), _CONTAINERS):
                found[*path, name] = _size(inner)


def _size(value: Any) -> tuple[int, int]:
    """Of a container, without running a subclass's code."""
    kind = type(value)
    if not issubclass(kind, dict):
        return (list if issubclass(kind, list) else set if issubclass(kind, set) else deque).__len__(value), 0
    length = dict.__len__(value)
    try:
        return length, address(next(reversed(dict.values(value)))) if length else 0
    except (RuntimeError, StopIteration):  # Another thread is changing it.
        return length, 0


def _has_grown(before: tuple[int, int], now: tuple[int, int]) -> bool:
    """A cache that is full keeps its size, and has another newest entry."""
    return now[0] > before[0] or (now[0] == before[0] > 1 and now[1] != before[1])


def _functions_in(table: Mapping[str, object]) -> Iterator[FunctionType]:
    for value in list(table.values()):
        if type(value) in (property, classmethod, staticmethod):
            value = getattr(value, "fget", None) or getattr(value, "__func__", None)
        if type(value) is FunctionType:
            yield value
