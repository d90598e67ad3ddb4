"""Recognises code that files a value in a registry: a dict with a list for each key.

Such code works on an empty dict, leaves nothing but lists in it, and is spared no work by what it finds there. So one
such call cannot change how another ends.
"""

import ast
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from .fills import Tables, is_same, mentions
from .syntax import chain_of, children, nodes_in

_READY = (ast.Name, ast.Constant, ast.List, ast.Tuple)
_GATHERING = (("list", "append"), ("list", "extend"), ("set", "add"))


class Filing:
    """For code that does nothing but store into the global of this name."""

    def __init__(self, name: str, code: Sequence[ast.AST], tables: Tables) -> None:
        self._name, self._code, self._tables = name, code, tables

    def is_all_it_does(self) -> bool:
        pending, prepared = list(self._code), set[ast.AST]()
        for node in pending:
            if type(node) is ast.Name and node.id == self._name:
                return False
            if node not in prepared and not self._files_a_value(node):
                prepared.update(self._appends_after_a_check(node))
                pending += children(node)
        return True

    def _files_a_value(self, node: ast.AST) -> bool:
        if type(node) is ast.If:
            entry = self._checked_by(node)
            return entry is not None and self._all_go_to(entry, [node], is_there=False)
        match self._method_call(node):
            case ast.Call(
                func=ast.Attribute(value=table, attr="setdefault"), args=[_, ast.List()]
            ), "append" | "extend":
                return self._tables.is_a_dict(table, self._name)
            case ast.Subscript(value=table), method if self._tables.is_a_dict(table, self._name):
                return (self._tables.kind_of_defaults(table), method) in _GATHERING
        return False

    def _appends_after_a_check(self, block: ast.AST) -> Iterator[ast.stmt]:
        """As after `if key not in table: table[key] = []`."""
        for check, statement in pairwise(body if type(body := getattr(block, "body", None)) is list else ()):
            match check, self._method_call(statement):
                case ast.If(test=ast.Compare(ops=[ast.NotIn()]), body=[ast.Assign()]), (entry, "append"):
                    yield from [statement] if is_same(entry, self._checked_by(check)) else ()

    def _method_call(self, node: ast.AST) -> tuple[ast.expr, str] | None:
        """The receiver and the method, for a statement that mentions the table just once."""
        match node:
            case ast.Expr(value=ast.Call(func=ast.Attribute(value=receiver, attr=method))):
                return (receiver, method) if mentions(self._name, node) == 1 else None
        return None

    def _checked_by(self, check: ast.If) -> ast.Subscript | None:
        match check.test.values[0] if type(check.test) is ast.BoolOp else check.test:
            case ast.Compare(left=key, comparators=[table]) if self._tables.is_a_dict(table, self._name):
                return ast.Subscript(table, key) if chain_of(key) and not mentions(self._name, key) else None
        return None

    def _all_go_to(self, entry: ast.Subscript, statements: Iterable[ast.stmt], *, is_there: bool) -> bool:
        return all(self._goes_to(entry, each, is_there=is_there) for each in statements)

    def _goes_to(self, entry: ast.Subscript, statement: ast.stmt, *, is_there: bool) -> bool:
        """Whether the statement just puts ready values into the entry, however its conditions turn out."""
        match statement:
            case ast.If(test=test, body=found, orelse=other):
                if is_same(test, ast.Compare(entry.slice, [ast.NotIn()], [entry.value])):
                    found, other = other, found
                elif not self._finds(entry, test):
                    return False
                return self._all_go_to(entry, found, is_there=True) and self._all_go_to(entry, other, is_there=is_there)
            case ast.Assign(targets=[target], value=ast.List() as values):
                return is_same(target, entry) and self._is_ready(values)
            case ast.Expr(value=ast.Call(func=ast.Attribute(value=receiver, attr="append"), args=[value])):
                with_a_default = ast.Call(ast.Attribute(entry.value, "setdefault"), [entry.slice, ast.List([])], [])
                is_a_list = is_same(receiver, with_a_default) or (is_there and is_same(receiver, entry))
                return is_a_list and self._is_ready(value)
        return False

    def _finds(self, entry: ast.Subscript, test: ast.expr) -> bool:
        """The condition holds only if the entry is there."""
        match test:
            case ast.BoolOp(op=ast.And(), values=[first, search]):
                return self._finds(entry, first) and self._searches(entry, search)
        return is_same(test, ast.Compare(entry.slice, [ast.In()], [entry.value]))

    def _searches(self, entry: ast.Subscript, test: ast.expr) -> bool:
        """For a value, or for one with an attribute that the code reads of each value which it is given."""
        match test:
            case ast.UnaryOp(op=ast.Not(), operand=inner):
                return self._searches(entry, inner)
            case ast.Compare(left=value, ops=[ast.In() | ast.NotIn()], comparators=[searched]):
                return is_same(searched, entry) and self._is_ready(value)
            case ast.Call(func=ast.Name(id="any"), args=[ast.GeneratorExp(elt=comparison, generators=[loop])]):
                return is_same(loop.iter, entry) and not loop.ifs and self._compares(comparison, loop.target)
        return False

    def _compares(self, test: ast.expr, element: ast.expr) -> bool:
        match test:
            case ast.Compare(left=left, ops=[ast.Eq() | ast.Is()], comparators=[value]) if self._is_ready(value):
                known = [element, *(ast.Attribute(element, name) for name in self._attributes_of_arguments())]
                return type(element) is ast.Name and any(is_same(left, each) for each in known)
        return False

    def _attributes_of_arguments(self) -> Iterator[str]:
        for function in (each for each in self._code if type(each) is ast.FunctionDef):
            for statement in function.body:
                match statement:
                    case ast.Assign(value=ast.Attribute(value=ast.Name(id=owner), attr=name)):
                        yield from [name] if any(each.arg == owner for each in function.args.args) else ()

    def _is_ready(self, value: ast.expr) -> bool:
        """Evaluating it runs no code."""
        return all(type(each) in _READY for each in nodes_in(value)) and not mentions(self._name, value)
