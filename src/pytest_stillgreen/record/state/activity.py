"""What ran in one scope, and beneath which function."""

from collections.abc import Iterable
from functools import cached_property

from ..names.nodes import Node, Scope, Vertex
from ..sites import Site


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

    def called_by(self, site: Site) -> set[Site]:
        """Those that it was seen to call, and the others that it names."""
        named = (self._by_name[name] for name in site.mentions & self._by_name.keys())
        return set(self._callees.get(site, ())).union(*named)

    def beneath(self, start: Iterable[Site]) -> list[Site]:
        """These functions and all that they may have called. Ask only when the scope is over.

        A function that had been entered before counts if a name leads to it, unless it lies further up the stack.
        For one of these that calls an argument, the names of its caller count too.
        """
        found = dict.fromkeys(start)
        given, above = set(found), self._above(found)
        pending = list(found)
        for site in pending:
            caller = self.callers.get(site)
            names = (
                site.mentions | caller.mentions
                if caller and site in given and site.calls_an_argument
                else site.mentions
            )
            named = (each for name in names & self._by_name.keys() for each in self._by_name[name])
            for callee in (*self._callees.get(site, ()), *(each for each in named if each not in above)):
                if callee not in found:
                    found[callee] = None
                    pending.append(callee)
        return pending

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
