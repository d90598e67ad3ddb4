"""Inside a class, Python takes `self.__name` for `self._Class__name`. Live objects have only the latter."""

import ast
import re

from .syntax import children

_MAY_HAVE_ONE = re.compile(rb"\.\s*__\w*[^\W_]_?\b")


def mangle(tree: ast.AST, text: bytes, owner: str = "") -> None:
    """Renames the attributes in place. `owner` is the class around the tree."""
    pending = [(tree, owner)] if _MAY_HAVE_ONE.search(text) else []
    for node, name in pending:
        if type(node) is ast.Attribute and name.strip("_") and node.attr[:2] == "__" != node.attr[-2:]:
            node.attr = f"_{name.lstrip('_')}{node.attr}"
        members = node.body if type(node) is ast.ClassDef else ()
        pending += ((each, getattr(node, "name", "") if each in members else name) for each in children(node))
