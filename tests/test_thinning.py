"""A mark counts as excluded only if pytest drops every item that has it."""

from itertools import combinations

import pytest

from pytest_stillgreen.session.collecting.thinning import excluded_marks

MARKS = ("slow", "db", "net")


@pytest.mark.parametrize(
    ("expression", "excluded"),
    [
        ("not slow", {"slow"}),
        ("  not slow and db and not net", {"slow", "net"}),
        ("not (slow or db)", {"slow", "db"}),
        ("not (slow or not db)", {"slow"}),
        ("not slow or db", set()),
        ("not (slow and db)", set()),
        ("not not slow", set()),
        ("slow", set()),
    ],
)
def test_excluded_marks_drop_an_item_beside_any_others(expression, excluded):
    assert set(excluded_marks(expression)) == excluded
    for marks in (set(each) for size in range(len(MARKS) + 1) for each in combinations(MARKS, size)):
        if marks & excluded:
            assert not eval(expression.strip(), {name: name in marks for name in MARKS})


@pytest.mark.parametrize("expression", ["", "not", "not slow(days=2)", "not very-slow", "not a.b"])
def test_other_syntax_excludes_nothing(expression):
    assert not list(excluded_marks(expression))
