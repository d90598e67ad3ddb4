"""Who may find the work that was kept while tests ran: those who enter a writer, or a function that names its place.

The graph has edges for that too, and they serve the work that imports have kept. They would also give this later work
to each statement that has called such a function at import, and so to nearly every test.
"""

from collections.abc import Iterable

from ..names.modules import Modules
from ..names.nodes import ENTERED_STATEMENT, FUNCTION, Node, Vertex, cell


class Readers:
    def __init__(self, modules: Modules) -> None:
        self._modules = modules
        self._of_writers: dict[Vertex, Node] = {}
        self._of_attributes: dict[str, Node] = {}
        self._attributes: dict[Node, set[str]] = {}

    def cell_of_writer(self, function: Node) -> Node:
        return self._of_writers.setdefault(
            function, cell(f"<kept by> {function.where}", f"{function.name} {function.number}")
        )

    def cell_of_attribute(self, name: str) -> Node:
        return self._of_attributes.setdefault(name, cell("<kept in>", f".{name}"))

    def cells_for(self, entered: Iterable[Vertex]) -> set[Node]:
        found: set[Node] = set()
        for node in entered if self._of_writers or self._of_attributes else ():
            if isinstance(node, Node) and node.kind in (FUNCTION, ENTERED_STATEMENT):
                if node in self._of_writers:
                    found.add(self._of_writers[node])
                if self._of_attributes:
                    found.update(map(self._of_attributes.__getitem__, self._of_attributes.keys() & self._named(node)))
        return found

    def forget(self) -> None:
        self._attributes = {}

    def _named(self, node: Node) -> set[str]:
        if node not in self._attributes:
            outline = self._modules.by_path[node.where].source.outline
            part = outline.bodies[node.name] if node.kind == FUNCTION else outline.statements[node.number]
            self._attributes[node] = part.uses.attributes
        return self._attributes[node]
