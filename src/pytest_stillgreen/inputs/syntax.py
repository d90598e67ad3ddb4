"""Small questions about syntax trees."""

import ast
import warnings
from collections.abc import Iterator
from typing import Any

from .real import real
from .uses import Ref

Chain = tuple[str, ...]
Function = ast.FunctionDef | ast.AsyncFunctionDef

_ELEMENT_GETTERS = frozenset({"get", "setdefault", "values", "items"})
_UNIMPORTANT_FIELDS = frozenset({"kind", "type_comment", "ctx"})
_fields: dict[type, tuple[str, ...]] = {}


def parse(source: bytes | str) -> ast.Module | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = real.compile(source, "<source>", "exec", ast.PyCF_ONLY_AST, dont_inherit=True)
    except (SyntaxError, ValueError):
        return None
    return tree if isinstance(tree, ast.Module) else None


def flatten(node: Any, out: list[object], bodies: bool) -> list[object]:
    """The tree without positions. Without `bodies`, a function keeps what shows before it is called."""
    kind = type(node)
    fields = _fields.get(kind)
    if fields is None:
        fields = _fields[kind] = tuple(name for name in kind._fields if name not in _UNIMPORTANT_FIELDS)
    out.append(kind.__name__)
    for name in fields:
        value = getattr(node, name, None)
        if name == "body" and not bodies and isinstance(node, Function):
            out += (ast.get_docstring(node, clean=False), is_generator(node))
        elif type(value) is list:
            out.append(len(value))
            for each in value:
                if isinstance(each, ast.AST):
                    flatten(each, out, bodies)
                else:
                    out.append(each)
        elif isinstance(value, ast.AST):
            flatten(value, out, bodies)
        else:
            out.append((hex(value),) if type(value) is int else value)
    return out


def is_generator(function: Function) -> bool:
    known: bool | None = getattr(function, "is_generator", None)
    if known is not None:
        return known
    return any(isinstance(node, ast.Yield | ast.YieldFrom) for node in outside_functions(*function.body))


def outside_functions(*roots: ast.AST) -> Iterator[ast.AST]:
    """The nodes that run when the roots do: all but the bodies of functions."""
    pending = list(roots)
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Function):
            pending += [*node.decorator_list, node.args, *filter(None, [node.returns])]
        elif isinstance(node, ast.Lambda):
            pending.append(node.args)
        else:
            pending += ast.iter_child_nodes(node)


def first_line(node: ast.stmt | ast.expr) -> int:
    return min([node.lineno, *(each.lineno for each in getattr(node, "decorator_list", ()))])


def text_of(node: ast.AST) -> str:
    return node.value if type(node) is ast.Constant and type(node.value) is str else ""


def chain_of(node: ast.AST) -> Chain:
    """`a.b.c` as a tuple. Empty for any other expression."""
    names = []
    while type(node) is ast.Attribute:
        names.append(node.attr)
        node = node.value
    return (node.id, *reversed(names)) if type(node) is ast.Name else ()


def root_of(node: ast.AST) -> tuple[Chain, bool]:
    """The chain that leads to an object or to a container around it, and whether it is the object itself."""
    match node:
        case ast.Name(id=name):
            return (name,), True
        case ast.Attribute(value=inner, attr=name):
            chain, exact = root_of(inner)
            return ((*chain, name) if chain and exact else chain), exact
        case ast.Subscript(value=inner) | ast.Starred(value=inner):
            return root_of(inner)[0], False
        case ast.Call(func=ast.Attribute(value=inner, attr=name)) if name in _ELEMENT_GETTERS:
            return root_of(inner)[0], False
        case ast.Call(func=ast.Name(id="type" | "vars" as name), args=[inner]):
            return root_of(ast.Attribute(inner, "__class__" if name == "type" else "__dict__"))
        case ast.Call(func=ast.Name(id="globals"), args=[]):
            return ("globals",), True
        case ast.Call(func=ast.Name(id="getattr"), args=[inner, key, *_]):
            return root_of(ast.Attribute(inner, text_of(key)) if text_of(key) else ast.Subscript(inner, key))
    return (), False


def innermost_call(node: ast.AST) -> ast.Call | None:
    """`a.b(...)` for `a.b(...).c(...).d`, where the chain alone does not lead to the object."""
    call = None
    while not root_of(node)[0] and isinstance(node, ast.Attribute | ast.Subscript | ast.Call | ast.Await):
        call = node if isinstance(node, ast.Call) else call
        node = node.func if isinstance(node, ast.Call) else node.value
    return call if root_of(node)[0] else None


def alternatives(node: ast.AST, *, of_elements: bool = False) -> Iterator[ast.AST]:
    """The expressions that the value, or an element of it, may come from."""
    match node:
        case ast.BoolOp(values=parts) | ast.Tuple(elts=parts):
            pass
        case ast.IfExp(body=one, orelse=other):
            parts = [one, other]
        case ast.List(elts=parts) | ast.Set(elts=parts) | ast.Call(func=ast.Name(), args=parts) if of_elements:
            pass
        case _:
            yield node
            return
    for part in parts:
        yield from alternatives(part, of_elements=of_elements)


def last_name(node: ast.AST) -> str:
    """`c` for `a.b.c` and for `a.b.c(...)`."""
    while type(node) is ast.Call:
        node = node.func
    return node.attr if type(node) is ast.Attribute else node.id if type(node) is ast.Name else ""


def names_in(node: ast.AST) -> set[str]:
    return {last_name(each) for each in ast.walk(node) if type(each) in (ast.Name, ast.Attribute)}


def bare_names(node: ast.AST | None) -> frozenset[str]:
    """The variables whose values an expression holds as they are."""
    match node:
        case ast.Name(id=name):
            return frozenset([name])
        case ast.Tuple(elts=parts) | ast.List(elts=parts) | ast.Dict(values=parts) | ast.BoolOp(values=parts):
            return frozenset().union(*map(bare_names, parts))
    return frozenset()


def import_bindings(node: ast.Import | ast.ImportFrom) -> Iterator[tuple[str, Ref, Ref]]:
    """For each alias: the name, what it is bound to, and what is loaded."""
    for alias in node.names:
        if isinstance(node, ast.ImportFrom):
            ref = Ref("." * node.level + (node.module or ""), () if alias.name == "*" else (alias.name,))
            yield alias.asname or alias.name, ref, ref
        else:
            top = alias.name.partition(".")[0]
            yield alias.asname or top, Ref(alias.name if alias.asname else top, ()), Ref(alias.name, ())
