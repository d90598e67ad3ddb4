"""Small questions about syntax trees."""

import ast
import warnings
from collections.abc import Iterator
from typing import Any

from ..inputs.real import real
from .uses import Ref

Chain = tuple[str, ...]
Function = ast.FunctionDef | ast.AsyncFunctionDef

_ELEMENT_GETTERS = frozenset({"get", "setdefault", "values", "items"})
_LEAD_TO_AN_OBJECT = _ELEMENT_GETTERS | {"type", "vars", "globals", "getattr", "__getattribute__", "cast"}
_GIVE_NO_ELEMENT = frozenset({"bool", "float", "int", "isinstance", "len", "range", "repr", "str"})
_UNIMPORTANT_FIELDS = frozenset({"kind", "type_comment", "ctx"})
_HOLD_NO_CODE = _UNIMPORTANT_FIELDS | {"op", "ops", "id", "attr", "arg", "level", "conversion", "is_async", "simple"}
_LINKS = (ast.Attribute, ast.Subscript, ast.Call, ast.Await, ast.NamedExpr)
_LEAVES = frozenset({ast.Constant, ast.Name})


def _node_types(base: Any = ast.AST) -> list[Any]:
    return [base, *(each for kind in base.__subclasses__() for each in _node_types(kind))]


_FIELDS = {kind: tuple(each for each in kind._fields if each not in _UNIMPORTANT_FIELDS) for kind in _node_types()}
_BRANCHES = {kind: tuple(each for each in kind._fields if each not in _HOLD_NO_CODE) for kind in _FIELDS}


def parse(source: bytes | str) -> ast.Module | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = real.compile(source, "<source>", "exec", ast.PyCF_ONLY_AST, dont_inherit=True)
    except (SyntaxError, ValueError):
        return None
    return tree if isinstance(tree, ast.Module) else None


