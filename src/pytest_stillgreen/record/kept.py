"""Work done once: calls whose result outlives the item that made them.

Each such call is a scope. When the item ends, the call's inputs stay with the state that it stored into, if that
has changed or is still alive. Later work that could run alone has to check for the value before it uses it, so it
inherits them where it checks: by name for a global, by identity for an object.
"""

import gc
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from .closures import Closures
from .holders import Holders, Holding
from .nodes import Node, Scope, SharedInputs, Vertex, give

# To follow a call exactly, every function has to report again. A call that is not followed, if it turns out to be
# kept, inherits its whole item.
EXACT_CALLS_PER_ITEM = 100
_FULL_COLLECTIONS = 4


class Call(Scope):
    """The calls of one function for one holder, during one item."""

    __slots__ = ("cells", "holding", "read_as", "whole")

    def __init__(self, holding: Holding | None) -> None:
        super().__init__()
        self.holding = holding
        self.cells: list[Node] = []  # for readers that cannot be told by identity
        self.read_as: Node | None = None  # for a cached property, whose hits enter nothing: the cell of its name
        self.whole: set[Scope] = set()  # It was not followed, so all of their work counts.

    def holder(self) -> object:
        return self.holding.holder() if self.holding else None

    def has_changed(self) -> bool:
        return True

    def conclude(self) -> None:
        """The item is over, and the call's work is about to be handed on."""

    def around(self) -> list[Scope]:
        """The scopes whose whole work counts for it."""
        found = list(self.whole)
        for scope in found:
            found += scope.whole.difference(found) if isinstance(scope, Call) else ()
        return found


C = TypeVar("C", bound=Call)
F = TypeVar("F")


class KeptWork:
    def __init__(self, closures: Closures, holders: Holders) -> None:
        self._closures = closures
        self.holders = holders
        self._calls: dict[tuple[object, Holding | None], Call] = {}  # of this item, by function and holder
        self._by_holding: dict[Holding | None, list[Call]] = {}
        self._heirs: set[tuple[Scope, frozenset[Vertex]]] = set()  # They have the work of earlier items.
        self._heirs_of_all: set[Scope] = set()
        self._full_collections = 0
        self.has_children = False
        self._beside_children: set[Call] = set()

    def call_of(self, function: F, holding: Holding | None, make: Callable[[F, Holding | None], C]) -> C:
        call = self._calls.get((function, holding))
        if call is None:
            call = self._calls[function, holding] = make(function, holding)
            self._by_holding.setdefault(holding, []).append(call)
        if self.has_children:
            self._beside_children.add(call)
        return call  # type: ignore[return-value]

    def calls(self) -> list[Call]:
        return list(self._calls.values())

    def inherit(self, owners: Sequence[Scope], holding: Holding) -> None:
        """The owners check for a value in this object."""
        for owner in owners if holding.nodes else ():
            if (owner, holding.nodes) not in self._heirs:  # Many holders share theirs.
                self._heirs.add((owner, holding.nodes))
                owner.add(holding.nodes)
        # An item has all that was done in it so far. Any other scope is later used without the item.
        if not owners[0].item:
            scopes = {scope for call in self._by_holding.get(holding, ()) for scope in (call, *call.around())}
            for scope in [*scopes, holding.visitor] if holding.visitor else scopes:
                for owner in owners:
                    if scope.item and isinstance(owner, Call):
                        owner.whole.add(scope)
                    elif owner is not scope and not owner.item:
                        owner.add(scope.as_inputs())

    def inherit_all(self, owners: Sequence[Scope]) -> None:
        """The owners make checks that are not looked at."""
        for owner in owners:
            if isinstance(owner, Call):
                owner.whole.add(owners[-1])
            elif owner not in self._heirs_of_all:
                self._heirs_of_all.add(owner)
                for holding in self.holders.alive():
                    self.inherit([owner], holding)

    def have_all(self, owners: Sequence[Scope]) -> bool:
        """Whether they are just an item, and no check can give it more."""
        return owners[0] in self._heirs_of_all and bool(owners[0].item) and len(owners) == 1

    def give_to_all(self, nodes: Iterable[Vertex]) -> None:
        """For observations that come without a stack."""
        give(self._calls.values(), *nodes)

    def give_from_children(self, nodes: Iterable[Vertex]) -> None:
        """A call that began before any child, and started none, got nothing from one."""
        give(self._beside_children, *nodes)

    def settle(self) -> list[Call]:
        """The item is over. Returns the calls whose work is still there."""
        finished = self.calls()
        self._calls, self._by_holding, self._beside_children, self._heirs = {}, {}, set(), set()
        self._heirs_of_all.clear()
        self.holders.release()
        # Most survivors are garbage in cycles, and later items would inherit from it. Full collections are slow.
        for generation in (1, 2) if self._full_collections < _FULL_COLLECTIONS else (1,):
            if gc.isenabled() and any(map(_would_be_inherited_unchecked, finished)):
                gc.collect(generation)
                self._full_collections += generation == 2
        self._closures.drop_dead()
        survivors = [each for each in finished if (not each.holding or each.holding.is_alive()) and each.has_changed()]
        self._add_cached_properties(survivors, [each for each in finished if each.read_as])
        inputs = SharedInputs()
        for call in survivors:
            call.conclude()
            holding, around = call.holding, inputs[tuple(call.around())]
            work = around if call.nodes <= around else around | call.nodes
            for target in call.cells:
                self._closures.keep(target, work, holding.lifetime if holding else None)
            if holding:
                self.holders.fill(holding, work)
        return survivors

    def _add_cached_properties(self, survivors: list[Call], properties: list[Call]) -> None:
        """A call may have read one that this item had filled before, on an object that is gone by now."""
        closures = self._closures
        for call in (each for each in survivors if each.nodes) if properties else ():
            reached = closures.reach(each for each in list(call.nodes) if type(each) is Node).shared
            call.whole.update(each for each in properties if each.read_as and closures.has(reached, each.read_as))
            call.whole.discard(call)


def _would_be_inherited_unchecked(call: Call) -> bool:
    holding = call.holding
    return bool(call.cells) and holding is not None and not holding.is_old and holding.is_alive()
