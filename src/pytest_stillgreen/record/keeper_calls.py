"""The calls of a keeper during one item, and what they turn out to have kept."""

from collections.abc import Sequence
from types import FrameType

from . import objects
from .holders import Holding
from .kept import EXACT_CALLS_PER_ITEM, Call
from .nodes import FUNCTION, Scope
from .retention import Retention
from .sites import Site

_ITEMS_ON_TRIAL = 2


class Keeper:
    """Its calls are worth following exactly while it is on trial, or once something that an item made has lasted."""

    def __init__(self, site: Site, retention: Retention) -> None:
        self.site = site
        self.retention = retention
        self._items = 0
        self.is_on_trial = True
        self.has_kept = False
        self.keeps_new_things = False  # in a global, or in an object that an item made
        self.count = 0  # of calls in this item
        self.kinds: set[int] = set()  # the classes of the holders that it has had

    def follows_new_objects(self) -> bool:
        is_promising = self.keeps_new_things or (self.is_on_trial and self.count <= EXACT_CALLS_PER_ITEM)
        return is_promising and not self.retention.needs_its_caller

    def end_item(self) -> None:
        self.count, self._items = 0, self._items + 1
        self.is_on_trial = self._items < _ITEMS_ON_TRIAL


class KeeperCall(Call):
    __slots__ = ("_has_changed", "attributes", "before", "keeper", "thread")

    def __init__(self, keeper: Keeper, holding: Holding | None) -> None:
        super().__init__(holding)
        self.keeper = keeper
        self.thread = 0
        self.attributes: set[str] = set()
        self.before: Sequence[object] | None = None  # None in it stands for state that cannot be compared
        self._has_changed: bool | None = None

    def has_changed(self) -> bool:
        if self._has_changed is None:
            self._has_changed = self.before is None or None in self.before or self.before != self.state()
        return self._has_changed

    def may_have_made(self) -> list[object]:
        """The lasting state in which it may have put new objects."""
        if self.holding is None:
            retention = self.keeper.retention
            return retention.values() if not retention.is_setter and self.has_changed() else []
        holder = self.holder()
        if not (self.holding.has_lasted or objects.is_a(holder, type)):
            return []
        return [objects.attribute(holder, name) for name in self.attributes] or objects.kept_by(holder)

    def state(self) -> Sequence[object]:
        if self.holding is None:
            return self.keeper.retention.state()
        return [objects.flat_contents(self.holder())]


class SetterCall(KeeperCall):
    """It puts its arguments into globals. A scalar is final by then, so later functions have no part in it."""

    __slots__ = ("_callers", "_scalars")

    def __init__(self, keeper: Keeper, holding: Holding | None) -> None:
        super().__init__(keeper, holding)
        self._callers: set[Scope] = set()
        self._scalars: list[object] = []

    def begins(self, frame: FrameType, caller: Scope) -> None:
        self._callers.add(caller)
        self.add([*caller.as_inputs(), *self.keeper.site.nodes])
        self._scalars = [each for each in frame.f_locals.values() if type(each) in objects.SCALARS]

    def conclude(self) -> None:
        if all(any(value is each for each in self._scalars) for value in self.keeper.retention.stored()):
            for caller in self._callers:  # Some of their inputs are only added when they end.
                self.add(node for node in list(caller.nodes) if node.kind != FUNCTION)
                self.whole.update(caller.given)
        else:
            self.whole |= self._callers
