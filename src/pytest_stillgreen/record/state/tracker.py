"""Hands kept work to the tests that rely on it.

While tests run, it only notes what ran. Now and then it compares the heap, finds the functions that have made each
change, and puts what ran beneath them into the cells of the changed places. A test's trace is final only after that.
"""

import gc
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from ...inputs.model import Fact, Kind
from ...inputs.places import Matcher
from ...inputs.real import no_collections, real
from ...observe.calls import Calls
from .. import objects
from ..names.modules import Module, Modules
from ..names.nodes import AMBIENT, FUNCTION, Node, Scope, Vertex, attribute_cell, cell, file_cell, work_cell
from ..names.reachability import Reachability
from ..sites import Site
from .activity import Activity
from .contents import Contents, reached_from
from .heap import Change, Heap, Owner, Place, Value
from .holders import ANYONE, Files
from .libraries import Libraries
from .readers import Readers
from .writers import Writers, asking_before_they_set, filling_through_getters

_SMALL = 300  # The objects below a name that is compared in each test
_LABELS = 3
_SHARED = "<shared>"


class _Write(NamedTuple):
    sites: frozenset[Site]
    cells: frozenset[Node]
    names: frozenset[str] = frozenset()  # of the places, as code spells them
    labels: tuple[str, ...] = ()  # of some of the places, as `incremental_ignore_state` does
    files: Files = ANYONE  # as in `Change`


class _Shared:
    """The value of a fixture, or a parameter, that several items get."""

    def __init__(self, value: object, before: Value) -> None:
        self.value, self.before = value, before
        self.cell = cell(_SHARED, str(objects.address(value)))


