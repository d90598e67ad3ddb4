"""Which functions file a value without relying on earlier entries."""

import textwrap

import pytest

from pytest_stillgreen.inputs.sources import Source

TABLES = """
from collections import defaultdict
T, LISTS, SETS, MADE, ROWS = {}, defaultdict(list), defaultdict(set), defaultdict(make), []
"""


def uses_of(body):
    text = f"{TABLES}def register(key, value, other):\n{textwrap.indent(body, '    ')}\n"
    return Source("lib.py", "lib.py", text.encode()).outline.bodies["register"].uses


@pytest.mark.parametrize(
    "body",
    [
        "T.setdefault(key, []).append(value.name)",
        "LISTS[key].append(value)",
        "SETS[key].add(value)\nreturn None",
        "for each in key:\n    LISTS[each].extend(value)",
        "if key not in T:\n    T[key] = []\nT[key].append(value.name)",
        "if key in T:\n    T[key].append(value)\nelse:\n    T[key] = [value]",
        "if key not in T:\n    T.setdefault(key, []).append(value)\nelse:\n    T[key] = [value]",
        "if key in T and value not in T[key]:\n    T[key].append(value)\nelif key not in T:\n    T[key] = [value]",
        "name = value.name\nif key in T and not any(each.name == name for each in T[key]):\n    T[key].append(value)",
    ],
)
def test_it_needs_no_entry(body):
    assert uses_of(body).only_files_in


@pytest.mark.parametrize(
    "body",
    [
        "T[key].append(value)",
        "T.setdefault(key, set()).add(value)",
        "LISTS[key].append(value)\nLISTS[other] = value",
        "if key in T:\n    T[key].append(value)\nelse:\n    T[key] = value",
        "if key in T and not any(each.name == other for each in T[key]):\n    T[key].append(value)",
        "if key in T and value not in T[key] and value.is_valid:\n    T[key].append(value)",
        "MADE[key].append(value)",
        "SETS[key].append(value)",
        "ROWS[key].append(value)",
        "LISTS[key].remove(value)",
        "LISTS[key].append(LISTS[other][0])",
        "T.setdefault(key, ()).append(value)",
        "if key not in T:\n    T[key] = [value.name]",
        "if key not in T:\n    T[key] = [make(value)]",
        "if key not in T:\n    T[other] = [value]",
        "if key not in T:\n    T[key].append(value)",
        "if key not in T and value.name:\n    T[key] = [value]",
        "if key in T or value.name:\n    T[key] = [value]",
        "if key in T:\n    T[other].append(value)",
        "if key in T:\n    return\nT[key] = value.name",
        "if key in T:\n    raise KeyError(key)\nT[key] = value",
        "if key in T and T[key][1]:\n    T[key].append(value)",
        "if key in T and value in T[other]:\n    T[key].append(value)",
        "if key in T and (old := other):\n    T[key].append(value)\nT[key] = old",
        "if key in T and other:\n    T[key] = [value]\nelse:\n    T[key].append(value)",
        "if key not in T:\n    T[key] = []\nT[other].append(value)",
        "if other:\n    if key not in T:\n        T[key] = []\nelse:\n    T[key].append(value)",
        "if key not in T:\n    T[key] = []\nkey = other\nT[key].append(value)",
        "LISTS[key].append(value)\nreturn LISTS[key]",
    ],
)
def test_it_may_rely_on_an_entry(body):
    uses = uses_of(body)
    assert not uses.only_fills
    assert not uses.only_files_in
