"""Makes few items of a parametrised function that `-m "not ..."` is sure to drop.

One case of each shape stays, so pytest still finds every mistake in the parameters, and then drops those cases itself.
"""

import ast
from collections.abc import Callable, Generator, Iterator
from typing import Any

import pytest

from ...source.syntax import parse
from ..running.observation import Observation
from .hooks import installed_hooks, project_hooks

_SCALARS = frozenset({type(None), bool, int, float, str, bytes})
_MAKE_ITEMS = ("pytest_pycollect_makeitem", "pytest_generate_tests", "pytest_make_parametrize_id")
_MAY_BRING_THEM_BACK = ("pytest_make_parametrize_id", "pytest_itemcollected", "pytest_collection_modifyitems")
_KEEP_THE_MARKS = ("_pytest", "pytest_stillgreen", "xdist")


class Thinning:
    def __init__(self, config: pytest.Config, observation: Observation, hooks_see_items: Callable[[], bool]) -> None:
        self._config, self._observation, self._hooks_see_items = config, observation, hooks_see_items
        self._expression: str = config.option.markexpr
        self._excluded = set(excluded_marks(self._expression))
        self._thinned: set[tuple[Any, str]] = set()

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_generate_tests(self, metafunc: pytest.Metafunc) -> Generator[None, object, object]:
        definition = metafunc.definition
        if any(mark.name in self._excluded for mark in definition.iter_markers()):
            has_own_hook = any(hasattr(each, "pytest_generate_tests") for each in (metafunc.module, metafunc.cls))
            if not has_own_hook and self._observation.safely(self._is_safe):
                definition.own_markers[:] = map(_thinned, definition.own_markers)  # The items get theirs afresh.
                self._thinned.add((definition.parent, definition.name))
        return (yield)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> Generator[None, object, object]:
        """A later conftest.py may have brought a hook that needs them all."""
        if self._thinned and not self._observation.safely(self._is_safe):
            self._excluded = set()
            items[:] = list(self._restored(items))
        return (yield)

    def _is_safe(self) -> bool:
        config = self._config
        return (
            config.option.markexpr == self._expression
            and not any("::" in each for each in config.args)
            and not _forbids_equal_ids(config)
            and not any(project_hooks(config, name) for name in _MAKE_ITEMS)
            and all(each in _KEEP_THE_MARKS for name in _MAY_BRING_THEM_BACK for each in installed_hooks(config, name))
            and not self._hooks_see_items()
        )

    def _restored(self, items: list[pytest.Item]) -> Iterator[pytest.Item]:
        waiting = set(self._thinned)
        for item in items:
            parent, name = key = (item.parent, getattr(item, "originalname", ""))
            if key not in self._thinned:
                yield item
            elif key in waiting and isinstance(parent, pytest.Module | pytest.Class):
                waiting.remove(key)
                made = parent.ihook.pytest_pycollect_makeitem(
                    collector=parent, name=name, obj=getattr(parent.obj, name)
                )
                yield from (each for one in made for each in item.session.genitems(one))


def excluded_marks(expression: str) -> Iterator[str]:
    """An item with one of these is dropped, whatever other marks it has."""
    tree = parse(expression.strip())
    pending = [each.value for each in tree.body if isinstance(each, ast.Expr)] if tree else []
    for node in pending:
        match node:
            case ast.BoolOp(op=ast.And(), values=parts):
                pending += parts
            case ast.UnaryOp(op=ast.Not(), operand=ast.BoolOp(op=ast.Or(), values=parts)):
                yield from (each.id for each in parts if isinstance(each, ast.Name))
            case ast.UnaryOp(op=ast.Not(), operand=ast.Name(id=name)):
                yield name


def _forbids_equal_ids(config: pytest.Config) -> bool:
    names = ("strict", "strict_parametrization_ids")
    return any(name in config._parser._inidict and config.getini(name) for name in names)


def _thinned(mark: pytest.Mark) -> pytest.Mark:
    """Ids, scopes and indirect values can fail or matter for one case alone."""
    if (
        mark.name != "parametrize"
        or mark.kwargs
        or len(mark.args) != 2
        or type(mark.args[1]) not in (list, tuple, range)
    ):
        return mark
    shapes: dict[object, object] = {}
    for value in mark.args[1]:
        shapes.setdefault(_shape(value), value)
    return pytest.mark.parametrize(mark.args[0], list(shapes.values())).mark


def _shape(value: Any) -> object:
    """Cases of one shape are all right or all wrong. Anything but plain data is a shape of its own."""
    if _is_scalar(value):
        return len(value) if type(value) in (str, bytes) else None
    return len(value) if type(value) in (list, tuple) and all(map(_is_scalar, value)) else object()


def _is_scalar(value: Any) -> bool:
    return type(type(value)) is type and type(value) in _SCALARS and (type(value) is not int or value.bit_length() < 64)
