"""Functions of the project that may keep work."""

from _thread import get_ident
from collections.abc import Sequence
from types import FrameType

from . import objects
from .budget import Budget
from .holder_calls import HolderCalls
from .keeper_calls import Keeper, KeeperCall, SetterCall
from .kept import EXACT_CALLS_PER_ITEM, Call, KeptWork
from .lasting import SAMPLED_CALLS_PER_ITEM, Lasting, is_slotted, kept_natively
from .modules import Modules
from .nodes import SHARED_TABLES, Node, Scope, attribute_cell
from .readers import Readers
from .retention import Retention, may_keep
from .sites import Site, Sites
from .targets import Targets


class Keepers:
    def __init__(self, modules: Modules, sites: Sites, kept: KeptWork, lasting: Lasting, targets: Targets) -> None:
        self._modules, self._sites, self._kept, self._targets = modules, sites, kept, targets
        self._awaiting: dict[str, list[Site]] = {}
        self._entered: list[Keeper] = []
        self._made_closures: dict[tuple[Node, ...], Scope] = {}
        self._lasting = lasting
        self._following = Budget(EXACT_CALLS_PER_ITEM)  # for the calls beyond those that every item gets
        self._searching = Budget(20, reserve=5000, largest_step=objects.REACH_LIMIT)  # in objects
        self.readers = Readers(kept, lasting)
        self._holder_calls = HolderCalls(modules, sites, kept, lasting, self.readers)
        self.known: dict[Site, Keeper | None] = {}
        # Of the keepers that the last item entered: those that had kept work before it, and those that did in it.
        self.stateful: list[Site] = []
        self.made: set[Site] = set()

    def memoised(self, filename: str, line: int) -> None:
        if (filename, line) not in self._sites.memoised:
            self._sites.memoised.add((filename, line))
            for site in [site for site in self.known if site.line == line and site.code.co_filename == filename]:
                del self.known[site]

    def is_memoised(self, filename: str, line: int) -> bool:
        return (filename, line) in self._sites.memoised

    def note_lasting(self, found: Sequence[object], *, containers: bool = True) -> None:
        """These objects exist before an item starts."""
        self._lasting.note(found, containers=containers)
        for code in kept_natively(found):
            if code.co_filename in self._modules.by_filename:
                self.memoised(code.co_filename, code.co_firstlineno)

    def makes_closures(self, site: Site, owner: Scope) -> None:
        self._made_closures[site.nodes] = owner

    def analyse(self, site: Site) -> Keeper | None:
        behaviour = site.behaviour
        self.readers.add(site)
        for guard in behaviour.guards:
            for other in self._awaiting.pop(guard, ()):
                self.known.pop(other, None)
        is_memoised = self._sites.is_memoised(site.code)
        if not (any(map(may_keep, behaviour.changes)) or behaviour.memoised or is_memoised):
            self.known[site] = None
            return None
        retention = Retention(site, self.readers.guards, self._targets, memoised=is_memoised)
        for name in retention.awaited:
            self._awaiting.setdefault(name, []).append(site)
        keeper = self.known[site] = Keeper(site, retention) if retention else None
        return keeper

    def forget(self, site: Site) -> bool:
        """Returns whether nothing is known of the function that analysing it again would not show."""
        if self.known.get(site) is None and not (site.behaviour.guards or site.behaviour.guarded_parameters):
            self.known.pop(site, None)
            return True
        return False

    def enter(
        self, keeper: Keeper, frame: FrameType, owners: list[Scope], at_import: bool
    ) -> tuple[list[KeeperCall], bool]:
        """Returns the calls to follow exactly, and whether the next entry must be seen."""
        retention, site, owner = keeper.retention, keeper.site, owners[-1]
        if not keeper.count:
            self._entered.append(keeper)
        keeper.count += 1
        is_fresh = site.is_nested and self._made_closures.get(site.nodes) is owner  # It ends with this scope.
        calls = []
        if retention.holders:
            may_visit = bool(owners[0].item) and len(owners) == 1 and not keeper.follows_new_objects()
            calls = self._holder_calls.of(keeper, frame, owners, is_fresh=is_fresh, may_visit=may_visit)
        if retention.watched or not is_fresh:
            calls += self._global_calls(keeper, owner)
        if not retention.needs_its_caller and (at_import or self._is_worth_following(keeper, calls)):
            for call in calls:
                call.add(site.nodes)
                call.thread = get_ident()
                if site.can_await:  # Other tasks may work for it while it is on no stack.
                    call.whole.add(owner)
            return calls, True
        match calls, owners:
            case [SetterCall() as call], [_] if not at_import and keeper.count <= EXACT_CALLS_PER_ITEM:
                if not self._may_be_skipped(frame):
                    call.begins(frame, owner)
                    return calls, True
        may_last = keeper.has_kept or (keeper.is_on_trial and not retention.is_setter)
        may_last = may_last or not self._lasting.kinds.isdisjoint(keeper.kinds)
        again = bool(retention.holders) and (may_last or keeper.count < SAMPLED_CALLS_PER_ITEM)
        for call in calls:
            # Inside another keeper's call, the value was worked out there or handed to it. Calls that will
            # not be seen may be anywhere.
            around = (
                [each for each in owners if each is not call and _is_followed(each)] if again and owners[1:] else []
            )
            call.whole.add(around[0] if around else owner)
        return [], again

    def overlook(self, keeper: Keeper | None, owners: Sequence[Scope]) -> None:
        """For calls of a keeper or reader whose objects are not looked at."""
        self._kept.inherit_all(owners)
        if keeper is not None:
            unknown = self._kept.call_of(keeper.retention, None, lambda *_: _on_unknown_holders(keeper))
            for call in (unknown, *self._global_calls(keeper, owners[-1])):
                call.whole.add(owners[-1])

    def charge(self, keeper: Keeper, entries: int) -> None:
        """For following a call."""
        if keeper.count > EXACT_CALLS_PER_ITEM:
            self._following.spend(keeper, entries)

    def locate_late(self) -> None:
        """The item is over, and only now shows which objects it has left in memos and globals."""
        for keeper in self._entered:
            if keeper.retention.unloaded and keeper.retention.locate():  # It imports a module itself.
                self.known.pop(keeper.site, None)
        for call in self._kept.calls():
            is_wanted = call.holding is None or self._modules.mention_slots
            if is_wanted and isinstance(call, KeeperCall) and (values := call.may_have_made()):
                self._search_for_singletons(call, values)

    def settle(self, survivors: Sequence[Call]) -> None:
        """The item is over."""
        self._lasting.is_collecting = False
        self.stateful, self.made = [each.site for each in self._entered if each.has_kept], set()
        while self._entered:
            keeper = self._entered.pop()
            keeper.end_item()
        visitors = self._holder_calls.visits.settle()
        self.made.update(each.site for each in visitors if not self._lasting.kinds.isdisjoint(each.kinds))
        self.readers.settle()
        self._following.refill()
        self._searching.refill()
        for call in survivors:
            if isinstance(call, KeeperCall):
                self._has_survived(call)

    def _is_worth_following(self, keeper: Keeper, calls: list[KeeperCall]) -> bool:
        is_promising = keeper.follows_new_objects()
        for call in calls:
            is_promising |= call.holding.has_lasted if call.holding else keeper.is_on_trial
        return is_promising and (keeper.count <= EXACT_CALLS_PER_ITEM or self._following.has_left(keeper))

    def _may_be_skipped(self, frame: FrameType) -> bool:
        """A caller that checks anything may use the value as a flag, and skip all that follows this call next time."""
        caller = frame.f_back
        while caller is not None:
            if caller.f_code.co_filename in self._modules.by_filename:
                site = self._sites.of(caller.f_code)
                if site.behaviour.tested or site.behaviour.guards:
                    return True
            caller = caller.f_back
        return False

    def _search_for_singletons(self, call: KeeperCall, values: list[object]) -> None:
        """A global that changes is seldom large. A memo may be, and may grow in every item."""
        if (call.holding is None and call.before) or self._searching.has_left(call.keeper):
            found = objects.reachable(*values)
            self._searching.spend(call.keeper, len(found))
            if call.holding is not None:  # All else that an object holds is known by weak references.
                found = list(objects.instances_among(found, filter(is_slotted, objects.kinds_among(found))))
            self.note_lasting(found)
            self._kept.holders.confirm(found)

    def _has_survived(self, call: KeeperCall) -> None:
        keeper, holding = call.keeper, call.holding
        if holding is not None:
            self.readers.is_kept_in(holding, call.attributes)
        if holding is None or not self._lasting.kinds.isdisjoint(keeper.kinds):
            self.made.add(keeper.site)
        # What survives just one item may be garbage that has not been collected yet.
        if holding is None or holding.is_old:
            keeper.has_kept = True
            keeper.keeps_new_things |= holding is None or not holding.was_there

    def _global_calls(self, keeper: Keeper, owner: Scope) -> list[KeeperCall]:
        retention = keeper.retention
        if owner.is_statement and not (retention.is_opaque or retention.shares_a_table):  # `Effects` sees the rest.
            return []
        if not (retention.cells or retention.unloaded):
            return []
        call = self._kept.call_of(keeper, None, SetterCall if retention.only_sets_arguments else KeeperCall)
        if not call.cells:
            call.cells, call.before = retention.cells, None if retention.is_opaque else retention.state()
        return [call]


def _on_unknown_holders(keeper: Keeper) -> KeeperCall:
    """Its work goes to all code that could check one."""
    call, stores = KeeperCall(keeper, None), keeper.retention.holders
    call.cells = [*keeper.site.own_cells, *(attribute_cell(name) for store in stores for name in store.attributes)]
    call.cells += () if all(store.rebinds for store in stores) else [SHARED_TABLES]
    return call


def _is_followed(scope: Scope) -> bool:
    return isinstance(scope, KeeperCall) and scope.thread == get_ident()
