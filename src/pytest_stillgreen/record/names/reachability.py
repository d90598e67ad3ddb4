"""Everything that a set of nodes reaches, as bits: one position for each fact and each cell."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from ...inputs.model import Fact, Kind, Trace, positions
from ...source.outline import is_test_name
from .nodes import CELL, FUNCTION, NAME, STATEMENT, Node, Scope, Vertex

_OF_ONE_TEST = (FUNCTION, NAME, STATEMENT)
_RECENT = 512
_OF_CODE = (Kind.FUNCTION, Kind.NAME, Kind.SIGNATURE, Kind.STATEMENT)


class _Cell:
    def __init__(self) -> None:
        self.nodes: set[Vertex] = set()
        self.bits = 0
        self.unfolded: list[Vertex] = []  # not yet in `bits`
        self.joints: dict[Node, Node] = {}  # for another cell: the one that is reached by reaching both


class CellScope(Scope):
    """Work that goes straight into a cell."""

    def __init__(self, reachability: "Reachability", cell: Node) -> None:
        super().__init__(stands_for=cell)
        self._reachability, self._cell = reachability, cell

    def add(self, nodes: Iterable[Vertex]) -> None:
        self._reachability.keep(self._cell, nodes)


class Reachability:
    def __init__(self, edges: Callable[[Node], Sequence[Vertex]]) -> None:
        self._edges = edges
        self._reach: dict[Vertex, int] = {}
        self._of_test: dict[Node, Trace] = {}
        self._cells: dict[Node, _Cell] = {}
        self._inherited: dict[int, int] = {}
        self.start_ledger()

    def start_ledger(self) -> None:
        """Bits that were handed out before mean nothing from now on."""
        self.ledger: list[Vertex] = []
        self._position: dict[Vertex, int] = {}
        self._met_once: set[Fact] = set()
        self._newly_filled: list[Node] = []
        self._cell_bits = self._filled_bits = self._unseen_bits = 0
        self._code_bits: dict[str, int] = {}  # by file
        self.forget()

    def keep(self, cell: Node, nodes: Iterable[Vertex]) -> None:
        """Put work into a cell."""
        content = self._cells.get(cell)
        if content is None:
            content = self._cells[cell] = _Cell()
            self._newly_filled.append(cell)
            if is_test_name(cell.name):  # It had been left out while it was empty.
                self._of_test = {}
        if new := set(nodes) - content.nodes:
            content.nodes |= new
            content.unfolded += new
            self._inherited = {}

    def joint_cell(self, first: Node, second: Node) -> Node:
        """A cell that is reached by whoever reaches both of these."""
        joint = Node(CELL, f"<both> {first.where} {second.where}", f"{first.name} {second.name}")
        if joint not in self._cells:
            for each in (first, second, joint):
                self.keep(each, ())
            self._cells[first].joints[second] = self._cells[second].joints[first] = joint
            self._inherited = {}
        return joint

    def is_filled(self, cell: Node) -> bool:
        return cell in self._cells

    def forget(self) -> None:
        """Some edges have changed."""
        self._reach, self._of_test, self._inherited = {}, {}, {}
        for content in self._cells.values():
            content.bits, content.unfolded = 0, list(content.nodes)

    def size(self) -> int:
        """Roughly, in bytes."""
        return len(self._reach) * len(self.ledger) // 8

    def reach(self, roots: Iterable[Vertex]) -> Trace:
        """Follows edges only. The bits still include cells."""
        bits, own = 0, set()
        known = self._reach.get
        for root in roots:
            found = known(root)
            if found is not None:
                bits |= found
            elif isinstance(root, Fact) and root not in self._position and root not in self._met_once:
                self._met_once.add(root)
                own.add(root)
            elif isinstance(root, Node) and _is_of_one_test(root):
                trace = self._reach_of_test(root)
                bits |= trace.shared
                own |= trace.own
            else:
                bits |= self._bits(root)
        return Trace(bits, frozenset(own))

    def inherit(self, bits: int) -> int:
        """Add what is kept in the cells that are reached."""
        while self._newly_filled:
            self._filled_bits |= self._leaf(self._newly_filled.pop())
        start = bits & self._filled_bits
        remembered = self._inherited
        inherited = remembered.get(start)
        if inherited is None:
            inherited, opened, pending = 0, 0, start
            with_joints: set[Vertex] = set()
            while pending:
                opened |= pending
                for position in positions(pending):
                    content = self._cells[self.ledger[position]]  # type: ignore[index]
                    if content.joints:
                        for other in content.joints.keys() & with_joints:
                            inherited |= self._leaf(content.joints[other])
                        with_joints.add(self.ledger[position])
                    while content.unfolded:
                        content.bits |= self._bits(content.unfolded[-1])
                        content.unfolded.pop()  # Only now, so that a fault loses nothing.
                    inherited |= content.bits
                pending = inherited & self._filled_bits & ~opened
            if len(remembered) < _RECENT:
                remembered[start] = inherited
        return bits | inherited

    def has(self, bits: int, leaf: Vertex) -> bool:
        return leaf in self._position and bool(bits >> self._position[leaf] & 1)

    def among(self, cells: Iterable[Node], roots: Iterable[Vertex]) -> set[Node]:
        """Those of the cells that the roots lead to."""
        bits = self.inherit(self.reach(each for each in roots if isinstance(each, Node)).shared)
        return {cell for cell in cells if self.has(bits, cell)}

    def source_files(self, trace: Trace) -> set[str]:
        shared = {file for file, bits in self._code_bits.items() if bits & trace.shared}
        return shared.union(fact.name for fact in trace.own if fact.kind in _OF_CODE)

    def facts_only(self, bits: int) -> int:
        return bits & ~self._cell_bits

    def facts(self, bits: int) -> list[Fact]:
        return [entry for position in positions(bits) if isinstance(entry := self.ledger[position], Fact)]

    def unseen(self, trace: Trace) -> list[Fact]:
        return [
            *self.facts(trace.shared & self._unseen_bits),
            *(each for each in trace.own if each.kind is Kind.UNSEEN),
        ]

    def without_unseen(self, trace: Trace) -> Trace:
        own = frozenset(fact for fact in trace.own if fact.kind is not Kind.UNSEEN)
        return Trace(trace.shared & ~self._unseen_bits, own)

    def _reach_of_test(self, root: Node) -> Trace:
        """A test's own function and name take no positions: their number grows with the suite."""
        if root not in self._of_test:
            if len(self._of_test) > _RECENT:
                self._of_test = {}
            bits, own, met = 0, set(), [root]
            for node in met:
                for target in self._edges(node):
                    if isinstance(target, Fact) and target.kind in (Kind.FUNCTION, Kind.NAME):
                        own.add(target)
                    elif (known := self._reach.get(target)) is not None:
                        bits |= known
                    elif isinstance(target, Fact) or not is_test_name(target.name):
                        bits |= self._bits(target)
                    elif target.kind in _OF_ONE_TEST:
                        met += [target] if target not in met else []
                    elif target.kind != CELL or target.where.startswith("<") or target in self._cells:
                        bits |= self._bits(target)
            self._of_test[root] = Trace(bits, frozenset(own))
        return self._of_test[root]

    def _leaf(self, leaf: Vertex) -> int:
        position = self._position.get(leaf)
        if position is None:
            position = self._position[leaf] = len(self.ledger)
            self.ledger.append(leaf)
            if leaf.kind == CELL:
                self._cell_bits |= 1 << position
                self._filled_bits |= (leaf in self._cells) << position
            elif leaf.kind is Kind.UNSEEN:
                self._unseen_bits |= 1 << position
            elif isinstance(leaf, Fact) and leaf.kind in _OF_CODE:
                self._code_bits[leaf.name] = self._code_bits.get(leaf.name, 0) | 1 << position
        return 1 << position

    def _bits(self, root: Vertex) -> int:
        if isinstance(root, Fact) or root.kind == CELL:
            return self._leaf(root)
        if root not in self._reach:
            self._fold(root)
        return self._reach[root]

    def _fold(self, root: Node) -> None:
        """Tarjan's algorithm, without recursion. The nodes of a cycle share one closure."""
        done = self._reach
        order: dict[Node, int] = {}
        lowest: dict[Node, int] = {}
        bits: dict[Node, int] = {}
        unassigned: list[Node] = []
        path: list[tuple[Node, Iterator[Vertex]]] = []

        def visit(node: Node) -> None:
            order[node] = lowest[node] = len(order)
            bits[node] = 0
            unassigned.append(node)
            path.append((node, iter(self._edges(node))))

        visit(root)
        while path:
            node, targets = path[-1]
            for target in targets:
                if target in done:
                    bits[node] |= done[target]
                elif isinstance(target, Fact) or target.kind == CELL:
                    bits[node] |= self._leaf(target)
                elif target in order:
                    lowest[node] = min(lowest[node], order[target])
                else:
                    visit(target)
                    break
            else:
                path.pop()
                reached = bits.pop(node)
                while lowest[node] == order[node] and node not in done:
                    done[unassigned.pop()] = reached
                if path:
                    parent = path[-1][0]
                    lowest[parent] = min(lowest[parent], lowest[node])
                    bits[parent] |= reached


def _is_of_one_test(node: Node) -> bool:
    return node.kind in _OF_ONE_TEST and is_test_name(node.name)
