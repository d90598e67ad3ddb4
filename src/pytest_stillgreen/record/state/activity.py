"""What ran in one scope, and beneath which function."""

import builtins
from collections.abc import Iterable, Iterator, Set
from functools import cached_property

from ..names.nodes import Node, Scope, Vertex
from ..sites import Site

_OF_BUILT_IN_TYPES = frozenset(name for kind in (dict, list, set, str, builtins) for name in vars(kind))


class Activity:
    """A function reports only its first entry, so it is known with its first caller alone."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.callers: dict[Site, Site | None] = {}
        self.later_calls: list[tuple[Site | None, Site]] = []  # caller and callee, where a function reported again
        self.reads: dict[Site, Scope] = {}  # what each function read from outside, itself or through libraries
        self.unplaced = Scope()  # inputs that count for each of its functions, such as those of children
        self.shared_cells: list[Node] = []  # of the objects that other items are handed too
        self._work: dict[Site, set[Vertex]] = {}

    def enters(self, site: Site, caller: Site | None) -> None:
        if self.callers.setdefault(site, caller) is not caller:
            self.later_calls.append((caller, site))

    def reads_of(self, site: Site) -> Scope:
        if site not in self.reads:
            self.reads[site] = Scope()
        return self.reads[site]

    def outermost(self) -> list[Site]:
        return [site for site, caller in self.callers.items() if caller is None]

    def callers_of(self, site: Site) -> set[Site]:
        """Those that were seen to call it, and the others that name it."""
        seen = {self.callers[site], *(caller for caller, callee in self.later_calls if callee is site)}
        naming = (each for each in self.callers if site.name in each.mentions and each is not site)
        return {each for each in (*seen, *naming) if each in self.callers}

    def is_part_of_a_constructor(self, site: Site) -> bool:
        """Of its own class, as far as its first call shows."""
        return any(each.is_constructor and each.own_cells == site.own_cells for each in self._above([site]))

    def called_by(self, site: Site) -> set[Site]:
        """Those that it was seen to call, and the others that it names."""
        named = (self._by_name[name] for name in site.mentions & self._by_name.keys())
        return set(self._callees.get(site, ())).union(*named)

    def beneath(self, start: Iterable[Site]) -> list[Site]:
        """These functions and all that they may have called. Ask only when the scope is over."""
        found = dict.fromkeys(start)
        given, above, pending = set(found), self._above(found), list(found)
        began = max((self._order.get(each, 0) for each in given), default=0)
        for site in pending:
            names, caller = site.mentions, self.callers.get(site)
            if caller and site in given and site.calls_an_argument:
                names |= caller.mentions
            named = (each for each in self._named_by(site, names, began) if each not in above)
            for callee in (*self._callees.get(site, ()), *named):
                if callee not in found:
                    found[callee] = None
                    pending.append(callee)
        return pending

    def _named_by(self, site: Site, names: Set[str], began: int) -> Iterator[Site]:
        """A function that had been entered before did not report, so it counts if a name leads to it."""
        moment = max(began, self._order.get(site, 0))
        for name in names & self._by_name.keys():
            for each in self._by_name[name]:
                if each.is_nested_in(site):  # Its first call is known, unless a thread or a task has made it.
                    is_called = self.callers[each] is None or each.can_pause
                elif not each.is_a_plain_method and not each.code.co_qualname.endswith(f"<locals>.{name}"):
                    is_called = True
                elif each.own_cells == site.own_cells:
                    is_called = site.has_as_an_attribute(name) or name not in site.mentions
                else:  # The name may be that of any object's method, or of any closure.
                    is_called = self._order[each] < moment and name not in _OF_BUILT_IN_TYPES
                if is_called:
                    yield each

    def work_of(self, site: Site) -> set[Vertex]:
        """The inputs of what ran beneath it."""
        if site not in self._work:
            self._work[site] = self.inputs_of(self.beneath([site]))
        return self._work[site]

    def inputs_of(self, sites: Iterable[Site]) -> set[Vertex]:
        inputs = set(self.unplaced.nodes)
        for site in sites:
            inputs.update(site.nodes, self.reads[site].nodes if site in self.reads else ())
        return inputs

    def _above(self, sites: Iterable[Site]) -> set[Site]:
        found: set[Site] = set()
        for site in sites:
            caller = self.callers.get(site)
            while caller is not None and caller not in found:
                found.add(caller)
                caller = self.callers.get(caller)
        return found

    @cached_property
    def _order(self) -> dict[Site, int]:
        return {site: place for place, site in enumerate(self.callers)}

    @cached_property
    def _callees(self) -> dict[Site | None, list[Site]]:
        found: dict[Site | None, list[Site]] = {}
        for caller, callee in (*((caller, site) for site, caller in self.callers.items()), *self.later_calls):
            found.setdefault(caller, []).append(callee)
        return found

    @cached_property
    def _by_name(self) -> dict[str, list[Site]]:
        found: dict[str, list[Site]] = {}
        for site in self.callers:
            found.setdefault(site.name, []).append(site)
        return found
