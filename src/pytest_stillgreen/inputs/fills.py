"""Recognises code that adds to a built-in table, and does the same whatever the table holds."""

import ast
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property

from .syntax import Chain, chain_of, flatten, import_bindings, text_of

_ADDING = frozenset({"add", "append", "clear", "discard", "extend", "setdefault", "update"})
_DICTS = ("dict", "defaultdict", "OrderedDict", "collections.defaultdict", "collections.OrderedDict")


class Tables:
    """The dicts, lists and sets that a module or one of its classes binds once."""

    def __init__(self, tree: ast.AST) -> None:
        self._tree = tree

    def is_only_added_to(self, name: str, code: Iterable[ast.AST]) -> bool:
        nodes = [node for root in code for node in ast.walk(root)]
        additions = sum(self._additions(node, name) for node in nodes)
        return additions == sum(type(node) is ast.Name and node.id == name for node in nodes)

    def _additions(self, node: ast.AST, name: str) -> int:
        """How many mentions of the name this statement shows to be harmless."""
        match node:
            case ast.Assign(targets=[ast.Subscript(value=table)]):
                return self._is_dict.get(chain_of(table), False) and chain_of(table)[0] == name
            case ast.Expr(value=ast.Call(func=ast.Attribute(value=table, attr=method))) if method in _ADDING:
                return chain_of(table) in self._is_dict and chain_of(table)[0] == name
            case ast.If(test=ast.Compare(left=key, ops=[ast.NotIn()], comparators=[table]), body=[store], orelse=[]):
                is_ours = chain_of(table) in self._is_dict and chain_of(table)[0] == name
                return is_ours and _adds_just(store, table, key)
        return 0

    @cached_property
    def _is_dict(self) -> dict[Chain, bool]:
        bound = Counter(name for node in ast.walk(self._tree) for name in _bound_by(node))
        return {chain: is_dict for chain, is_dict in _tables_in(self._tree) if all(bound[each] == 1 for each in chain)}


def _adds_just(statement: ast.stmt, table: ast.expr, key: ast.expr) -> bool:
    """The check has evaluated the key, so nothing is left that could fail or show."""
    match statement:
        case ast.Assign(targets=[ast.Subscript(value=target, slice=added)], value=ast.Name() | ast.Constant()):
            pass
        case ast.Expr(value=ast.Call(func=ast.Attribute(value=target, attr="add" | "append"), args=[added])):
            pass
        case _:
            return False
    return chain_of(target) == chain_of(table) and flatten(added, [], True) == flatten(key, [], True)


def _tables_in(block: ast.AST, *owner: str) -> Iterator[tuple[Chain, bool]]:
    """A base or a decorator may replace what a class's body binds."""
    for statement in getattr(block, "body", ()):
        match statement:
            case ast.ClassDef(name=name, decorator_list=[], bases=[], keywords=[]):
                yield from _tables_in(statement, *owner, name)
            case ast.Assign(targets=[target], value=value) | ast.AnnAssign(target=target, value=value):
                yield from _tables_among(target, value, owner)


def _tables_among(target: ast.expr, value: ast.expr | None, owner: Chain) -> Iterator[tuple[Chain, bool]]:
    match target, value:
        case ast.Tuple(elts=targets), ast.Tuple(elts=values):
            for each in zip(targets, values, strict=False):
                yield from _tables_among(*each, owner)
        case ast.Name(id=name), ast.Dict() | ast.List() | ast.Set():
            yield (*owner, name), isinstance(value, ast.Dict)
        case ast.Name(id=name), ast.Call(func=maker) if (kind := ".".join(chain_of(maker))) in (*_DICTS, "list", "set"):
            yield (*owner, name), kind in _DICTS


def _bound_by(node: ast.AST) -> list[str]:
    match node:
        case ast.Name(id=name, ctx=ast.Store() | ast.Del()) | ast.Attribute(attr=name, ctx=ast.Store() | ast.Del()):
            return [name]
        case ast.ClassDef(name=name) | ast.FunctionDef(name=name) | ast.arg(arg=name):
            return [name]
        case ast.Call(func=ast.Name(id="setattr"), args=[_, attribute, _]):
            return [text_of(attribute)]
        case ast.Import() | ast.ImportFrom():
            return [name for name, *_ in import_bindings(node)]
    return []
