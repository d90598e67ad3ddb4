"""Recognises code that adds to a built-in table, and does the same whatever the table holds."""

import ast
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property

from .syntax import Chain, chain_of, flatten, import_bindings, nodes_in, text_of

_ADDING = frozenset({"add", "append", "clear", "discard", "extend", "setdefault", "update"})
_DICTS = ("dict", "defaultdict", "OrderedDict", "collections.defaultdict", "collections.OrderedDict")


class Tables:
    """The dicts, lists and sets that a module or one of its classes binds once."""

    def __init__(self, tree: ast.AST) -> None:
        self._tree = tree

    def is_only_added_to(self, name: str, code: Sequence[ast.AST]) -> bool:
        additions = sum(self._is_an_addition(node, name) for root in code for node in nodes_in(root))
        return additions == mentions(name, *code)

    def _is_an_addition(self, node: ast.AST, name: str) -> bool:
        """Whether this statement shows one mention of the name to be harmless."""
        match node:
            case ast.Assign(targets=[ast.Subscript(value=table)]):
                return self.is_a_dict(table, name)
            case ast.Expr(value=ast.Call(func=ast.Attribute(value=table, attr=method))) if method in _ADDING:
                return self._is_a_table(table, name)
            case ast.If(test=ast.Compare(left=key, ops=[ast.NotIn()], comparators=[table]), body=[store], orelse=[]):
                return self._is_a_table(table, name) and _adds_just(store, table, key)
        return False

    def is_a_dict(self, node: ast.expr, name: str) -> bool:
        return self._is_a_table(node, name) and _kind_of(self._values[chain_of(node)]) == "dict"

    def _is_a_table(self, node: ast.expr, name: str) -> bool:
        return chain_of(node) in self._values and chain_of(node)[0] == name

    @cached_property
    def _values(self) -> dict[Chain, ast.expr]:
        bound = Counter(name for node in nodes_in(self._tree) for name in _bound_by(node))
        return {chain: value for chain, value in _tables_in(self._tree) if all(bound[each] == 1 for each in chain)}


def mentions(name: str, *code: ast.AST) -> int:
    return sum(type(node) is ast.Name and node.id == name for root in code for node in nodes_in(root))


def is_same(one: ast.AST, other: ast.AST | None) -> bool:
    return other is not None and flatten(one, [], True) == flatten(other, [], True)


def _kind_of(value: ast.expr) -> str:
    """Of the table that the expression makes: dict, list or set. Empty for anything else."""
    if isinstance(value, ast.Call):
        maker = ".".join(chain_of(value.func))
        return "dict" if maker in _DICTS else maker if maker in ("list", "set") else ""
    return type(value).__name__.lower() if isinstance(value, ast.Dict | ast.List | ast.Set) else ""


def _adds_just(statement: ast.stmt, table: ast.expr, key: ast.expr) -> bool:
    """The check has evaluated the key, so nothing is left that could fail or show."""
    match statement:
        case ast.Assign(targets=[ast.Subscript(value=target, slice=added)], value=ast.Name() | ast.Constant()):
            pass
        case ast.Expr(value=ast.Call(func=ast.Attribute(value=target, attr="add" | "append"), args=[added])):
            pass
        case _:
            return False
    return is_same(target, table) and is_same(added, key)


def _tables_in(block: ast.AST, *owner: str) -> Iterator[tuple[Chain, ast.expr]]:
    """A base or a decorator may replace what a class's body binds."""
    for statement in getattr(block, "body", ()):
        match statement:
            case ast.ClassDef(name=name, decorator_list=[], bases=[], keywords=[]):
                yield from _tables_in(statement, *owner, name)
            case ast.Assign(targets=[target], value=value) | ast.AnnAssign(target=target, value=value):
                yield from _tables_among(target, value, owner)


def _tables_among(target: ast.expr, value: ast.expr | None, owner: Chain) -> Iterator[tuple[Chain, ast.expr]]:
    match target, value:
        case ast.Tuple(elts=targets), ast.Tuple(elts=values):
            for each in zip(targets, values, strict=False):
                yield from _tables_among(*each, owner)
        case ast.Name(id=name), ast.expr() as table if _kind_of(table):
            yield (*owner, name), table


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
