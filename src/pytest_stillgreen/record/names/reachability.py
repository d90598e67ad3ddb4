"""Everything that a set of nodes reaches, as bits: one position for each fact and each cell."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence, Set

from ...inputs.model import Fact, Kind, Trace, bits_at, positions
from ...source.outline import is_test_name
from .nodes import CELL, FUNCTION, NAME, STATEMENT, Node, Scope, Vertex

_OF_ONE_TEST = (FUNCTION, NAME, STATEMENT)
_RECENT = 512
_BOTH, _FIRST_HALF, _SECOND_HALF = "<both> ", 1, 2  # A joint cell has a mark in each half, under these numbers.
_MARKS = 30  # With more, it is quicker to start afresh.
_OF_CODE = (Kind.FUNCTION, Kind.NAME, Kind.SIGNATURE, Kind.STATEMENT)


class _Cell:
    def __init__(self) -> None:
        self.nodes: set[Vertex] = set()
        self.bits = 0
        self.unfolded: list[Vertex] = []  # not yet in `bits`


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
        self._closures: dict[int, tuple[int, int]] = {}  # by the position of a cell: bits, and the length of `_growth`
        self.start_ledger()

    def start_ledger(self) -> None:
        """Bits that were handed out before mean nothing from now on."""
        self.ledger: list[Vertex] = []
        self._position: dict[Vertex, int] = {}
        self._met_once: set[Fact] = set()
        self._grown: set[Node] = set()
        self._growth: list[int] = []  # the position of a cell, for each time that it has grown
        self._grown_since: dict[int, int] = {}  # by a length of that list
        self._cell_bits = self._filled_bits = self._joint_bits = self._unseen_bits = 0
        self._code_bits: dict[str, int] = {}  # by file
        self.forget()

    def keep(self, cell: Node, nodes: Iterable[Vertex]) -> None:
        """Put work into a cell."""
        content = self._cells.get(cell)
        if content is None:
            content = self._cells[cell] = _Cell()
            self._grown.add(cell)
            if is_test_name(cell.name):  # It had been left out while it was empty.
                self._of_test = {}
        if new := set(nodes) - content.nodes:
            content.nodes |= new
            content.unfolded += new
            self._grown.add(cell)

    def joint_cell(self, first: Node, second: Node) -> Node:
        """A cell that is reached by whoever reaches both of these."""
        joint = Node(CELL, f"{_BOTH}{first.where} {second.where}", f"{first.name} {second.name}")
        if joint not in self._cells:
            self.keep(joint, ())
            self.keep(first, [joint._replace(number=_FIRST_HALF)])
            self.keep(second, [joint._replace(number=_SECOND_HALF)])
        return joint

    def kept_in(self, cell: Node) -> Set[Vertex]:
        return self._cells[cell].nodes if cell in self._cells else frozenset()

    def joints_among(self, cells: Set[Vertex]) -> set[Vertex]:
        firsts = (each for each in cells if isinstance(each, Node) and each.kind == CELL and each.number == _FIRST_HALF)
        return {each._replace(number=0) for each in firsts if each._replace(number=_SECOND_HALF) in cells}

    def is_filled(self, cell: Node) -> bool:
        return cell in self._cells

    def forget(self) -> None:
        self._reach, self._of_test, self._closures = {}, {}, {}
        self._distinct: dict[int, int] = {}  # Many nodes reach the same, and can share one number.
        for content in self._cells.values():
            content.bits, content.unfolded = 0, list(content.nodes)

    def forget_above(self, changed: Collection[Node]) -> None:
        """Their edges have changed. Whatever leads to one of them has all of its bits."""
        self._of_test = {}
        marks = {self._reach[node] for node in changed if node in self._reach}
        if len(marks) > _MARKS:
            self.forget()
        elif marks:

            def is_above(bits: int) -> bool:
                return any(bits & mark == mark for mark in marks)

            self._reach, self._closures = {node: bits for node, bits in self._reach.items() if not is_above(bits)}, {}
            for content in self._cells.values():
                if is_above(content.bits):
                    content.bits, content.unfolded = 0, list(content.nodes)

    def size(self) -> int:
        """Roughly, in bytes."""
        return len(self._distinct) * len(self.ledger) // 8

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
        self._catch_up()
        opened = 0
        while pending := bits & self._filled_bits & ~opened:
            while pending:
                closure = self._closure_of(pending.bit_length() - 1)
                bits, opened, pending = bits | closure, opened | closure, pending & ~closure
            bits |= bits >> _FIRST_HALF & bits >> _SECOND_HALF & self._joint_bits
            if self._grown:  # by following an edge
                self._catch_up()
                opened = 0
        return bits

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

    def _catch_up(self) -> None:
        """Takes in the work that has come since the last call."""
        if grown := [self._position[each] for each in self._grown if each in self._position]:
            self._growth += grown
            self._grown_since, self._filled_bits = {}, self._filled_bits | bits_at(grown)
        self._grown = set()

    def _closure_of(self, start: int) -> int:
        """For the position of a cell: its own bit, what it holds, and what the cells among that hold."""
        now = len(self._growth)
        bits, moment = self._closures.get(start, (0, -1))
        if moment != now:
            bits, opened = 1 << start, 0
            while pending := bits & self._filled_bits & ~opened:
                position = pending.bit_length() - 1
                if position in self._closures:  # It still holds; only cells that have grown since may add to it.
                    known, moment = self._closures[position]
                    bits, opened = bits | known, opened | known & ~self._grown_after(moment)
                bits |= self._content_of(self._cells[self.ledger[position]])  # type: ignore[index]
                opened |= 1 << position
            self._closures[start] = (bits, now)
        return bits

    def _grown_after(self, moment: int) -> int:
        if moment not in self._grown_since:
            self._grown_since[moment] = bits_at(set(self._growth[moment:]))
        return self._grown_since[moment]

    def _content_of(self, cell: _Cell) -> int:
        while cell.unfolded:
            cell.bits |= self._bits(cell.unfolded[-1])
            cell.unfolded.pop()  # Only now, so that a fault loses nothing.
        return cell.bits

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
        if position is not None:
            return 1 << position
        if isinstance(leaf, Node) and leaf.where.startswith(_BOTH):  # Side by side, two shifts find all joints at once.
            self._joint_bits |= 1 << len(self.ledger)
            for number in (0, _FIRST_HALF, _SECOND_HALF):
                self._enter(leaf._replace(number=number))
        else:
            self._enter(leaf)
        return 1 << self._position[leaf]

    def _enter(self, leaf: Vertex) -> None:
        bit = 1 << len(self.ledger)
        self._position[leaf] = len(self.ledger)
        self.ledger.append(leaf)
        if leaf.kind == CELL:
            self._cell_bits |= bit
            self._filled_bits |= bit if leaf in self._cells else 0
        elif leaf.kind is Kind.UNSEEN:
            self._unseen_bits |= bit
        elif isinstance(leaf, Fact) and leaf.kind in _OF_CODE:
            self._code_bits[leaf.name] = self._code_bits.get(leaf.name, 0) | bit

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
                reached = self._distinct.setdefault(reached, reached)
                while lowest[node] == order[node] and node not in done:
                    done[unassigned.pop()] = reached
                if path:
                    parent = path[-1][0]
                    lowest[parent] = min(lowest[parent], lowest[node])
                    bits[parent] |= reached


def _is_of_one_test(node: Node) -> bool:
    return node.kind in _OF_ONE_TEST and is_test_name(node.name)
