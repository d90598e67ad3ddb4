"""Functions of the project that check an attribute in which other functions may keep work."""

from collections.abc import Sequence
from types import FrameType

from .holders import Holding
from .kept import KeptWork
from .lasting import SAMPLED_CALLS_PER_ITEM, Lasting
from .nodes import Node, Scope, guard_cell
from .objects import address
from .sites import Site

_GUARD_DISTANCE = 4


class Readers:
    def __init__(self, kept: KeptWork, lasting: Lasting) -> None:
        self._kept, self._lasting = kept, lasting
        self.sites: set[Site] = set()
        self.guards: dict[str, list[Site]] = {}
        self.other_guards: dict[str, dict[int, Site]] = {}  # by attribute, and the address of the checking code
        self._told_to_callers: set[str] = set()
        self._kept_attributes: set[str] = set()
        self._filled: dict[str, list[Holding]] = {}  # by attribute: those with work of an earlier item
        self._reads: dict[Site, int] = {}

    def add(self, site: Site) -> None:
        behaviour = site.behaviour
        for guard in behaviour.guards:
            self.guards.setdefault(guard, []).append(site)
        for guard in behaviour.other_guards:
            self.other_guards.setdefault(guard, {})[address(site.code)] = site
            self._told_to_callers.update([guard] if site.is_predicate else ())
        if any(chain[-1] in self._kept_attributes for chain in behaviour.guarded_parameters):
            self.sites.add(site)

    def may_be_kept_in(self, attribute: str) -> None:
        if attribute not in self._kept_attributes:
            self._kept_attributes.add(attribute)
            self.sites.update(site for site in self.guards.get(attribute, ()) if site.behaviour.guarded_parameters)

    def is_kept_in(self, holding: Holding, attributes: set[str]) -> None:
        for attribute in attributes - holding.attributes:
            self._filled.setdefault(attribute, []).append(holding)
            holding.attributes |= {attribute}

    def entered(self, site: Site, frame: FrameType, owners: Sequence[Scope]) -> bool:
        """Returns whether the next entry must be seen."""
        # An item has its own work anyway, and all functions report again when other work begins.
        kept = self._filled if owners[0].item else self._kept_attributes
        checks = [check for check in site.checked_attributes if check[1][-1] in kept]
        if not checks:
            return False
        values, may_last = frame.f_locals, False
        for parameter, attributes in checks:
            value = values.get(parameter)
            may_last |= address(type(value)) in self._lasting.kinds
            for holding in self._kept.holders.along(value, attributes):
                self._kept.inherit(owners, holding)
        count = self._reads[site] = self._reads.get(site, 0) + 1
        return may_last or count < SAMPLED_CALLS_PER_ITEM

    def cells_of_outside_guards(self, attribute: str, frame: FrameType) -> list[Node]:
        """Checks that do not show which object they are about. Those that decide on this call are its callers."""
        checking = self.other_guards.get(attribute)
        if not checking:
            return []
        cells = [guard_cell(attribute)] if attribute in self._told_to_callers else []
        caller = frame.f_back
        for _ in range(_GUARD_DISTANCE):
            if caller is not None:
                if (site := checking.get(address(caller.f_code))) is not None:
                    cells.append(guard_cell(attribute, site.nodes[0]))
                caller = caller.f_back
        return cells

    def settle(self) -> None:
        """The item is over."""
        for holdings in self._filled.values():
            while holdings and not holdings[-1].is_alive():
                holdings.pop()
        self._filled = {name: holdings for name, holdings in self._filled.items() if holdings}
        self._reads = {}
