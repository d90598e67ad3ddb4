"""Objects that work was stored in, known by identity for as long as they live."""

from collections.abc import Callable, Container, Iterable
from sys import getrefcount
from weakref import ref

from . import objects
from .closures import Lifetime
from .nodes import Scope, Vertex
from .objects import address

_OLD_ONES_EVERY = 50  # items
_NO_WORK, _NO_ATTRIBUTES = frozenset[Vertex](), frozenset[str]()
NO_HOLDERS = objects.SCALARS | {tuple}


class Holding:
    """An object, and the inputs of the work in it."""

    __slots__ = ("attributes", "is_old", "kind", "lifetime", "nodes", "strong", "visitor", "was_there")

    def __init__(self, holder: object, was_there: bool, *, may_hold: bool) -> None:
        self.lifetime: Lifetime | None = ref(holder) if type(holder).__weakrefoffset__ else None
        # What has no weak references is held until nothing else refers to it.
        self.strong = None if self.lifetime or not may_hold else holder
        # If tests could tell that it is held, any object of its class at its address is taken for it. That ends
        # with the item, unless `Holders.confirm` finds that it lasts.
        self.kind = None if self.lifetime or may_hold else address(type(holder))
        self.nodes = _NO_WORK  # The holders of one item often share theirs.
        self.attributes = _NO_ATTRIBUTES  # those that the work is in
        self.is_old = False  # It has outlived an item.
        self.was_there = was_there  # No item has made it.
        self.visitor: Scope | None = None  # the item under way, if all of its work counts: see `visits.py`

    @property
    def has_lasted(self) -> bool:
        return self.is_old or self.was_there

    def holder(self) -> object:
        return self.lifetime() if self.lifetime else self.strong

    def is_alive(self) -> bool:
        return self.lifetime() is not None if self.lifetime else self.strong is not None or self.kind is not None


class Holders:
    def __init__(self, was_there: Callable[[object], bool]) -> None:
        self._was_there = was_there
        self._known: dict[int, Holding] = {}
        self._young: list[int] = []
        self._strong: set[int] = set()
        self._unconfirmed: set[Holding] = set()
        self._kinds: dict[int | None, type] = {}  # of those
        self._releases = 0
        self._holds_classes = False

    def find(self, holder: object) -> Holding | None:
        holding = self._known.get(address(holder))
        return holding if holding is not None and holding.is_alive() else None

    def is_held(self, holder: object) -> bool:
        holding = self._known.get(address(holder))
        return holding is not None and holding.strong is not None

    def of(self, holder: object, *, may_hold: bool = True) -> Holding:
        holding = self._known.get(key := address(holder))
        if holding is None or not (holding.kind == address(type(holder)) if holding.kind else holding.is_alive()):
            holding = self._known[key] = Holding(holder, self._was_there(holder), may_hold=may_hold)
            self._young.append(key)
            self._holds_classes |= issubclass(type(holder), type)
            if holding.kind is not None:
                self._unconfirmed.add(holding)
                self._kinds[holding.kind] = type(holder)
            elif holding.lifetime is None:
                self._strong.add(key)
        return holding

    def confirm(self, lasting: Iterable[object]) -> None:
        self._unconfirmed.difference_update(map(self._known.get, map(address, lasting)))

    def confirm_all_of(self, kinds: Container[int | None]) -> None:
        self._unconfirmed = {each for each in self._unconfirmed if each.kind not in kinds}

    def take_unconfirmed_kinds(self) -> list[type]:
        kinds, self._kinds = self._kinds, {}
        return [kinds[key] for key in kinds.keys() & (each.kind for each in self._unconfirmed)]

    def alive(self) -> list[Holding]:
        return [each for each in self._known.values() if each.is_alive()]

    def fill(self, holding: Holding, nodes: frozenset[Vertex]) -> None:
        if nodes is not holding.nodes and not nodes <= holding.nodes:
            holding.nodes = holding.nodes | nodes if holding.nodes else nodes

    def along(self, value: object, chains: Iterable[tuple[str, ...]]) -> list[Holding]:
        """Of the value, and of all that these chains of attributes lead through."""
        passed, state = [value, *(objects.classes_of(value) if self._holds_classes else ())], objects.state_of(value)
        for chain in chains:
            inner = state[chain[0]] if chain[0] in state else objects.attribute(value, chain[0])
            passed.append(inner)
            for name in chain[1:]:
                passed += objects.classes_of(inner) if self._holds_classes else ()
                passed.append(inner := objects.attribute(inner, name))
        return [each for each in filter(None, map(self._known.get, map(address, passed))) if each.is_alive()]

    def release(self) -> None:
        """Let go of what only we refer to. One such object may hold another."""
        self._releases += 1
        while self._unconfirmed:
            self._unconfirmed.pop().kind = None
        held = self._strong if self._releases % _OLD_ONES_EVERY == 0 else self._strong.intersection(self._young)
        while released := [key for key in held if getrefcount(self._known[key].strong) <= 2]:
            held = held.difference(released)
            self._strong.difference_update(released)
            for key in released:
                self._known[key].strong = None

    def age(self) -> None:
        while self._young:
            key = self._young.pop()
            if key in self._known and self._known[key].is_alive():
                self._known[key].is_old = True
            else:
                self._known.pop(key, None)


def stored_into(value: object, attributes: tuple[str, ...], *, rebinds: bool) -> object:
    """The object whose life decides that of a store at the end of the attributes. None if there is none."""
    for name in attributes[:-1] if rebinds else attributes:
        inner = objects.attribute(value, name)
        if inner is objects.MISSING or type(inner) in NO_HOLDERS or objects.is_descriptor(inner):
            break
        if name != "__class__" and not type(inner).__weakrefoffset__ and getrefcount(inner) <= 3:
            # A container that only its owner has lives as long as the owner, or as the class that it is from.
            return objects.class_holding(value, (name,), rebinds=False) or value
        value = inner
    return None if type(value) in NO_HOLDERS else value