class Tracker:
    def __init__(
        self, modules: Modules, reachability: Reachability, calls: Callable[[], Calls], ignored: Iterable[str]
    ) -> None:
        self._modules, self._reachability, self._ignored = modules, reachability, Matcher(ignored)
        self.heap, self.libraries = Heap(modules), Libraries(calls)
        self.readers = Readers(modules)
        self.have_tests_begun = False
        self._open: dict[Scope, Activity] = {}
        self._ended: list[Activity] = []  # since the last comparison
        self._globals: dict[Activity, set[tuple[Module, str]]] = {}  # those that its functions may store into
        self._changed_meanwhile: set[tuple[Module, str]] = set()
        self._writes: dict[Activity, list[_Write]] = {}
        self._shared: dict[object, _Shared] = {}
        self._linked: set[tuple[tuple[Node, ...], frozenset[Node]]] = set()
        self._values: dict[object, object] = {}  # all that are shared now
        self._changed_before_teardown: list[Change] = []
        self._writers: set[Site] = set()
        self._has_compared = False
        self.seconds = 0.0  # that the last comparison took

    @property
    def has_nothing_to_compare(self) -> bool:
        """Whether no project code has run since the last comparison, and no library has kept anything."""
        return not self.libraries.is_waiting() and not any(each.callers for each in self._ended)

    def activity_of(self, scope: Scope) -> Activity:
        activity = self._open.get(scope)
        if activity is None:
            activity = self._open[scope] = Activity(scope)
        return activity

    def may_store(self, site: Site, activity: Activity) -> None:
        """At the entry of a function that names globals to store into. Comparing those soon tells who did it."""
        watched = self._globals.setdefault(activity, set())
        for key in site.stored_globals(self._modules, self.heap.reader.is_opaque):
            if key is None:
                self._add(activity, [site], [], site.filled)
            elif self._has_compared:
                if key not in watched and self.heap.has_changed(*key, _SMALL):
                    self._changed_meanwhile.add(key)
                watched.add(key)
                if not self.heap.is_quick_to_compare(*key, _SMALL):
                    self._assume_a_write(site, activity, *key)

    def _assume_a_write(self, site: Site, activity: Activity, module: Module, name: str) -> None:
        """A later test may empty the global again before the next comparison."""
        is_a_miss = name == site.code.co_qualname and hasattr(type(module.namespace.get(name)), "cache_clear")
        is_a_memo = is_a_miss or (site.checks(name) and site.fills(name))
        if is_a_memo and not self._is_ignored(Place(Owner.MODULE, module.path, name)):
            self._add(activity, [site], [cell(module.path, name)], [name])

    def is_kept(self, site: Site, activity: Activity, target: Node) -> None:
        """The interpreter keeps the function's result."""
        self._add(activity, [site], [target])

    def share(self, key: object, value: object) -> Node | None:
        """Returns the cell for work that is kept in the value, until `stop_sharing`."""
        self._values[key] = value
        contents = self.heap.reader.read(value)
        if not isinstance(contents, Contents):
            return None
        self._shared[key] = _Shared(value, contents)
        return self._shared[key].cell

    def before_teardown(self, key: object) -> None:
        """What a shared fixture gives may be gone by the next comparison."""
        value = self._values.get(key)
        if value is not None and not self.has_nothing_to_compare:
            below = reached_from([value], ends=self.heap.held_by_names(), classes=set())
            self._changed_before_teardown += self.heap.compare_some(value, below.values() if below else [value])
            self.libraries.have_lasted(below)

    def stop_sharing(self, key: object, scope: Scope) -> None:
        self._values.pop(key, None)
        if key in self._shared:
            self._compare_shared(self._shared.pop(key), [self.activity_of(scope)])

    def end(self) -> list[Activity]:
        """An item, or collection, is over. Returns what has run since the last call."""
        activities, self._open = list(self._open.values()), {}
        changed: dict[tuple[Module, str], bool] = {}
        grown = {each: self.libraries.take_grown(each) for each in activities}
        if self._has_compared and gc.isenabled() and any(grown.values()):
            gc.collect(1)  # Most of an item's garbage is still young, so this is quick.
        for activity in activities:
            self.libraries.watch_readers(activity, grown[activity])
            for key in self._globals.pop(activity, ()):
                if key not in changed:
                    changed[key] = self.heap.has_changed(*key, _SMALL)
                if changed[key]:
                    self._note([self._change_of(*key)], Writers.of_a_name(key[1], activity, self.heap), [activity])
        for shared in self._shared.values():
            self._compare_shared(shared, activities)
        self._ended += activities
        return activities

    def compare(self) -> None:
        """Call `hand_on` afterwards, with the activities in their order."""
        if self._has_compared and self.has_nothing_to_compare:
            self._ended = []
            return
        start = real.time_ns()
        if self._has_compared and gc.isenabled() and self.libraries.is_waiting():
            gc.collect()
        self.libraries.forget_the_dead()
        activities, self._ended, self._has_compared = self._ended, [], True
        writers = Writers({site for each in activities for site in each.callers}, self.heap)
        with no_collections():
            changes = self.heap.compare(list(self._values.values()), self.libraries.filled_objects(), writers.bind)
        changes += (*self._changed_before_teardown, *(self._change_of(*key) for key in self._changed_meanwhile))
        self._changed_meanwhile, self._changed_before_teardown = set(), []
        self.seconds = (real.time_ns() - start) / 1e9
        self._note(changes, writers, activities)

    def hand_on(self, activity: Activity) -> tuple[set[Site], set[Site]]:
        """Returns the functions that have kept work in it, and those of its others that had done so before."""
        found: list[tuple[Site, _Write, bool]] = []
        for write in self._possible(dict.fromkeys(self._writes.pop(activity, ())), activity.scope):
            fillers = filling_through_getters(activity, write.sites)
            setters = (each for each in write.sites if write.names and each.takes_what_it_keeps)
            askers = {each for setter in setters for each in asking_before_they_set(activity, setter, write.names)}
            found += ((site, write, site in fillers) for site in fillers | askers)
        writers = {site for site, _, _ in found}
        for site, write, is_in_the_place in found:
            own = self._own_cells(site, write.files)
            self._keep_work(own, activity.work_of(site), write, is_in_the_place=is_in_the_place)
        for targets, work in self.libraries.kept_in(activity):
            work |= self.readers.cells_for(work)
            for target in targets:
                self._reachability.keep(target, work)
        if activity.scope.is_statement:
            activity.scope.add(self.readers.cells_for(activity.scope.nodes))
        activity.scope.add(each for each in activity.shared_cells if self._reachability.is_filled(each))
        earlier = self._writers.intersection(activity.callers)
        self._writers.update(writers)
        return writers, earlier

    def _possible(self, writes: Collection[_Write], scope: Scope) -> list[_Write]:
        """Less those into objects of test files that the scope has not used."""
        cells = {file_cell(path) for write in writes for path in write.files}
        if not cells or not scope.item:
            return list(writes)
        roots = scope.as_inputs()
        used = self._reachability.among(cells, [AMBIENT, *roots, *self.readers.cells_for(roots)])
        return [each for each in writes if not each.files or not used.isdisjoint(map(file_cell, each.files))]

    def _own_cells(self, site: Site, files: Files) -> tuple[Node, ...]:
        cells = map(self.readers.cell_of_writer if self.have_tests_begun else work_cell, site.nodes)
        if not files:
            return tuple(cells)
        return tuple(self._reachability.joint_cell(each, file_cell(path)) for each in cells for path in files)

    def _keep_work(self, own: tuple[Node, ...], work: set[Vertex], write: _Write, *, is_in_the_place: bool) -> None:
        """It goes to whoever enters the function. The place only points there, so nothing is copied for each place."""
        keep = self._reachability.keep
        functions = sum(each.kind == FUNCTION for each in work)
        size = str(1 << (functions - 1).bit_length())  # Rounded up, or each test would add facts.
        for target in own:
            keep(target, work | self.readers.cells_for(work))
            keep(target, [Fact(Kind.STATE, name, size, "") for name in write.labels if functions > 1])
        if is_in_the_place and (own, write.cells) not in self._linked:
            self._linked.add((own, write.cells))
            for target in write.cells:
                keep(target, own)

    def _note(self, changes: Iterable[Change], writers: Writers, activities: Sequence[Activity]) -> None:
        found: dict[tuple[Site, bool, Files], set[Place]] = {}
        for group in self._by_value(each for each in changes if not self._is_ignored(each.place)):
            is_new = all(change.is_new for change in group)
            is_private = self.have_tests_begun and all(change.files for change in group)
            files = ANYONE.union(*(change.files for change in group)) if is_private else ANYONE
            for site in {site for change in group for site in writers.of(change)}:
                found.setdefault((site, is_new, files), set()).update(change.place for change in group)
        for (site, is_new, files), places in found.items():
            cells = frozenset(each for place in places for each in self._cells_of(place, site, files))
            labels = sorted({label for place in places for label in self._labels_of(place)[:1]})[:_LABELS]
            write = _Write(frozenset([site]), cells, frozenset(place.name for place in places), tuple(labels), files)
            for activity in activities:
                if site in activity.callers and not (is_new and activity.is_part_of_a_constructor(site)):
                    self._writes.setdefault(activity, []).append(write)

    def _add(self, activity: Activity, sites: Iterable[Site], cells: Iterable[Node], names: Iterable[str] = ()) -> None:
        self._writes.setdefault(activity, []).append(_Write(frozenset(sites), frozenset(cells), frozenset(names)))

    def _cells_of(self, place: Place, writer: Site, files: Files) -> list[Node]:
        """Those that a test reaches if it can find what is in this place. Only a function itself finds its closure."""
        if place.owner is Owner.MODULE:
            return [cell(place.where, place.name)]
        if place.owner is Owner.CLOSURE:
            return []
        named = (self.readers.cell_of_attribute if self.have_tests_begun else attribute_cell)(place.name)
        homes = self.heap.homes.get(place.where, [])
        if homes and place.name.startswith("_") and place.name.endswith("_"):  # Python itself reads it.
            return homes[:1]
        if files:
            return [self._reachability.joint_cell(named, file_cell(path)) for path in files]
        homes = [each for each in writer.own_cells if each in homes] or homes[:1]
        return [self._reachability.joint_cell(named, home) for home in homes] or [named]

    def _by_value(self, changes: Iterable[Change]) -> Iterator[list[Change]]:
        """An object that has changed under one name has changed under its others."""
        groups: dict[int, list[Change]] = {}
        for change in changes:
            if isinstance(change.value, Contents):
                groups.setdefault(change.value.address, []).append(change)
            else:
                yield [change]
        yield from groups.values()

    def _change_of(self, module: Module, name: str) -> Change:
        value = self.heap.reader.read(module.namespace.get(name))
        return Change(Place(Owner.MODULE, module.path, name), value, is_rebound=False, is_new=False)

    def _compare_shared(self, shared: _Shared, activities: Sequence[Activity]) -> None:
        """No name leads to it, so all that the item ran counts."""
        now = self.heap.reader.read(shared.value)
        if now != shared.before:
            shared.before = now
            for activity in activities:
                self._add(activity, activity.outermost(), [shared.cell])

    def _is_ignored(self, place: Place) -> bool:
        return any(map(self._ignored.match, self._labels_of(place)))

    def _labels_of(self, place: Place) -> list[str]:
        module = self._modules.by_path.get(place.where)
        owners = module.names if module else [] if place.owner is Owner.CLOSURE else [place.where]
        return [f"{each}.{place.name}" for each in owners]
