"""Recognises the usual `pytest_collection_modifyitems`, which marks each item with no regard to the others.

Such a hook does the same to a file's items whichever other files are collected. Whatever is not plainly so is not.
"""

import ast
from collections.abc import Iterable
from functools import lru_cache

from ...source.syntax import chain_of, first_line, last_name, parse

_ITEMS = "items"
_OF_ONE_ITEM = frozenset({
    "add_marker", "get_closest_marker", "iter_markers", "own_markers", "keywords", "fixturenames", "name", "nodeid",
    "originalname", "path", "fspath", "location",
})  # fmt: skip
_PLAIN_METHODS = frozenset({
    "add_marker", "get_closest_marker", "iter_markers", "getoption", "getini", "startswith", "endswith", "split",
    "lower", "format", "relative_to", "is_relative_to", "as_posix",
})  # fmt: skip
_PLAIN_FUNCTIONS = frozenset({"all", "any", "bool", "frozenset", "isinstance", "len", "list", "set", "str", "tuple"})
_PLAIN_LOOKUPS = (("kwargs", "get"), ("keywords", "get"), ("environ", "get"), ("os", "getenv"))
_GIVE_A_WHOLE = _PLAIN_FUNCTIONS | {"getoption", "getini", "getenv", "sorted", "split", "splitlines", "Path"}
_WHOLE = ast.Constant | ast.Compare | ast.UnaryOp | ast.List | ast.Set | ast.Tuple | ast.ListComp | ast.SetComp
_SHOW_THE_ITEMS = frozenset({"session", "locals", "vars", "eval", "exec"})


@lru_cache(16)
def marks_each_alone(text: bytes, line: int) -> bool:
    """For the function that starts on this line."""
    functions = (each for each in ast.walk(parse(text) or ast.Pass()) if isinstance(each, ast.FunctionDef))
    hook = next((each for each in functions if first_line(each) == line), None)
    if hook is None:
        return False
    parameters = {each.arg for each in ast.walk(hook.args) if isinstance(each, ast.arg)}
    if not parameters <= {"config", _ITEMS}:
        return False
    loops = [
        each for each in _outside_loops(hook.body) if isinstance(each, ast.For) and chain_of(each.iter) == (_ITEMS,)
    ]
    inside = {node for loop in loops for node in ast.walk(loop)}
    outside = [node for node in ast.walk(hook) if node not in inside]
    names = {node.id for node in outside if isinstance(node, ast.Name)}
    of_loops = _bound_in(loops)
    if not names.isdisjoint({_ITEMS, *_SHOW_THE_ITEMS, *of_loops}):
        return False
    is_plain = not any(isinstance(node, ast.Yield | ast.YieldFrom | ast.Global | ast.Nonlocal) for node in outside)
    variables = of_loops | _may_be_iterators(outside)
    return is_plain and all(_Loop(each, variables).is_plain() for each in loops)


class _Loop:
    def __init__(self, loop: ast.For, variables: set[str]) -> None:
        self._loop = loop
        self._variables = variables  # These must be bound anew for each item before they are read.
        self._item = loop.target.id if isinstance(loop.target, ast.Name) else ""

    def is_plain(self) -> bool:
        body = ast.Module(self._loop.body, [])
        asked = {each.value for each in ast.walk(body) if isinstance(each, ast.Attribute) and each.attr in _OF_ONE_ITEM}
        bare = {each.id for each in ast.walk(body) if isinstance(each, ast.Name) and each not in asked}
        names = {each.id for each in ast.walk(body) if isinstance(each, ast.Name)}
        if not self._item or self._item in bare or self._loop.orelse or names & {_ITEMS, *_SHOW_THE_ITEMS}:
            return False
        return self._is_plain_block(self._loop.body, {self._item})

    def _is_plain_block(self, block: list[ast.stmt], bound: set[str]) -> bool:
        for statement in block:
            match statement:
                case ast.Expr(value=value) if self._only_reads(value, bound):
                    pass
                case ast.Assign(targets=[ast.Name(id=name)], value=value) if self._only_reads(value, bound):
                    bound = bound | {name}
                case ast.If(test=test, body=body, orelse=other) if self._only_reads(test, bound):
                    if not (self._is_plain_block(body, bound) and self._is_plain_block(other, bound)):
                        return False
                case ast.For(target=ast.Name(id=name), iter=each, body=body, orelse=[]) if self._only_reads(
                    each, bound
                ):
                    if not self._is_plain_block(body, bound | {name}):
                        return False
                case ast.Continue() | ast.Pass():
                    pass
                case _:
                    return False
        return True

    def _only_reads(self, node: ast.AST, bound: set[str]) -> bool:
        match node:
            case ast.Name(id=name):
                return name in bound or name not in self._variables
            case ast.NamedExpr() | ast.Lambda() | ast.Yield() | ast.YieldFrom():
                return False
            case ast.Call(func=callee) if not self._keeps_nothing(callee):
                return False
            case (
                ast.GeneratorExp(generators=[first])
                | ast.ListComp(generators=[first])
                | ast.SetComp(generators=[first])
            ):
                if not self._only_reads(first.iter, bound):
                    return False
                bound = bound | _bound_in([first.target])
        return all(self._only_reads(each, bound) for each in ast.iter_child_nodes(node))

    def _keeps_nothing(self, callee: ast.expr) -> bool:
        chain = chain_of(callee)
        if isinstance(callee, ast.Attribute) and callee.attr == "add_marker":
            return chain == (self._item, callee.attr)
        if isinstance(callee, ast.Attribute):
            return callee.attr in _PLAIN_METHODS or chain[:2] == ("pytest", "mark") or chain[-2:] in _PLAIN_LOOKUPS
        return isinstance(callee, ast.Name) and callee.id in _PLAIN_FUNCTIONS


def _may_be_iterators(nodes: list[ast.AST]) -> set[str]:
    """The variables that one item could use up for the next."""
    plain = {each.targets[0] for each in nodes if isinstance(each, ast.Assign) and _is_whole(each.value)}
    return _bound_in(each for each in nodes if isinstance(each, ast.Name) and each not in plain)


def _is_whole(value: ast.expr) -> bool:
    match value:
        case ast.Call(func=callee):
            return last_name(callee) in _GIVE_A_WHOLE or chain_of(callee)[:2] == ("pytest", "mark")
        case ast.BoolOp(values=values):
            return all(map(_is_whole, values))
    return isinstance(value, _WHOLE)


def _outside_loops(block: list[ast.stmt]) -> Iterable[ast.stmt]:
    for statement in block:
        yield statement
        if isinstance(statement, ast.If):
            yield from _outside_loops([*statement.body, *statement.orelse])


def _bound_in(roots: Iterable[ast.AST]) -> set[str]:
    nodes = (node for root in roots for node in ast.walk(root))
    return {node.id for node in nodes if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load)}
