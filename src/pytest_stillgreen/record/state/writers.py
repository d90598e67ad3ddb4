"""Works out which functions have made a change on the heap, and who will rely on their work."""

from collections.abc import Callable, Iterable, Mapping, Set

from ..names.nodes import Node
from ..sites import Site
from .activity import Activity
from .contents import Contents
from .heap import DEFAULTS, Change, Owner, Place

_CALLERS_IN_A_ROW = 3


class Writers:
    """For the functions that were entered between two comparisons."""

    def __init__(self, sites: Iterable[Site], homes: Mapping[str, list[Node]]) -> None:
        """`homes` is as in `Heap`."""
        self._homes = homes
        self._by_mention: dict[str, list[Site]] = {}
        self._by_name: dict[str, list[Site]] = {}
        self._by_place: dict[str, list[Site]] = {}
        self._dynamic: list[Site] = []
        for site in sites:
            for name in site.mentions:
                self._by_mention.setdefault(name, []).append(site)
            self._by_name.setdefault(site.code.co_name, []).append(site)
            self._by_place.setdefault(f"{site.code.co_filename}:{site.line}", []).append(site)
            if site.stores_by_computed_name:
                self._dynamic.append(site)

    def of(self, change: Change) -> list[Site]:
        place, name = change.place, change.place.name
        if name.startswith(DEFAULTS):
            return [each for each in self._by_place.get(place.where, ()) if not change.is_new or each.changes_own_state]
        users = self._by_mention.get(name, [])
        contents = change.value if isinstance(change.value, Contents) else None
        if change.is_new and place.owner in (Owner.OBJECT, Owner.FOREIGN) and not (contents and contents.fills_itself):
            # Most attributes of a new object come from whoever made it, and that work goes where the object went.
            users = [each for each in users if each.checks(name) or self._can_define(each, place)]
        users = [each for each in users if self._can_mean(each, place)]
        if place.owner is Owner.FOREIGN:
            return self._of_a_foreign_object(change, users)
        storing = [each for each in users if each.stores(name, into=contents is not None)]
        if contents and contents.is_opaque and not change.is_rebound:
            storing = [each for each in users if name in each.supplied]
            if not contents.fills_itself:
                return storing
        # A decorator keeps a function's result under that function's name.
        decorated = [
            each for each in self._by_name.get(name, ()) if each.is_decorated and self._can_define(each, place)
        ]
        if place.owner is Owner.MODULE and contents is None:
            decorated = []
        if contents and contents.fills_itself:
            return decorated or users
        if change.is_new:
            changing = (each for each in storing if each.modifies(name) or each.checks(name))
            found = [each for each in changing if not each.is_constructor] + decorated
            if storing or found or place.owner is not Owner.OBJECT:
                return found
            return [
                each
                for each in self._storing_by_computed_name(place)
                if each.behaviour.tested and each.stores_for_others
            ]
        if storing or decorated or name.startswith("__") or any(name in each.counted for each in users):
            return storing + decorated
        if not change.is_rebound:
            return users
        # A library's `__getattr__` may bind a module's names as they are asked for.
        return self._storing_by_computed_name(place) + (users if place.owner is Owner.MODULE else [])

    def _storing_by_computed_name(self, place: Place) -> list[Site]:
        if place.owner is Owner.MODULE:
            return [each for each in self._dynamic if self._can_define(each, place)]
        return [each for each in self._dynamic if each.stores_into_an_argument and place.owner is Owner.OBJECT]

    def _can_mean(self, site: Site, place: Place) -> bool:
        """Whether a mention of the place's name in this function can be of that place."""
        if place.owner is Owner.MODULE:
            return site.module.path == place.where or (place.where, place.name) in site.globals_named
        if place.owner is Owner.CLOSURE:
            return site.code.co_filename == place.where.rpartition(":")[0] and place.name in site.code.co_freevars
        if not site.has_as_an_attribute(place.name):
            return False
        return self._can_define(site, place) or not site.stores_only_into_its_own(place.name)

    def _can_define(self, site: Site, place: Place) -> bool:
        """Whether the function belongs to the place's module, or to one of its classes."""
        if place.owner is Owner.MODULE:
            return site.module.path == place.where
        return any(each in self._homes.get(place.where, ()) for each in site.own_cells)

    def _of_a_foreign_object(self, change: Change, users: list[Site]) -> list[Site]:
        """Its library changes it all the time. That matters only where the project has had a hand in it."""
        name, holder = change.place.name, change.place.holder
        if isinstance(change.value, Contents) and change.value.is_opaque and change.value.fills_itself:
            return [each for each in users if holder in each.mentions]
        is_filled = isinstance(change.value, Contents) and not change.is_rebound
        users = [each for each in users if not change.is_new or (holder in each.mentions and not each.is_constructor)]
        return [each for each in users if each.stores(name, into=is_filled or each.checks(name))]


def filling_through_getters(activity: Activity, writers: Set[Site]) -> set[Site]:
    """These, and the callers that store into what one of them hands out."""
    getters = {each for each in writers if each.is_getter or each.is_decorated or each.returns_a_result}
    above = _with_callers(activity, getters, lambda each: each in getters or each.is_getter or each.returns_a_result)
    filling = (each for each in above if any(each.stores(getter.name, into=True) for getter in above - {each}))
    direct = (each for getter in getters if getter.is_getter for each in activity.callers_of(getter))
    return {*writers, *filling, *(each for each in direct if each.fills_a_result)}


def asking_before_they_set(activity: Activity, setter: Site, names: Set[str]) -> set[Site]:
    """The callers that did the work, where the writer of these names only stores what it is given.

    Such a caller spares itself the work next time, so it also looks at one of the names, or has a function do that.
    """
    above = _with_callers(activity, [setter], lambda each: each.takes_what_it_keeps)
    lookers = {each for each in activity.callers if each.module is setter.module and names & each.mentions} - above

    def asks(caller: Site) -> bool:
        called = activity.called_by(caller) - above
        return bool(names & caller.mentions or lookers & called.union(*map(activity.called_by, called)))

    return set(filter(asks, above - {setter}))


def _with_callers(activity: Activity, start: Iterable[Site], is_helper: Callable[[Site], bool]) -> set[Site]:
    found = layer = set(start)
    for _ in range(_CALLERS_IN_A_ROW):
        layer = {each for helper in filter(is_helper, layer) for each in activity.callers_of(helper)} - found
        found = found | layer
    return found
