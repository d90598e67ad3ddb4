from hypothesis import given, settings
from hypothesis import strategies as st

from pytest_stillgreen.inputs.model import Fact, Kind, bits_at, positions
from pytest_stillgreen.record.names.nodes import IMPORT, Node, cell
from pytest_stillgreen.record.names.reachability import Reachability

seeded = settings(derandomize=True, database=None, deadline=None)
NUMBERS = st.integers(0, 11)
EDGES = st.dictionaries(NUMBERS, st.sets(NUMBERS, max_size=3))


def node(number):
    return Node(IMPORT, name=str(number))


@seeded
@given(edges=EDGES, kept=EDGES, roots=st.lists(NUMBERS, min_size=1, max_size=4))
def test_closures_equal_a_plain_search(edges, kept, roots):
    def targets(source):
        return [Fact(Kind.FILE, source.name, "", ""), cell(source.name), *map(node, edges.get(int(source.name), ()))]

    reachability = Reachability(targets)
    for number, work in kept.items():
        reachability.keep(cell(str(number)), map(node, work))
    for root in roots:
        expected = [root]
        for number in expected:
            expected += {*edges.get(number, ()), *kept.get(number, ())} - set(expected)
        bits = reachability.inherit(reachability.reach([node(root)]).shared)
        assert sorted(int(fact.name) for fact in reachability.facts(bits)) == sorted(expected)


@seeded
@given(st.sets(st.integers(0, 999)))
def test_positions_and_bits_are_inverse(places):
    assert positions(bits_at(places)) == sorted(places)
