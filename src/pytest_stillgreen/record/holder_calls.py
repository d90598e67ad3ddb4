"""From the stores of a keeper into objects to the calls that stand for its work in them."""

from collections.abc import Sequence
from types import FrameType

from ..inputs.roles import PACKAGE
from ..inputs.uses import Root
from . import objects
from .keeper_calls import Keeper, KeeperCall
from .kept import KeptWork
from .lasting import Lasting, is_slotted
from .modules import Modules
from .nodes import SHARED_TABLES, Scope, attribute_cell, give, work_cell
from .objects import address
from .readers import Readers
from .retention import Holder
from .sites import Sites
from .stores import Stores
from .visits import Visits


class HolderCalls:
    def __init__(self, modules: Modules, sites: Sites, kept: KeptWork, lasting: Lasting, readers: Readers) -> None:
        self._modules, self._kept, self._lasting, self._readers = modules, kept, lasting, readers
        self._holders = kept.holders
        self._stores = Stores(sites, lasting)
        self.visits = Visits(kept.holders, self._stores, readers, lasting)

    def of(
        self, keeper: Keeper, frame: FrameType, owners: Sequence[Scope], *, is_fresh: bool, may_visit: bool
    ) -> list[KeeperCall]:
        """The owners inherit the work in those objects. `is_fresh` tells that the closure ends with them."""
        retention, values = keeper.retention, frame.f_locals
        stores, fresh = retention.holders, None
        if retention.is_constructor:
            instance = values.get(keeper.site.behaviour.parameters[0])
            if objects.makes_fresh_objects(type(instance)):
                stores, fresh = retention.beyond_the_instance, instance
        if may_visit and fresh is None and not is_fresh:
            stores = self.visits.take(keeper, frame, values, owners[0])
        calls: list[KeeperCall] = []
        for store, argument, holder in self._stores.locate(stores, values) if stores else ():
            if holder is not fresh and not (is_fresh and store.root is Root.CLOSURE and self._is_new(holder, owners)):
                call = self._call_of(keeper, store, argument, holder, frame, owners)
                if call is not None and call not in calls:
                    calls.append(call)
                    if call.holding:
                        self._kept.inherit(owners, call.holding)
        return calls

    def _is_new(self, holder: object, owners: Sequence[Scope]) -> bool:
        """For what a new closure has captured."""
        self._look_for(holder, owners[-1])
        holding = self._holders.find(holder)
        return not (self._lasting.is_older_than_the_item(holder) or (holding and holding.is_old))

    def _call_of(
        self, keeper: Keeper, store: Holder, argument: object, holder: object, frame: FrameType, owners: Sequence[Scope]
    ) -> KeeperCall | None:
        if len(store.attributes) > 1 and store.is_checked_here and holder is argument and _is_handle(argument, store):
            return self._kept.call_of(keeper.site, None, lambda *_: _on_a_handle(keeper))
        if not store.rebinds and (holder is not argument or not store.attributes):
            give(owners, SHARED_TABLES)
        if is_slotted(type(holder)):
            holding = self._holders.of(holder, may_hold=self._lasting.is_original(holder))
            self._holders.confirm([holder] if self._lasting.has(holder) else ())
        elif type(holder).__weakrefoffset__ or self._is_worth_holding(holder, argument, store, frame, owners[-1]):
            holding = self._holders.of(holder)
        else:
            return None
        keeper.kinds.add(address(type(argument)))
        call = self._kept.call_of(keeper, holding, KeeperCall)
        # Real stores may go through a method to any place. A default that is merely shared shows its changes.
        if not store.only_shares:
            call.before = [None]
        elif call.before is None:
            call.before = call.state()
        if not keeper.retention.is_skipped_on_a_hit:
            if store.attributes and (attribute := store.attributes[-1]) not in call.attributes:
                call.attributes.add(attribute)
                self._readers.may_be_kept_in(attribute)
                call.cells += self._readers.cells_of_outside_guards(attribute, frame)
        elif not call.cells:
            cells = objects.class_cells(self._modules, objects.classes_of(holder)[0])
            call.cells = cells or [*map(attribute_cell, store.attributes), *keeper.site.own_cells]
            call.read_as = attribute_cell(keeper.site.code.co_name) if keeper.site.behaviour.per_instance else None
        return call

    def _is_worth_holding(
        self, holder: object, argument: object, store: Holder, frame: FrameType, owner: Scope
    ) -> bool:
        """For an object without weak references."""
        if self._holders.is_held(holder):
            return True
        if holder is argument:
            self._look_for(holder, owner)
        return self._lasting.is_worth_holding(holder, argument, store, frame)

    def _look_for(self, holder: object, owner: Scope) -> None:
        """Plain tables are not known to last until they are searched for."""
        if type(holder) in objects.CONTAINERS and not owner.is_statement:
            self._lasting.note_tables()


def _on_a_handle(keeper: Keeper) -> KeeperCall:
    call = KeeperCall(keeper, None)
    call.cells = [work_cell(node) for node in keeper.site.nodes]
    return call


def _is_handle(argument: object, store: Holder) -> bool:
    """The store goes to some object that a library's handle, such as pytest's `request`, leads to."""
    first = objects.attribute(argument, store.attributes[0])
    return type(first) is property and objects.role_of_class(argument) == PACKAGE
