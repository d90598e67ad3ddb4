"""Functions of the project that check an attribute in which other functions may keep work."""

from collections.abc import Collection, Sequence
from types import FrameType

from ..inputs.syntax import Chain
from ..inputs.uses import ALL_ATTRIBUTES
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
        self.guards: set[str] = set()
        self._by_attribute: dict[str, list[Site]] = {}
        self.other_guards: dict[str, dict[int, Site]] = {}  # by attribute, and the address of the checking code
        self._told_to_callers: set[str] = set()
        self._kept_attributes: set[str] = set()
        self._filled: dict[str, list[Holding]] = {}  # by attribute: those with work of an earlier item
        self._checks: dict[tuple[Site, bool], dict[str, list[Chain]]] = {}  # for an item, or for other work
        self._reads: dict[Site, int] = {}

    def add(self, site: Site) -> None:
        behaviour = site.behaviour
        self.guards |= behaviour.guards
        for guard in behaviour.other_guards:
            self.other_guards.setdefault(guard, {})[address(site.code)] = site
            self._told_to_callers.update([guard] if site.is_predicate else ())
        for *_, attribute in behaviour.guarded_parameters:
            self._by_attribute.setdefault(attribute, []).append(site)
            if attribute in self._kept_attributes or attribute == ALL_ATTRIBUTES:
                self.sites.add(site)

    def may_be_kept_in(self, attribute: str) -> None:
        if attribute not in self._kept_attributes:
            self._kept_attributes.add(attribute)
            self.sites.update(self._by_attribute.get(attribute, ()))
            self._checks = {}

    def is_kept_in(self, holding: Holding, attributes: set[str]) -> None:
        for attribute in attributes - holding.attributes:
            self._checks = self._checks if attribute in self._filled else {}
            self._filled.setdefault(attribute, []).append(holding)
            holding.attributes |= {attribute}

    def entered(self, site: Site, frame: FrameType, owners: Sequence[Scope]) -> bool:
        """Returns whether the next entry must be seen."""
        # An item has its own work anyway, and all functions report again when other work begins.
        is_item = bool(owners[0].item)
        checks = self._checks.get((site, is_item))
        if checks is None:
            checks = self._checks[site, is_item] = _by_parameter(
                site, self._filled if is_item else self._kept_attributes
            )
        if not checks or self._kept.have_all(owners):
            return False
        values, may_last = frame.f_locals, False
        for parameter, chains in checks.items():
            value = values.get(parameter)
            may_last |= address(type(value)) in self._lasting.kinds
            for holding in self._kept.holders.along(value, chains):
                if holding.nodes or not is_item:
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
        if not all(self._filled.values()):
            self._filled, self._checks = {name: holdings for name, holdings in self._filled.items() if holdings}, {}
        self._reads = {}


def _by_parameter(site: Site, kept: Collection[str]) -> dict[str, list[Chain]]:
    """Those of its checks that may find work."""
    found: dict[str, list[Chain]] = {}
    for chain in site.behaviour.guarded_parameters:
        if chain[1:] and (chain[-1] in kept or (chain[-1] == ALL_ATTRIBUTES and kept)):
            found.setdefault(chain[0], []).append(chain[1:])
    return found
