"""Where a store leads when its chain of attributes goes through a container or a getter of the project."""

from collections.abc import Iterable, Iterator
from itertools import islice
from types import FunctionType

from ..inputs.uses import How, Root
from . import objects
from .retention import Holder
from .sites import Site, Sites

COLLECTIONS = frozenset({tuple, list, dict, set})
_ELEMENTS = 20


def detours(sites: Sites, store: Holder, value: object) -> Iterator[tuple[Holder, object]]:
    """Each is a store of its own, with the object at which it starts."""
    rest = store.attributes
    while len(rest) > store.rebinds and type(value) not in COLLECTIONS:
        inner, rest = objects.attribute(value, rest[0]), rest[1:]
        getter = inner.fget if type(inner) is property else inner
        if type(getter) is FunctionType:
            site = sites.of(getter.__code__)
            if isinstance(site, Site) and site.is_getter:
                yield from _handed_out(site, store._replace(attributes=rest, through=""), value)
            return
        value = inner
    if type(value) is tuple or (rest and type(value) in COLLECTIONS):  # As in a loop, or in `args[0]`.
        elements: Iterable[object] = value.values() if type(value) is dict else value  # type: ignore[assignment]
        store = store._replace(attributes=rest, is_element=True)
        yield from ((store, each) for each in islice(elements, _ELEMENTS) if type(each) not in COLLECTIONS)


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
