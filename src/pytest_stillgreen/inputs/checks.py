"""Which objects a condition may have found to lack something."""

import ast

from .syntax import Chain, innermost_call, root_of

_ITSELF = ((), ("self",), ("cls",))  # Its own methods are read like any other code of the project.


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
        case ast.Compare(ops=[ast.Eq() | ast.Is() | ast.Lt()], left=ast.Call() as inner):
            return lacking(inner, not outcome)
        case ast.Compare(left=ast.Call() as inner):
            return lacking(inner, outcome)
        case ast.Call():
            return asked_by(test)  # Either answer of a method may mean that.
    return set() if outcome or not root_of(test)[0] else {root_of(test)[0]}


def asked_by(node: ast.AST) -> set[Chain]:
    """The object whose method is called, as in `it.find(key).first()`."""
    call = node if isinstance(node, ast.Call) and root_of(node.func)[0] else innermost_call(node)
    chain = root_of(call.func.value)[0] if call and isinstance(call.func, ast.Attribute) else ()
    return set() if chain in _ITSELF else {chain}
