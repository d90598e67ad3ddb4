"""From the stores of a keeper into objects to the calls that stand for its work in them."""

from collections.abc import Sequence
from types import FrameType

from ..inputs.roles import PACKAGE
from ..inputs.uses import Root
from . import objects
from .holders import Holding
from .keeper_calls import Keeper, KeeperCall
from .kept import KeptWork
from .lasting import Lasting
from .modules import Modules
from .nodes import SHARED_TABLES, Node, Scope, attribute_cell, give, work_cell
from .objects import address
from .readers import Readers
from .retention import Holder
from .sites import Sites
from .stores import Stores

# A store, the object that it goes into, and the cells of the callers that check for it. No holding: see `_is_handle`.
Located = tuple[Holder, Holding | None, Sequence[Node]]


class HolderCalls:
    def __init__(self, modules: Modules, sites: Sites, kept: KeptWork, lasting: Lasting, readers: Readers) -> None:
        self._modules, self._kept, self._lasting, self._readers = modules, kept, lasting, readers
        self._holders = kept.holders
        self._stores = Stores(sites, lasting)
        self._put_off: list[tuple[Keeper, list[Located], Scope]] = []

    def locate(self, keeper: Keeper, frame: FrameType, owners: Sequence[Scope], is_fresh: bool) -> list[Located]:
        """The owners inherit the work that is in those objects. `is_fresh` tells that the closure ends with them."""
        retention, values = keeper.retention, frame.f_locals
        stores, fresh = retention.holders, None
        if retention.is_constructor:
            instance = values.get(keeper.site.behaviour.parameters[0])
            if objects.makes_fresh_objects(type(instance)):
                stores, fresh = retention.beyond_the_instance, instance
        found: list[Located] = []
        last_holder, holding = None, None
        for store, argument, holder in self._stores.locate(stores, values):
            if holder is fresh or (is_fresh and store.root is Root.CLOSURE):
                continue
            attributes = store.attributes
            if len(attributes) > 1 and store.is_checked_here and holder is argument and _is_handle(argument, store):
                found.append((store, None, ()))
                continue
            if not store.rebinds and (holder is not argument or not attributes):
                give(owners, SHARED_TABLES)
            if holder is not last_holder:  # Most functions store into one object.
                if not (
                    type(holder).__weakrefoffset__ or self._is_worth_holding(holder, argument, store, frame, owners)
                ):
                    continue
                last_holder, holding = holder, self._holders.of(holder)
                self._kept.inherit(owners, holding)
            keeper.kinds.add(address(type(argument)))
            cells: Sequence[Node] = ()
            if attributes and not retention.is_skipped_on_a_hit:
                self._readers.may_be_kept_in(attributes[-1])
                cells = () if store.is_checked_here else self._readers.cells_of_outside_guards(attributes[-1], frame)
            found.append((store, holding, cells))
        return found

    def calls(self, keeper: Keeper, stores: Sequence[Located]) -> list[KeeperCall]:
        calls = []
        for store, holding, cells in stores:
            if holding is None:
                call = self._kept.call_of(keeper.site, None, lambda *_: _on_a_handle(keeper))
            else:
                call = self._kept.call_of(keeper, holding, KeeperCall)
                self._add_store(call, store, holding, cells)
            if call not in calls:
                calls.append(call)
        return calls

    def put_off(self, keeper: Keeper, stores: list[Located], item: Scope) -> bool:
        """For a call that keeps all of its item's work. Most objects die with the item, and then need no `Call`."""
        holdings = [holding for store, holding, _ in stores if holding is not None and not store.only_shares]
        if len(holdings) < len(stores):
            return False
        for holding in holdings:
            holding.filled_by = item
        self._put_off.append((keeper, stores, item))
        return True

    def catch_up(self) -> None:
        """The item is over."""
        put_off, self._put_off = self._put_off, []
        for keeper, stores, item in put_off:
            for located in stores:
                holding = located[1]
                if holding is not None and holding.is_alive():
                    holding.filled_by = None
                    self.calls(keeper, [located])[0].whole.add(item)

    def _add_store(self, call: KeeperCall, store: Holder, holding: Holding, cells: Sequence[Node]) -> None:
        # Real stores may go through a method to any place. A default that is merely shared shows its changes.
        if not store.only_shares:
            call.before = [None]
        elif call.before is None:
            call.before = call.state()
        if not call.keeper.retention.is_skipped_on_a_hit:
            call.attributes.update(store.attributes[-1:])
            call.cells += [each for each in cells if each not in call.cells]
        elif not call.cells:
            of_class = objects.class_cells(self._modules, objects.classes_of(holding.holder())[0])
            call.cells = of_class or [*map(attribute_cell, store.attributes), *call.keeper.site.own_cells]

    def _is_worth_holding(
        self, holder: object, argument: object, store: Holder, frame: FrameType, owners: Sequence[Scope]
    ) -> bool:
        """For an object without weak references."""
        if self._holders.find(holder):
            return True
        if holder is argument and type(holder) in objects.CONTAINERS and not owners[-1].is_statement:
            self._lasting.note_globals()
        return self._lasting.is_worth_holding(holder, argument, store, frame)


def _on_a_handle(keeper: Keeper) -> KeeperCall:
    call = KeeperCall(keeper, None)
    call.cells = [work_cell(node) for node in keeper.site.nodes]
    return call


def _is_handle(argument: object, store: Holder) -> bool:
    """The store goes to some object that a library's handle, such as pytest's `request`, leads to."""
    first = objects.attribute(argument, store.attributes[0])
    return type(first) is property and objects.role_of_class(argument) == PACKAGE
