"""Tells code that adds to a table, whatever it holds, from code that fails when an entry is missing."""

import ast
from collections.abc import Iterable

from .syntax import chain_of, children, flatten

_ADDING = frozenset({
    "add", "append", "appendleft", "clear", "discard", "extend", "insert", "setdefault", "update", "__setitem__",
})  # fmt: skip


def filled_table(roots: Iterable[ast.AST], name: str) -> str:
    """`name`, or the chain of its attributes that leads to the table. Empty if the table's entries can matter."""
    code = _Code(roots)
    mentions = [code.table_at(each) for each in code.nodes if type(each) is ast.Name and each.id == name]
    tables = set(map(chain_of, mentions))
    return ".".join(tables.pop()) if len(tables) == 1 and all(map(code.cannot_fail, mentions)) else ""


def tables_of(node: ast.ClassDef) -> set[str]:
    """Those that the class has from the start. Any other attribute may be missing."""
    targets: list[ast.expr] = []
    for member in node.body:
        if isinstance(member, ast.Assign | ast.AnnAssign) and member.value:
            targets += member.targets if isinstance(member, ast.Assign) else [member.target]
    return {f"{node.name}.{each.id}" for each in targets if isinstance(each, ast.Name)}


class _Code:
    def __init__(self, roots: Iterable[ast.AST]) -> None:
        self.nodes = list(roots)
        self._parents: dict[ast.AST | None, ast.AST] = {}
        self._checked: list[tuple[list[object], ...]] = []
        for node in self.nodes:
            self.nodes += (below := children(node))
            self._parents.update(dict.fromkeys(below, node))
            match node:
                case ast.Compare(left=key, ops=[ast.In() | ast.NotIn()], comparators=[table]):
                    self._checked.append(_entry(table, key))

    def table_at(self, node: ast.AST) -> ast.AST:
        """The whole chain of attributes, less a method that is called or an attribute that is set."""
        while type(above := self._parents.get(node)) is ast.Attribute and type(above.ctx) is ast.Load:
            if getattr(self._parents.get(above), "func", None) is above:
                break
            node = above
        return node

    def cannot_fail(self, table: ast.AST) -> bool:
        above = self._parents.get(table)
        outer = self._parents.get(above)
        match above:
            case ast.Subscript(value=value, slice=key, ctx=context) if value is table:
                is_position = type(key) is ast.UnaryOp or type(getattr(key, "value", None)) is int
                is_there = _entry(table, key) in self._checked
                if type(context) is ast.Load:
                    return is_there and self.cannot_fail(above)
                return is_there or (_is_assigned(above, outer) and not is_position)
            case ast.Attribute(attr=method) if type(outer) is ast.Call and outer.func is above:
                return method in _ADDING and self.cannot_fail(outer)
            case ast.Attribute():
                return _is_assigned(above, outer)
            case ast.Compare(ops=[ast.In() | ast.NotIn() | ast.Is() | ast.IsNot()]) | ast.Call(func=ast.Name(id="len")):
                return True
            case ast.Assign() | ast.AnnAssign() | ast.AugAssign():
                return above.value is not table
        return isinstance(above, ast.Expr | ast.For | ast.comprehension | ast.If | ast.UnaryOp)


def _entry(table: ast.AST, key: ast.AST) -> tuple[list[object], ...]:
    return flatten(table, [], True), flatten(key, [], True)


def _is_assigned(target: ast.Subscript | ast.Attribute, statement: ast.AST | None) -> bool:
    return type(target.ctx) is ast.Store and type(statement) is not ast.AugAssign