def complaints(source: bytes) -> str:
    """What compiling the text raises or warns of. Either can break an import, wherever in the file it is."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            real.compile(source, "<source>", "exec", dont_inherit=True)
        except (SyntaxError, ValueError, RecursionError) as error:
            return type(error).__name__
    return " ".join(sorted({str(each.message) for each in caught or ()}))


def children(node: ast.AST) -> list[ast.AST]:
    """A quicker `ast.iter_child_nodes`, which leaves out operators and contexts."""
    found = []
    for name in _BRANCHES[type(node)]:
        value = getattr(node, name, None)
        if type(value) is list:
            found += [each for each in value if type(each) in _BRANCHES]
        elif type(value) in _BRANCHES:
            found.append(value)
    return found


def flatten(node: Any, out: list[object], bodies: bool) -> list[object]:
    """The tree without positions. Without `bodies`, an outermost function keeps what shows before it is called."""
    kind = type(node)
    out.append(kind.__name__)
    for name in _FIELDS[kind]:
        value = getattr(node, name, None)
        sort = type(value)
        if sort is ast.Name:
            out += ("Name", value.id)  # type: ignore[union-attr]
        elif sort in _FIELDS:
            flatten(value, out, bodies)
        elif type(value) is not list:
            out.append((hex(value),) if type(value) is int else value)
        elif not bodies and name == "body" and isinstance(node, Function):
            out += (ast.get_docstring(node, clean=False), vars(node)["is_generator"])
        else:
            out.append(len(value))
            for each in value:
                if type(each) in _FIELDS:
                    flatten(each, out, bodies)
                else:
                    out.append(each)
    return out


def outside_functions(*roots: ast.AST) -> list[ast.AST]:
    """The roots, then the nodes that run when they do: all but the bodies of functions."""
    found = list(roots)
    for node in found:
        if type(node) in _LEAVES:
            continue
        if isinstance(node, Function):
            found += [*node.decorator_list, node.args, *filter(None, [node.returns])]
        else:
            found += [node.args] if type(node) is ast.Lambda else children(node)
    return found


def first_line(node: ast.stmt | ast.expr) -> int:
    decorators = getattr(node, "decorator_list", None)
    return decorators[0].lineno if decorators else node.lineno


def text_of(node: ast.AST) -> str:
    return node.value if type(node) is ast.Constant and type(node.value) is str else ""


def is_none(node: ast.AST) -> bool:
    return type(node) is ast.Constant and node.value is None


def chain_of(node: ast.AST) -> Chain:
    """`a.b.c` as a tuple. Empty for any other expression."""
    names = []
    while type(node) is ast.Attribute:
        names.append(node.attr)
        node = node.value
    return (node.id, *reversed(names)) if type(node) is ast.Name else ()


def root_of(node: ast.AST) -> tuple[Chain, bool]:
    """The chain that leads to an object or to a container around it, and whether it is the object itself."""
    if type(node) is ast.Name:
        return (node.id,), True
    if type(node) is ast.Attribute:
        chain, exact = root_of(node.value)
        return ((*chain, node.attr) if chain and exact else chain), exact
    if type(node) is ast.Subscript or type(node) is ast.Starred:
        return root_of(node.value)[0], False
    if type(node) is ast.NamedExpr:
        return root_of(node.value)
    if type(node) is not ast.Call or last_name(node.func) not in _LEAD_TO_AN_OBJECT:
        return (), False
    match node:
        case ast.Call(func=ast.Attribute(value=inner, attr=name)) if name in _ELEMENT_GETTERS:
            return root_of(inner)[0], False
        case ast.Call(func=ast.Name(id="type" | "vars" as name), args=[inner]):
            return root_of(ast.Attribute(inner, "__class__" if name == "type" else "__dict__"))
        case ast.Call(func=ast.Name(id="globals"), args=[]):
            return ("globals",), True
        case ast.Call(func=ast.Name(id="getattr") | ast.Attribute(attr="__getattribute__"), args=[inner, key, *_]):
            return root_of(ast.Attribute(inner, text_of(key)) if text_of(key) else ast.Subscript(inner, key))
    value = _uncast(node)
    return ((), False) if value is node else root_of(value)


def _uncast(node: ast.AST) -> ast.AST:
    match node:
        case ast.Call(func=ast.Name(id="cast") | ast.Attribute(value=ast.Name(), attr="cast"), args=[_, inner]):
            return _uncast(inner)
    return node


def innermost_call(node: ast.AST) -> ast.Call | None:
    """`a.b(...)` for `a.b(...).c(...).d`, where the chain alone does not lead to the object."""
    call, node = None, _uncast(node)
    while not root_of(node)[0] and isinstance(node, _LINKS):
        call = node if isinstance(node, ast.Call) else call
        node = _uncast(node.func if isinstance(node, ast.Call) else node.value)
    return call if root_of(node)[0] else None


def alternatives(node: ast.AST, *, of_elements: bool = False) -> Iterator[ast.AST]:
    """The expressions that the value, or an element of it, may come from."""
    match node := _uncast(node):
        case ast.BoolOp(values=parts) | ast.Tuple(elts=parts):
            pass
        case ast.IfExp(body=one, orelse=other):
            parts = [one, other]
        case ast.Subscript(value=ast.Dict(values=parts) | ast.List(elts=parts) | ast.Tuple(elts=parts)):
            pass
        case _:
            parts = _holders_of_elements(node) if of_elements else []
    if not parts:
        yield node
    for part in (*parts, *_default_of(node)):
        yield from alternatives(part, of_elements=of_elements)


def _default_of(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.Call(func=ast.Attribute(attr="get" | "pop" | "setdefault"), args=[_, default]):
            return [default]
        case ast.Call(func=ast.Name(id="getattr"), args=[_, _, default]):
            return [default]
    return []


def _holders_of_elements(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.List(elts=parts) | ast.Set(elts=parts) | ast.Dict(values=parts):
            return parts
        case ast.Call(func=ast.Name(id=name), args=parts, keywords=named) if name not in _GIVE_NO_ELEMENT:
            return [*parts, *(each.value for each in named if name == "dict")]
        case ast.Call(func=ast.Attribute(value=inner, attr="items" | "values" | "copy")) | ast.Starred(value=inner):
            return [inner]
        case ast.BinOp(left=one, op=ast.Add() | ast.BitOr(), right=other):
            return [one, other]
        case ast.ListComp(generators=loops) | ast.SetComp(generators=loops) | ast.GeneratorExp(generators=loops):
            return [each.iter for each in loops]
    return []


def held_by(node: ast.AST) -> Iterator[ast.AST]:
    """What a function gets at when it is given this value."""
    if root_of(node)[0]:
        return iter([node, *(each for default in _default_of(node) for each in held_by(default))])
    return alternatives(node, of_elements=True)


def last_name(node: ast.AST) -> str:
    """`c` for `a.b.c` and for `a.b.c(...)`."""
    while type(node) is ast.Call:
        node = node.func
    return node.attr if type(node) is ast.Attribute else node.id if type(node) is ast.Name else ""


def nodes_in(node: ast.AST) -> list[ast.AST]:
    """A quicker `ast.walk`."""
    found = [node]
    for each in found:
        found += () if type(each) in _LEAVES else children(each)
    return found


def names_in(node: ast.AST) -> set[str]:
    return {last_name(each) for each in nodes_in(node) if type(each) in (ast.Name, ast.Attribute)}


def variables_in(node: ast.AST) -> frozenset[str]:
    return frozenset([each.id for each in nodes_in(node) if type(each) is ast.Name])


def bare_names(node: ast.AST | None) -> frozenset[str]:
    """The variables whose values an expression holds as they are."""
    match node and _uncast(node):
        case None:
            return frozenset()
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
            top, (parent, _, last) = alias.name.partition(".")[0], alias.name.rpartition(".")
            yield alias.asname or top, Ref(alias.name if alias.asname else top, ()), Ref(alias.name, ())
            if alias.asname and parent:  # Python takes the package's attribute, which may hide the module.
                yield alias.asname, Ref(parent, (last,)), Ref(alias.name, ())
