"""Finds the instances that items have left of classes without weak references, by going through the heap.

Each class has three budgets, so that searches in vain for its short-lived instances leave some for one that lasts.
An instance refers to its class, so a class that gains references has most likely gained an instance.
"""

from collections.abc import Callable, Sequence
from sys import getrefcount
from weakref import ref

from . import objects
from .budget import Budget
from .heap import Heap
from .objects import address


class Census:
    def __init__(self, heap: Heap) -> None:
        self._heap = heap
        self._budget = Budget(100, reserve=200_000, largest_step=10_000_000)  # in objects
        self._references: dict[int, tuple[ref[type], int]] = {}  # to each class, after the last item
        self._has_grown: set[int] = set()  # since its last search

    def take(self, kinds: Sequence[type]) -> list[object]:
        """Call this after every item."""
        self._count_references(kinds)
        self._budget.refill()
        asked = set(map(address, kinds))
        grown = asked & self._has_grown
        searches: list[tuple[set[int], Callable[[], list[object]]]] = [
            (asked, self._heap.made_by_items),
            (grown, self._heap.made_by_items),
            (grown, self._heap.made_lately),
        ]
        for number, (wanted, search) in enumerate(searches):
            if accounts := [(each, number) for each in wanted if self._budget.has_left((each, number))]:
                found = search()
                for account in accounts:
                    self._budget.spend(account, len(found))
                self._has_grown -= asked
                return list(objects.instances_among(found, kinds))
        return []

    def _count_references(self, kinds: Sequence[type]) -> None:
        asked = {address(each): (ref(each), 0) for each in kinds}
        before, self._references = asked | self._references, {}
        for key, (kind, count) in before.items():
            if kind() is not None:
                self._references[key] = kind, (now := getrefcount(kind()) - (key in asked))  # `kinds` has one.
                self._has_grown.update([key] if now > count else ())
