"""Sets apart the inputs that only lead up to an answer, so that a change in them need not rerun anything."""

from collections.abc import Callable, Iterable, Sequence

from ...inputs.bases import IN_AN_OUTLINE, MAY_BE_IN_A_BASIS, basis
from ...inputs.current import CurrentDigests
from ...inputs.model import Fact, Kind
from . import nodes
from .nodes import Node, Vertex
from .reachability import Reachability

_MOST_NODES = 100_000
_MANY_FACTS = 200  # Beyond that, a basis has one fact for all the statements of a file.


class Bases:
    def __init__(
        self, today: CurrentDigests, reachability: Reachability, edges: Callable[[Node], Sequence[Vertex]]
    ) -> None:
        self._today, self._reachability, self._edges = today, reachability, edges
        self._outlines: dict[str, Fact] = {}

    def of(self, topic: str, roots: Sequence[Vertex], answers: Iterable[Fact] = ()) -> Sequence[Vertex]:
        """Edges that take the place of the roots: a basis, the answers, and what no answer can vouch for."""
        met = self._walk(roots)
        if met is None or nodes.UNREPEATABLE in met:
            return roots
        inside = {each for each in met if isinstance(each, Fact) and each.kind in MAY_BE_IN_A_BASIS}
        outside = [each for each in met - inside if isinstance(each, Fact) or _stays_outside(each)]
        if nodes.LAYOUT in met:
            files = {each.name for each in inside if each.kind in (Kind.FUNCTION, Kind.NAME, Kind.SIGNATURE)}
            inside.update(Fact(Kind.FILE, name, "", self._today.sources.named(name).content) for name in files)
        if len(inside) > _MANY_FACTS:
            files = {each.name for each in inside if each.kind in IN_AN_OUTLINE}
            inside = {each for each in inside if each.kind not in IN_AN_OUTLINE}.union(map(self._outline_of, files))
        return [basis(topic, inside), *answers, *outside]

    def _outline_of(self, file: str) -> Fact:
        if file not in self._outlines:
            self._outlines[file] = self._today.fact(Kind.OUTLINE, file)
        return self._outlines[file]

    def _walk(self, roots: Sequence[Vertex]) -> set[Vertex] | None:
        """The work is over, so what is put into its cells later is no part of it."""
        met: set[Vertex] = set()
        layer = set(roots)
        while layer:
            met |= layer
            if len(met) > _MOST_NODES:
                return None
            following: set[Vertex] = set()
            for node in layer:
                if isinstance(node, Node) and not _stays_outside(node):
                    following.update(self._following(node))
            layer = following - met or self._reachability.joints_among(met) - met
        return met

    def _following(self, node: Node) -> Iterable[Vertex]:
        if node.kind == nodes.CELL:
            return self._reachability.kept_in(node)
        if node.kind == nodes.VALUE:
            return [node._replace(kind=nodes.DEFINITION)]
        return self._edges(node)


def _stays_outside(node: Node) -> bool:
    """Installed packages count for nearly every item anyway, and other topics answer for themselves."""
    is_of_a_package = node.kind == nodes.CELL and node.where == nodes.OF_LIBRARIES and node.name.isidentifier()
    return is_of_a_package or node == nodes.AMBIENT or node.kind in (nodes.PACKAGE, nodes.IMPORTS, nodes.TOPIC)
