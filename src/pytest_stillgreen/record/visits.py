"""A short cut for the most common call of a keeper: an item stores into an object that it has made, and will drop.

Such a call is not followed, so all of the item's work counts if the object lasts after all. Until then it needs no
`Call`, only a note on the object's `Holding`.
"""

from collections.abc import Mapping
from types import FrameType

from .holders import Holders, Holding
from .keeper_calls import Keeper
from .lasting import Lasting, is_slotted
from .nodes import SHARED_TABLES, Scope, SharedInputs
from .objects import SCALARS, address
from .readers import Readers
from .retention import Holder
from .stores import Stores, stays_with


class _Group:
    """Stores through one variable. They go into that very object, or into a table in one of its attributes."""

    def __init__(self, keeper: Keeper, stores: list[Holder]) -> None:
        self.keeper, self.stores = keeper, stores
        self.variable, self.through = stores[0].variable, stores[0].through
        self.attributes = {name for each in stores for name in each.attributes}
        self.into_tables = [each for each in stores if each.attributes and not each.rebinds]
        self.is_a_table = any(not each.attributes for each in stores)


class Visits:
    def __init__(self, holders: Holders, stores: Stores, readers: Readers, lasting: Lasting) -> None:
        self._holders, self._stores, self._readers, self._lasting = holders, stores, readers, lasting
        self._groups: dict[Keeper, tuple[list[_Group], list[Holder]]] = {}  # each with the stores that are in none
        self._made: set[tuple[Holding, _Group]] = set()

    def take(self, keeper: Keeper, frame: FrameType, values: Mapping[str, object], item: Scope) -> list[Holder]:
        """Returns the stores that need a closer look."""
        groups, others = self._groups.get(keeper) or self._group(keeper)
        for group in groups:
            start = values.get(group.variable)
            kind = type(start)
            if kind is set or not (kind.__weakrefoffset__ or is_slotted(kind)):
                others = others if kind in SCALARS else others + group.stores
            elif not group.through or self._stores.may_store(group.stores[0], start):
                holding = None if self._lasting.has(start) else self._holders.of(start, may_hold=False)
                if holding is None or holding.has_lasted or self._is_checked_by_a_caller(group, frame):
                    others = others + group.stores
                    continue
                holding.visitor = item
                self._made.add((holding, group))
                keeper.kinds.add(address(kind))
                if group.is_a_table:
                    item.nodes.add(SHARED_TABLES)
                for store in group.into_tables:
                    if not stays_with(start, store.attributes[0]):
                        others = [*others, store]
        return others

    def settle(self) -> set[Keeper]:
        """The item is over. Returns the keepers whose work is still there."""
        made, self._made = self._made, set()
        left = [(holding, group) for holding, group in made if holding.is_alive()]
        inputs = SharedInputs()
        for holding, group in left:
            if holding.visitor:
                self._holders.fill(holding, inputs[(holding.visitor,)])
                holding.visitor = None
            self._readers.is_kept_in(holding, group.attributes)
        return {group.keeper for _, group in left}

    def _is_checked_by_a_caller(self, group: _Group, frame: FrameType) -> bool:
        checked = self._readers.other_guards.keys() & group.attributes
        return bool(checked) and any(self._readers.cells_of_outside_guards(each, frame) for each in checked)

    def _group(self, keeper: Keeper) -> tuple[list[_Group], list[Holder]]:
        by_start: dict[tuple[str, str], list[Holder]] = {}
        others: list[Holder] = []
        for store in keeper.retention.holders:
            is_near = len(store.attributes) == 1 and not store.through if store.attributes else not store.rebinds
            if is_near and not store.only_shares and not keeper.retention.is_skipped_on_a_hit:
                by_start.setdefault((store.variable, store.through), []).append(store)
            else:
                others.append(store)
        groups = [_Group(keeper, stores) for stores in by_start.values()]
        for attribute in {name for group in groups for name in group.attributes}:
            self._readers.may_be_kept_in(attribute)
        self._groups[keeper] = groups, others
        return groups, others
