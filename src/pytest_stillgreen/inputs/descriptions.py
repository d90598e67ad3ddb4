"""A class's description: its docstrings, and the annotations of its methods. Only code that looks at it can tell."""

import ast
import copy
import re

from .outline import may_be_a_test_class
from .syntax import Chain, Function, last_name, text_of

# Through these a description can show. Going through a class's attributes shows its docstring.
SHOWING_ATTRIBUTES = frozenset({
    "__doc__", "__annotations__", "__annotate__", "__dict__", "__dir__", "co_consts", "f_locals",
    "getdoc", "getmembers", "getmembers_static", "classify_class_attrs", "shortDescription", "WRAPPER_ASSIGNMENTS",
})  # fmt: skip
TAKE_ANY_NAME = frozenset({"getattr", "attrgetter"})  # where they are not called at once
SHOWING_BUILTINS = frozenset({"__doc__", "help", "dir", "locals", "vars"})
_SHOWING_TEXT = re.compile("__doc__|__annotat|^__(dict__)?$|__[%{]")  # also the pieces of such a name
# The rest of the standard library only copies a docstring, or reads through functions that `observe/taps.py` watches.
SHOWING_MODULES = frozenset({"dis", "doctest", "marshal", "pydoc", "xmlrpc"})
SHOWING_WORDS = SHOWING_ATTRIBUTES | SHOWING_BUILTINS | {"get_annotations", "get_type_hints", "signature"}
# Installed code is not read, so any other package may look.
BLIND_PACKAGES = frozenset({"pytest", "_pytest", "typing_extensions"})
# For each function that takes attributes by name: the arguments that are such names.
_NAMES_AMONG = {
    **dict.fromkeys(("getattr", "getattr_static"), slice(1, 2)),
    **dict.fromkeys(("attrgetter", "__getattribute__"), slice(None)),
}
_BY_KEY = frozenset({"get", "pop", "setdefault", "update"})


def has_a_description_apart(node: ast.ClassDef) -> bool:
    """Plugins may read that of a test class, with no test asking for them."""
    has_tests = any(isinstance(each, Function) and each.name.startswith("test") for each in node.body)
    return not has_tests and not may_be_a_test_class(node.name)


def names_a_metaclass(node: ast.AST) -> bool:
    """It is handed the docstring along with the attributes."""
    keywords = node.keywords if type(node) is ast.ClassDef else ()
    return any(each.arg in ("metaclass", None) and last_name(each.value) != "ABCMeta" for each in keywords)


def shows_a_description(attributes: Chain) -> bool:
    """Taking one entry of a `__dict__` is like any other use of an attribute."""
    is_keyed = attributes[-2:-1] == ("__dict__",) and attributes[-1] in _BY_KEY
    return not SHOWING_ATTRIBUTES.isdisjoint(attributes[:-2] if is_keyed else attributes)


def may_name_a_description(text: str) -> bool:
    return "__" in text and bool(_SHOWING_TEXT.search(text))


def computed_names(call: ast.Call) -> list[ast.expr]:
    """Its arguments that name an attribute, unless their text shows that it is no description."""
    places = _NAMES_AMONG.get(last_name(call.func))
    if places is None:
        return []
    has_known_places = not any(type(each) is ast.Starred for each in call.args) and not call.keywords
    names = call.args[places] if has_known_places else [call]
    is_unbound = last_name(call.func) == "__getattribute__" and len(names) > 1
    return [each for each in names[is_unbound:] if not text_of(each) and not _has_a_plain_start(each)]


def _has_a_plain_start(name: ast.expr) -> bool:
    match name:
        case ast.JoinedStr(values=[start, *_]) | ast.BinOp(left=start, op=ast.Add()):
            text = text_of(start)
            return text.isidentifier() and not any(each.startswith(text) for each in SHOWING_ATTRIBUTES)
    return False


def without_description(node: ast.ClassDef) -> ast.ClassDef:
    bare = copy.copy(node)
    bare.body = [_bare(member) for member in node.body[ast.get_docstring(node, clean=False) is not None :]]
    return bare


def _bare(member: ast.stmt) -> ast.stmt:
    if isinstance(member, ast.ClassDef):
        return member if member.bases or member.keywords else without_description(member)  # It may have a metaclass.
    if not isinstance(member, Function):
        return member
    bare = copy.copy(member)
    bare.body, bare.returns, bare.args = [ast.Pass()], None, copy.copy(member.args)
    for group in ("posonlyargs", "args", "kwonlyargs"):
        setattr(bare.args, group, [ast.arg(each.arg) for each in getattr(member.args, group)])
    bare.args.vararg, bare.args.kwarg = (each and ast.arg(each.arg) for each in (member.args.vararg, member.args.kwarg))
    return bare
