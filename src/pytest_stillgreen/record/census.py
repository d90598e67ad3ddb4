"""Finds the instances that items have left of classes without weak references, by going through the heap.

An instance refers to its class, so a class that gains references has most likely gained an instance. It has a budget
of its own for that case, past which all instances that the item has stored into are taken to last.
"""

from collections.abc import Sequence
from sys import getrefcount
from weakref import ref

from . import objects
from .budget import Budget
from .heap import Heap
from .holders import Holders
from .objects import address


class Census:
    def __init__(self, heap: Heap) -> None:
        self._heap = heap
        self._budget = Budget(100, reserve=200_000, largest_step=10_000_000)  # in objects
        self._references: dict[int, tuple[ref[type], int]] = {}  # to each class, after the last item
        self._has_grown: set[int] = set()  # since an item last stored into an instance

    def confirm(self, holders: Holders) -> None:
        """Call this after every item."""
        kinds = holders.take_unconfirmed_kinds()
        self._count_references(kinds)
        self._budget.refill()
        asked = set(map(address, kinds))
        grown = asked & self._has_grown
        self._has_grown -= asked
        if accounts := list(filter(self._budget.has_left, ((each, each in grown) for each in asked))):
            found = self._heap.made_by_items()
            for account in accounts:
                self._budget.spend(account, len(found))
            holders.confirm(objects.instances_among(found, kinds))
        elif grown:
            holders.confirm_all_of(grown)

    def _count_references(self, kinds: Sequence[type]) -> None:
        asked = {address(each): (ref(each), 0) for each in kinds}
        before, self._references = asked | self._references, {}
        for key, (kind, count) in before.items():
            if kind() is not None:
                self._references[key] = kind, (now := getrefcount(kind()) - (key in asked))  # `kinds` has one.
                self._has_grown.update([key] if now > count else ())
