"""Works out which functions have made a change on the heap, and who will rely on their work."""

from collections.abc import Callable, Iterable, Set

from ..names.nodes import Node, unmangled
from ..sites import Site
from .activity import Activity
from .contents import Contents
from .heap import DEFAULTS, Change, Heap, Owner, Place

_CALLERS_IN_A_ROW = 3


class Writers:
    """For the functions that were entered between two comparisons."""

    def __init__(self, sites: Iterable[Site], heap: Heap) -> None:
        self._heap = heap
        self._by_mention: dict[str, list[Site]] = {}
        self._by_name: dict[str, list[Site]] = {}
        self._by_place: dict[str, list[Site]] = {}
        self._by_home: dict[Node, list[Site]] = {}
        self._dynamic: list[Site] = []
        for site in sites:
            for name in site.mentions:
                self._by_mention.setdefault(name, []).append(site)
            self._by_name.setdefault(site.code.co_name, []).append(site)
            self._by_place.setdefault(f"{site.code.co_filename}:{site.line}", []).append(site)
            for home in site.own_cells:
                self._by_home.setdefault(home, []).append(site)
            if site.stores_by_computed_name:
                self._dynamic.append(site)
        self._dynamic_after_a_check = [each for each in self._dynamic if each.behaviour.tested]

    @classmethod
    def of_a_name(cls, name: str, activity: Activity, heap: Heap) -> "Writers":
        """Enough for the changes of one global."""
        sites = activity.callers
        return cls(
            (each for each in sites if name in each.mentions or name == each.name or each.stores_by_computed_name), heap
        )

    def bind(self, name: str) -> bool:
        """Whether one of the functions stores under this name."""
        return any(each.stores(name, into=False) for each in self._by_mention.get(name, ()))

    def of(self, change: Change) -> list[Site]:
        place, name = change.place, change.place.name
        if name.startswith(DEFAULTS):
            return [each for each in self._by_place.get(place.where, ()) if not change.is_new or each.changes_own_state]
        users = [each for each in self._by_mention.get(name, ()) if self._can_mean(each, place)]
        if place.owner is Owner.FOREIGN:
            return self._of_a_foreign_object(change, users)
        contents = change.value if isinstance(change.value, Contents) else None
        # A decorator keeps a function's result under that function's name.
        named = self._by_name.get(unmangled(name), ()) if contents or place.owner is not Owner.MODULE else ()
        decorated = [each for each in named if each.is_decorated and self._can_define(each, place)]
        if contents and contents.fills_itself:
            return decorated or users
        if contents and contents.is_opaque and not change.is_rebound:
            return [each for each in users if name in each.supplied]
        storing = [each for each in users if each.stores(name, into=contents is not None)]
        if place.owner is Owner.OBJECT:
            storing = [each for each in storing if not change.is_rebound or each.modifies(name)]
            storing = self._likeliest(place, storing)
            if change.is_rebound and not change.is_new and not any(self._can_define(each, place) for each in storing):
                storing += (each for each in self._dynamic_after_a_check if self._can_define(each, place))
        if change.is_new:
            return decorated or self._of_a_new_object(place, users, storing)
        if storing or decorated or name.startswith("__") or any(name in each.counted for each in users):
            return storing + decorated
        if not change.is_rebound:
            return users
        # A library's `__getattr__` may bind a module's names as they are asked for.
        return self._storing_by_computed_name(place, self._dynamic) + (users if place.owner is Owner.MODULE else [])

    def _of_a_new_object(self, place: Place, users: list[Site], storing: list[Site]) -> list[Site]:
        """Most of it comes from whoever made it, and that work went where the object went. The rest was asked for."""
        name = place.name
        if place.owner is not Owner.OBJECT:
            return [each for each in storing if each.modifies(name) or each.checks(name)]
        if not users:
            return self._storing_by_computed_name(place, self._dynamic_after_a_check)
        if not any(each.checks(name) for each in users):
            return []
        changing = (each for each in storing if each.modifies(name))
        found = (each for each in changing if each.checks(name) or self._can_define(each, place))
        return list(found)

    def _likeliest(self, place: Place, storing: list[Site]) -> list[Site]:
        """Many classes have an attribute of one name. If a method explains the change, others must have asked first."""
        if place.where in self._heap.test_classes:
            storing = [each for each in storing if self._can_define(each, place) or each.checks(place.name)]
        if not self._may_be_reused(place):
            storing = [
                each for each in storing if not each.is_constructor or not each.stores_only_into_its_own(place.name)
            ]
        own = [each for each in storing if self._can_define(each, place)]
        if not any(each.modifies(place.name) for each in own):
            return storing
        return [each for each in storing if each in own or (each.checks(place.name) and each.modifies(place.name))]

    def _may_be_reused(self, place: Place) -> bool:
        """Whether a constructor of the class hands out an object that it has had before, or that object's state."""
        homes = self._heap.homes.get(place.where, ())
        constructors = (each for home in homes for each in self._by_home.get(home, ()) if each.is_constructor)
        return any(each.is_getter or each.modifies("__dict__") for each in constructors)

    def _storing_by_computed_name(self, place: Place, sites: list[Site]) -> list[Site]:
        """A method stores into its own object. A descriptor, a wrapper or a helper does so under a name that it got."""
        own = [each for each in sites if self._can_define(each, place)]
        if place.owner is not Owner.OBJECT:
            return own
        if place.where in self._heap.test_classes:
            return []
        others = [each for each in sites if each.stores_into_an_argument and each not in own]
        spellers = [each for each in self._by_mention.get(place.name, ()) if place.name in each.code.co_consts]
        helpers = (each for each in others if any(each.name in speller.mentions for speller in spellers))
        return [*own, *helpers, *(each for each in others if self._heap.is_code_of(each.code, place.where))]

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
        return any(each in self._heap.homes.get(place.where, ()) for each in site.own_cells)

    def _of_a_foreign_object(self, change: Change, users: list[Site]) -> list[Site]:
        """Its library changes it all the time. That matters only where the project has had a hand in it."""
        name, holder = change.place.name, change.place.holder

        def knows_it(site: Site) -> bool:
            return holder in site.mentions if holder else site.checks(name)  # A shared value has no name.

        if isinstance(change.value, Contents) and change.value.is_opaque and change.value.fills_itself:
            return [each for each in users if not holder or holder in each.mentions]
        is_filled = isinstance(change.value, Contents) and not change.is_rebound
        users = [each for each in users if not change.is_new or (knows_it(each) and not each.is_constructor)]
        return [each for each in users if each.stores(name, into=is_filled) or (each.checks(name) and each.fills(name))]


