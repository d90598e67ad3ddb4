import collections
import datetime
import decimal
import tempfile
from pathlib import Path

import pytest

from pytest_stillgreen.inputs.places import Places
from pytest_stillgreen.inputs.values import Fingerprint


class Box:
    def __init__(self, size):
        self.size = size

    def __repr__(self):
        raise AssertionError("a fingerprint must not run the project's code")


def fingerprint(value, root="/project"):
    taken = Fingerprint(Places(root))
    return taken.digest(value), taken.exact


def test_plain_values_are_exact_and_distinct():
    values = [None, 0, 0.0, False, "0", b"0", [0], (0,), {0}, {0: 0}, 10**5000, decimal.Decimal(0), Path("0"), int]
    values += [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), {"a": 1, "b": 2}, {"b": 2, "a": 1}]
    digests, exact = zip(*map(fingerprint, values), strict=True)
    assert len(set(digests)) == len(values)
    assert all(exact)


@pytest.mark.parametrize("make", [Box, lambda n: [Box(n)], lambda n: collections.OrderedDict(a=n)])
def test_objects_are_told_apart_but_not_exactly(make):
    one, same, other = (fingerprint(make(n)) for n in (1, 1, 2))
    assert one == same != other
    assert not one[1]


def test_file_counts_by_its_name_and_not_by_its_descriptor(tmp_path):
    with tempfile.TemporaryFile("w") as one, tempfile.TemporaryFile("w") as other:
        assert fingerprint(one) == fingerprint(other)
    with open(tmp_path / "a", "w") as one, open(tmp_path / "b", "w") as other:
        assert fingerprint(one) != fingerprint(other)


def test_value_that_holds_itself():
    loop = []
    loop.append(loop)
    assert not fingerprint(loop)[1]


def test_paths_move_with_the_project():
    assert fingerprint([Path("/a/x"), "--in=/a/y"], "/a") == fingerprint([Path("/b/x"), "--in=/b/y"], "/b")
    assert fingerprint("/ab/x", "/a") != fingerprint("/bb/x", "/b")
