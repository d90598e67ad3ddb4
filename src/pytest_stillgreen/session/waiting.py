"""Tells whether a test module would give the same items if they were made after all other files were imported.

Only then may a run import it and make none, since a forecast that turns out wrong has them made late.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from sys import getrefcount
from typing import Any

import pytest

from ..inputs.roles import PROJECT
from ..record import objects
from ..record.objects import address


def can_wait(made: Sequence[object]) -> bool:
    """For the classes and items of one file, selected or not. No other file may get at what they are made from."""
    if not all(isinstance(each, pytest.Class | pytest.Function) for each in made):
        return False
    classes = [each for each in made if isinstance(each, pytest.Class)]
    functions = {(each.parent, each.originalname): each for each in made if isinstance(each, pytest.Function)}.values()
    if not (all(map(_has_only_own_bases, classes)) and all(map(_is_defined_in_its_module, functions))):
        return False
    marks = {address(mark.args or mark): mark for each in functions for mark in each.iter_markers("parametrize")}
    if not all(type(_given(mark)[1]) in (list, tuple, range) for mark in marks.values()):
        return False
    return not marks or _are_private(list(_lists_in(marks.values())), vars(next(iter(functions)).module))


def _has_only_own_bases(node: pytest.Class) -> bool:
    """Apart from those of libraries."""
    ours = (each for each in objects.classes_of(node.obj) if objects.role_of_class(each) == PROJECT)
    return all(objects.home_of(each) == node.module.__name__ for each in ours)


def _is_defined_in_its_module(item: pytest.Function) -> bool:
    function = objects.attribute(item.cls or item.module, item.originalname)
    function = function.__func__ if isinstance(function, staticmethod | classmethod) else function
    return bool(objects.home_of(function) == item.module.__name__)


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
