"""Which objects the stores of a call go into. A chain of attributes may lead through a container or a getter."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from sys import getrefcount
from types import FunctionType

from ..inputs.uses import ITS_RESULT, How, Root
from . import objects
from .holders import NO_HOLDERS, stored_into
from .lasting import Lasting
from .retention import Holder
from .sites import Site, Sites

_COLLECTIONS = frozenset({tuple, list, dict, set})
_NOT_PLAIN = _COLLECTIONS | NO_HOLDERS
_ELEMENTS = 20
_DETOURS = 50  # for one call; getters may lead in a circle


class Stores:
    def __init__(self, sites: Sites, lasting: Lasting) -> None:
        self._sites, self._lasting = sites, lasting

    def locate(self, stores: list[Holder], values: Mapping[str, object]) -> list[tuple[Holder, object, object]]:
        """Each store with the object at which it starts, and the one whose life decides its own."""
        found, others = [], []
        for store in stores:
            start = values.get(store.variable)
            is_plain = len(store.attributes) == 1 and not store.through and type(start) not in _NOT_PLAIN
            if is_plain and (store.rebinds or stays_with(start, store.attributes[0])):  # as most stores are
                found.append((store, start, start))
            else:
                others.append((store, start))
        for store, start in others:
            if (len(store.attributes) > store.rebinds or type(start) in _COLLECTIONS) and len(others) < _DETOURS:
                others += filter(self._is_worth_a_detour, self._detours(store, start))
            if not store.through or self.may_store(store, start):
                holder = stored_into(start, store.attributes, rebinds=store.rebinds)
                found += [(store, start, holder)] if holder is not None else ()
        return found

    def may_store(self, store: Holder, start: object) -> bool:
        """For one that goes through a method."""
        if store.through == ITS_RESULT:  # What a class returns is new.
            return not objects.is_a(objects.attribute(start, *store.attributes), type)
        method = objects.attribute(start, *store.attributes, store.through)
        site = self._sites.of(method.__code__) if type(method) is FunctionType else None
        return not isinstance(site, Site) or site.may_store

    def _is_worth_a_detour(self, detour: tuple[Holder, object]) -> bool:
        """An element matters where it may outlive its container."""
        store, value = detour
        if store.is_element and type(value) in _COLLECTIONS:
            return not store.attributes and self._lasting.is_older_than_the_item(value)
        return not store.is_element or self._lasting.has_kind_of(value)

    def _detours(self, store: Holder, value: object) -> Iterator[tuple[Holder, object]]:
        """Each is a store of its own, with the object at which it starts."""
        rest = store.attributes
        while len(rest) > store.rebinds and type(value) not in _COLLECTIONS:
            inner, rest = objects.attribute(value, rest[0]), rest[1:]
            getter = inner.fget if type(inner) is property else inner
            if type(getter) is FunctionType:
                site = self._sites.of(getter.__code__)
                if isinstance(site, Site) and site.is_getter:
                    yield from _handed_out(site, store._replace(attributes=rest, through=""), value)
                return
            value = inner
        if type(value) is tuple or (rest and type(value) in _COLLECTIONS):  # As in a loop, or in `args[0]`.
            elements: Iterable[object] = value.values() if type(value) is dict else value  # type: ignore[assignment]
            store = store._replace(attributes=rest, is_element=True)
            yield from ((store, each) for each in islice(elements, _ELEMENTS))


def stays_with(value: object, name: str) -> bool:
    """Whether `stored_into` would find the value itself: the attribute has no table yet, or one that only it has."""
    table = objects.state_of(value).get(name)
    if type(table) is dict or type(table) is list:
        return getrefcount(table) <= 3
    return table is None and ((found := objects.attribute(value, name)) is None or found is objects.MISSING)


def _handed_out(getter: Site, store: Holder, instance: object) -> Iterator[tuple[Holder, object]]:
    for change in getter.behaviour.changes:
        name, *path = change.ref.path or ("",)
        if change.how is not How.PASS or change.for_effect:
            continue
        if change.root is Root.GLOBAL:
            found = objects.find(getter.module, change.ref)
            if objects.can_change(found.value):
                yield store._replace(attributes=found.rest + store.attributes, root=Root.GLOBAL), found.value
        elif path and (name,) == getter.behaviour.parameters[:1]:
            yield store._replace(attributes=(*path, *store.attributes)), instance
