"""Recognises code that files a value in a dict, often in a list under its key, and needs no earlier entry for that.

An entry may decide where a ready value goes. It spares the code no work, so the code is no reader of a memo.
"""

import ast
from collections.abc import Iterable, Iterator
from itertools import pairwise

from .fills import Tables, is_same, kind_of, mentions
from .syntax import chain_of, children, nodes_in

_READY = (ast.Name, ast.Constant, ast.List, ast.Tuple)
_GATHERING = (("list", "append"), ("list", "extend"), ("set", "add"))


def needs_no_entry(name: str, code: Iterable[ast.AST], tables: Tables) -> bool:
    """For code that does nothing but store into the global of this name."""
    pending, prepared = list(code), set[ast.AST]()
    for node in pending:
        if type(node) is ast.Name and node.id == name:
            return False
        if node not in prepared and not _files_a_value(node, name, tables):
            prepared.update(_after_a_check(node, name, tables))
            pending += children(node)
    return True


def _files_a_value(node: ast.AST, name: str, tables: Tables) -> bool:
    if type(node) is ast.If:
        entry = _checked_by(node, name, tables)
        return entry is not None and _is_only_filled(entry, [node], is_there=False)
    match _addition(node, name):
        case ast.Call(func=ast.Attribute(value=table, attr="setdefault"), args=[_, default]), method:
            return tables.is_a_dict(table, name) and (kind_of(default), method) in _GATHERING
        case ast.Subscript(value=table), method:
            return tables.is_a_dict(table, name) and (tables.kind_of_defaults(table), method) in _GATHERING
    return tables.is_an_addition(node, name) and mentions(name, node) == 1


def _after_a_check(block: ast.AST, name: str, tables: Tables) -> Iterator[ast.stmt]:
    """The appends that follow `if key not in table: table[key] = []`."""
    for check, statement in pairwise(body if type(body := getattr(block, "body", None)) is list else ()):
        match check, _addition(statement, name):
            case ast.If(test=ast.Compare(ops=[ast.NotIn()]), body=[ast.Assign(value=ast.List())]), (entry, "append"):
                yield from [statement] if is_same(entry, _checked_by(check, name, tables)) else ()


def _addition(node: ast.AST, name: str) -> tuple[ast.expr, str] | None:
    """The receiver and the method, for a statement that calls one and mentions the table just once."""
    match node:
        case ast.Expr(value=ast.Call(func=ast.Attribute(value=receiver, attr=method))) if mentions(name, node) == 1:
            return receiver, method
    return None


def _checked_by(check: ast.If, name: str, tables: Tables) -> ast.Subscript | None:
    match check.test.values[0] if type(check.test) is ast.BoolOp else check.test:
        case ast.Compare(left=key, comparators=[table]) if tables.is_a_dict(table, name) and chain_of(key):
            return None if mentions(name, key) else ast.Subscript(table, key)
    return None


def _is_only_filled(entry: ast.Subscript, statements: Iterable[ast.stmt], *, is_there: bool) -> bool:
    return all(_only_fills(entry, each, is_there=is_there) for each in statements)


def _only_fills(entry: ast.Subscript, statement: ast.stmt, *, is_there: bool) -> bool:
    match statement:
        case ast.If(test=test, body=body, orelse=orelse):
            if _asks_for(entry, test, ast.NotIn):
                body, orelse = orelse, body
            elif not _finds(entry, test):
                return False
            return _is_only_filled(entry, body, is_there=True) and _is_only_filled(entry, orelse, is_there=is_there)
        case ast.Assign(targets=[target], value=value):
            return is_same(target, entry) and _is_ready(value, entry)
        case ast.Expr(value=ast.Call(func=ast.Attribute(value=receiver, attr="append"), args=[value])):
            with_a_default = ast.Call(ast.Attribute(entry.value, "setdefault"), [entry.slice, ast.List([])], [])
            is_a_list = is_same(receiver, with_a_default) or (is_there and is_same(receiver, entry))
            return is_a_list and _is_ready(value, entry)
    return False


def _asks_for(entry: ast.Subscript, test: ast.expr, operator: type[ast.cmpop]) -> bool:
    return is_same(test, ast.Compare(entry.slice, [operator()], [entry.value]))


def _finds(entry: ast.Subscript, test: ast.expr) -> bool:
    """The condition holds only if the entry is there. It may go on to search it."""
    first, *others = test.values if type(test) is ast.BoolOp and type(test.op) is ast.And else [test]
    nodes = [node for each in others for node in nodes_in(each)]
    searched = [each.iter for each in nodes if type(each) is ast.comprehension]
    searched += [each.comparators[-1] for each in nodes if type(each) is ast.Compare]
    only_searches = sum(is_same(each, entry) for each in searched) == mentions(chain_of(entry.value)[0], *others)
    return _asks_for(entry, first, ast.In) and only_searches and ast.NamedExpr not in map(type, nodes)


def _is_ready(value: ast.expr, entry: ast.Subscript) -> bool:
    return all(type(each) in _READY for each in nodes_in(value)) and not mentions(chain_of(entry.value)[0], value)