def filling_through_getters(activity: Activity, writers: Set[Site]) -> set[Site]:
    """These, and the callers that store into what one of them hands out."""
    getters = {each for each in writers if each.is_getter or each.is_decorated or each.returns_a_result}
    above = _with_callers(activity, getters, lambda each: each in getters or each.is_getter or each.returns_a_result)
    names = {each.name for each in above}
    filling = (each for each in above if not each.is_constructor and any(map(each.fills, names - {each.name})))
    plain = (each for each in getters if each.is_getter and not each.behaviour.tested)
    direct = (each for getter in plain for each in activity.callers_of(getter))
    return {*writers, *filling, *(each for each in direct if each.fills_a_result)}


def asking_before_they_set(activity: Activity, setter: Site, names: Set[str]) -> set[Site]:
    """The callers that did the work, where the writer of these names only stores what it is given.

    Such a caller spares itself the work next time, so it also looks at one of the names, or has a function do that.
    """
    above = _with_callers(activity, [setter], lambda each: each.takes_what_it_keeps)
    lookers = {each for each in activity.callers if each.is_beside(setter) and names & each.mentions} - above

    def asks(caller: Site) -> bool:
        called = activity.called_by(caller) - above
        return bool(any(map(caller.checks, names)) or lookers & called.union(*map(activity.called_by, called)))

    return set(filter(asks, above - {setter}))


def _with_callers(activity: Activity, start: Iterable[Site], is_helper: Callable[[Site], bool]) -> set[Site]:
    found = layer = set(start)
    for _ in range(_CALLERS_IN_A_ROW):
        layer = {each for helper in filter(is_helper, layer) for each in activity.callers_of(helper)} - found
        found = found | layer
    return found
