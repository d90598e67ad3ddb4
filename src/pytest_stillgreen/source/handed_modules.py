"""The names that code reads from a test module which pytest hands to it, as in `request.module.SERVER`."""

import ast
import re

from .outline import ANY_NAME
from .syntax import chain_of, last_name, nodes_in, text_of

_MAY_GET_ONE = re.compile(rb"[.\"'](?:module|obj)\b|(?:setup|teardown)_module")
_OF_PYTEST = re.compile("req|item|metafunc|collector|definition")


def read_from_handed_modules(tree: ast.AST, text: bytes) -> list[str]:
    """`ANY_NAME` is among them if such a module goes anywhere else."""
    read: dict[ast.AST, tuple[ast.expr, str]] = {}  # each expression that takes an attribute: from what, and which
    parameters: list[ast.AST] = []
    for node in nodes_in(tree) if _MAY_GET_ONE.search(text) else ():
        match node:
            case ast.Attribute(value=owner, attr=name):
                read[node] = (owner, name)
            case ast.Call(func=ast.Name(id="getattr" | "hasattr"), args=[owner, key, *_]):
                read[node] = (owner, text_of(key))
            case ast.FunctionDef(name="setup_module" | "teardown_module", args=ast.arguments(args=[first, *_])):
                parameters += (each for each in nodes_in(node) if isinstance(each, ast.Name) and each.id == first.arg)
    names: dict[ast.AST, str] = {owner: name for owner, name in read.values() if name not in ("", "__dict__")}
    handed = [
        node
        for node, (owner, name) in read.items()
        if (name == "module" and (node in names or _is_of_pytest(owner, text)))
        or (name == "obj" and _may_be_a_module_node(owner, text))
    ]
    return sorted({names.get(each, ANY_NAME) for each in (*handed, *parameters)})


def _may_be_a_module_node(owner: ast.expr, text: bytes) -> bool:
    """The `obj` of an item is its function, and so is no module."""
    if isinstance(owner, ast.Call):
        return last_name(owner.func) == "getparent"
    return chain_of(owner)[-1:] in (("node",), ("parent",), ("collector",)) and _is_of_pytest(owner, text)


def _is_of_pytest(owner: ast.expr, text: bytes) -> bool:
    chain = chain_of(owner)
    return any(map(_OF_PYTEST.search, chain)) or (chain[-1:] in (("node",), ("parent",)) and b"pytest" in text)
