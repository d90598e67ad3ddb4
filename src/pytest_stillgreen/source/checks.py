"""What a condition checks, and which objects it may have found to lack something."""

import ast
from collections.abc import Iterator

from .syntax import Chain, innermost_call, root_of


def checked_by(test: ast.AST) -> Iterator[ast.AST]:
    """The variables, attributes and items that it may ask "is it there yet?"."""
    checks = [test]
    while checks:
        match checks.pop():
            case ast.BoolOp(values=values):
                checks += values
            case ast.UnaryOp(operand=inner) | ast.NamedExpr(value=inner):
                checks.append(inner)
            case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[inner], left=left):
                yield ast.Subscript(inner, left)
            case ast.Compare(left=left, comparators=others) | ast.BinOp(left=left, right=others):
                checks += [left, *others] if isinstance(others, list) else [left, others]
            case ast.Call(func=ast.Name(id="len" | "bool"), args=[inner]):
                checks.append(inner)
            case ast.Name() | ast.Attribute() | ast.Subscript() as inner:
                yield inner


def lacking(test: ast.AST, outcome: bool) -> set[Chain]:
    """Given that the condition has had this outcome."""
    match test:
        case ast.BoolOp(values=parts):
            return {chain for part in parts for chain in lacking(part, outcome)}
        case ast.UnaryOp(op=ast.Not(), operand=inner):
            return lacking(inner, not outcome)
        case ast.NamedExpr(value=inner) | ast.Call(func=ast.Name(id="len" | "bool"), args=[inner]):
            return lacking(inner, outcome)
        case ast.Compare(ops=[ast.In() | ast.NotIn() as operator], comparators=[inner]):
            return lacking(inner, outcome == isinstance(operator, ast.In))
        case ast.Compare(ops=[operator], left=inner, comparators=[ast.Constant(value=None | 0)]):
            return lacking(inner, outcome != isinstance(operator, ast.Eq | ast.Is))
        case ast.Compare(left=ast.Call() as inner):
            return asked_by(inner)
        case ast.Call():
            return asked_by(test)  # Either answer of a method may mean that.
    return set() if outcome or not root_of(test)[0] else {root_of(test)[0]}


def asked_in(statements: list[ast.stmt]) -> set[Chain]:
    """The objects whose answer an exception may be. Nearly any method of the function's own object can raise one."""
    values = (getattr(each, "value", None) for each in statements if not isinstance(each, ast.Expr))
    return {chain for each in values if each for chain in asked_by(each)} - {("self",), ("cls",)}


def asked_by(node: ast.AST) -> set[Chain]:
    """The object whose method is called, as in `it.find(key).first()`."""
    call = node if isinstance(node, ast.Call) and root_of(node.func)[0] else innermost_call(node)
    chain = root_of(call.func.value)[0] if call and isinstance(call.func, ast.Attribute) else ()
    return {chain} if chain else set()
