"""Tells whether a test module would give the same items if they were made after all other files were imported.

Only then may a run import it and make none, since a forecast that turns out wrong has them made late.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from sys import getrefcount
from typing import Any

import pytest

from ..inputs.roles import PROJECT
from ..record import objects
from ..record.objects import address


def can_wait(items: Iterable[pytest.Item]) -> bool:
    """For the items of one file. Nothing that pytest reads to make them may be within another file's reach."""
    marks, namespace = dict[int, pytest.Mark](), {}
    for item in {(each.parent, getattr(each, "originalname", "")): each for each in items}.values():
        if not (isinstance(item, pytest.Function) and _is_defined_in_its_module(item)):
            return False
        marks |= {address(mark.args or mark): mark for mark in item.iter_markers("parametrize")}
        namespace = vars(item.module)
    if not all(type(_given(mark)[1]) in (list, tuple, range) for mark in marks.values()):
        return False
    return not marks or _are_private(list(_lists_in(marks.values())), namespace)


def _is_defined_in_its_module(item: pytest.Function) -> bool:
    classes = (node.obj for node in item.listchain() if isinstance(node, pytest.Class))
    ours = [base for each in classes for base in objects.classes_of(each) if objects.role_of_class(base) == PROJECT]
    function = objects.attribute(item.cls or item.module, item.originalname)
    function = function.__func__ if isinstance(function, staticmethod | classmethod) else function
    return all(objects.home_of(each) == item.module.__name__ for each in (function, *ours))


def _given(mark: pytest.Mark) -> tuple[Any, Any]:
    """The names and the cases."""
    arguments = dict(zip(("argnames", "argvalues"), mark.args, strict=False)) | dict(mark.kwargs)
    return arguments.get("argnames"), arguments.get("argvalues")


def _lists_in(marks: Iterable[pytest.Mark]) -> Iterator[list[object]]:
    """Once for each place that holds them. A case counts where pytest takes it apart."""
    tables = {}
    for names, cases in map(_given, marks):
        yield from [cases] if type(cases) is list else ()
        if type(names) is not str or "," in names:
            tables[address(cases)] = cases
    yield from (case for cases in tables.values() for case in cases if type(case) is list)


def _are_private(lists: list[list[object]], namespace: dict[str, object]) -> bool:
    """Whether only those places and the module's globals refer to them."""
    only_place: tuple[list[object]] = ([],)  # Its list shows what the counting itself adds.
    lists += only_place
    places, named = Counter(map(address, lists)), Counter(map(address, namespace.values()))
    *others, baseline = (getrefcount(each) - 2 * places[address(each)] - named[address(each)] for each in lists)
    return all(each <= baseline for each in others)
