"""Keys are stored and shared, so a quicker way to work them out must give the same ones."""

import random

from pytest_stillgreen.decide.keys import LedgerKeys, is_input
from pytest_stillgreen.inputs.model import PARTS, Fact, Kind, bits_at, digest_of


def plain_key(facts):
    rows = {(str(each.kind), *each[1:], each.kind.part) for each in facts if is_input(each)}
    return tuple(digest_of(sorted(row for row in rows if row[-1] == part)) for part in PARTS)


def test_key_is_the_digest_of_the_sorted_inputs():
    dice = random.Random(1)
    names = ["a", "a b", "it's", 'say "x"', "\udcff", "é\n"]
    facts = [Fact(kind, name, "", "0") for kind in Kind for name in names]
    for _ in range(50):
        ledger = dict(zip(dice.sample(range(500), 100), dice.sample(facts, 100), strict=True))
        places, own = dice.sample(list(ledger), dice.randrange(100)), dice.sample(facts, dice.randrange(30))
        assert LedgerKeys(ledger).of(bits_at(places), own) == plain_key([*own, *map(ledger.get, places)])
