"""The order in which statements ran at import. One that reads a name before others change it sees another value."""

import sys
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ...source.outline import Statement
from ...source.uses import Ref, Uses
from ..names.modules import Module, Modules
from ..names.nodes import FUNCTION, Node, cell
from ..sites import Site

Place = tuple[Module, Statement]


def moment_of(place: Place) -> tuple[int, ...]:
    """When the statement was over, which is after the modules that it loaded."""
    return (*place[0].began, place[1].index, sys.maxsize)


class Order:
    def __init__(self, modules: Modules, writers: Mapping[Node, Sequence[Place]]) -> None:
        """`writers` are sorted by `moment_of`."""
        self._modules = modules
        self._moments = {target: [*map(moment_of, places)] for target, places in writers.items()}
        self._names = {target.name for target in writers if target.where in modules.by_path}
        self._read_by: dict[Site, set[Node]] = {}

    def early_reads(self, place: Place, entered: Iterable[Site]) -> Iterator[str]:
        """For each changed name that the statement read before its last change: how many changes it saw."""
        module, statement = place
        read, moment = self._read(module, statement.uses), moment_of(place)
        for site in entered:
            if site not in self._read_by:
                bodies = (site.module.source.outline.bodies[each.name] for each in site.nodes if each.kind == FUNCTION)
                self._read_by[site] = set[Node]().union(*(self._read(site.module, each.uses) for each in bodies))
            read |= self._read_by[site]
        for target in read:
            moments = self._moments[target]
            seen = bisect_left(moments, moment)
            if seen < len(moments) and moments[seen] != moment:
                yield f"{self._modules.by_path[target.where].source.name} {target.name} {seen}"

    def _read(self, module: Module, uses: Uses) -> set[Node]:
        refs: Iterator[Ref] = (ref for ref in (*uses.refs, *uses.imports) if not self._names.isdisjoint(ref.path))
        found = (cell(holder.path, name) for ref in refs for holder, name in self._modules.follow(module, ref).names)
        return {each for each in found if each in self._moments}
