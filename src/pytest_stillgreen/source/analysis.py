"""From the text of a Python file to its outline, as lines of JSON: the statements and bodies, then the uses of each."""

import ast
import copy
import json
import re
from collections.abc import Sequence

from ..inputs.model import digest_of
from ..inputs.real import no_collections
from . import outline
from .fills import Tables
from .handed_modules import read_from_handed_modules
from .mangling import mangle
from .outline import ANY_NAME, MARKS, may_be_a_test_class
from .passive import Passivity, is_passive_import
from .scan import scan_bodies, scan_statements
from .syntax import (
    Function,
    chain_of,
    children,
    first_line,
    flatten,
    import_bindings,
    innermost_call,
    last_name,
    outside_functions,
    parse,
    root_of,
)
from .uses import Ref, Uses, encode_uses

_INERT_NODES = frozenset({ast.Constant, ast.Tuple, ast.List, ast.Name, ast.arguments, ast.arg})
_SURVEYS_MODULES = re.compile(rb"sys\.modules\.(?:items|values|keys|copy)|\(sys\.modules\)|for .* in sys\.modules")
_BLOCKS = (ast.stmt, ast.ExceptHandler, ast.match_case)


def analyse(text: bytes | None) -> bytes:
    with no_collections():
        return _Analysis(None if text is None else parse(text), text or b"").encoded()


class _Analysis:
    def __init__(self, tree: ast.Module | None, text: bytes) -> None:
        mangle(tree or ast.Pass(), text)
        self._parses = tree is not None
        self._text = text
        self._lines = text.splitlines()
        self._statements: list[object] = []
        self._uses: list[str] = []
        self._functions: dict[str, list[Function]] = {}
        self._bound: set[str] = set()
        self._mentions: set[str] = set()
        self._tables = Tables(tree or ast.Pass())
        self._handed = read_from_handed_modules(tree or ast.Pass(), text)
        self._passivity = Passivity()
        self._effects = self._registrations = 0
        self._evaluates_annotations = True
        for position, node in enumerate(tree.body if tree else ()):
            self._find_functions(node, "")
            if position == 0 and tree and ast.get_docstring(tree, clean=False) is not None:
                self._add([node], node, "__doc__")
            else:
                self._split(node)

    def encoded(self) -> bytes:
        bodies = []
        for name, nodes in self._functions.items():
            # The docstring belongs to the header.
            code = (node.body[ast.get_docstring(node, clean=False) is not None :] for node in nodes)
            digest = digest_of([[flatten(each, [], True) for each in statements] for statements in code])
            spans = [line for node in nodes for line in (first_line(node), node.lineno, node.end_lineno)]
            bodies.append((name, digest, any(vars(node)["is_generator"] for node in nodes), spans))
            self._add_uses(scan_bodies(nodes), nodes)
        mentions = sorted({word for name in self._mentions for word in re.split("[.:]", name)})
        flags = (self._parses, bool(_SURVEYS_MODULES.search(self._text)), self._evaluates_annotations)
        names = (mentions, self._handed)
        head = json.dumps((self._statements, bodies, *names, *flags), separators=(",", ":"))
        return "\n".join([head, *self._uses]).encode("ascii")

    def _split(self, node: ast.stmt) -> None:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                single = copy.copy(node)
                single.names = [alias]
                self._add([single], node)
        elif isinstance(node, Function):
            self._add_function(node, node.name)
        elif isinstance(node, ast.ClassDef):
            tests = {member: None for member in node.body if self._stands_alone(node, member)}
            rest = copy.copy(node)
            rest.body = [member for member in node.body if member not in tests]
            self._add([rest], node)
            for test in tests:
                assert isinstance(test, Function)
                self._add_function(test, f"{node.name}.{test.name}")
        else:
            self._add([node], node)

    def _stands_alone(self, owner: ast.ClassDef, member: ast.stmt) -> bool:
        """Only the test runner looks up a test method, so the other tests of its class do not depend on it."""
        is_test = isinstance(member, Function) and member.name.startswith("test") and may_be_a_test_class(owner.name)
        return is_test and f".{getattr(member, 'name', '')}".encode() not in self._text

    def _add_function(self, node: Function, name: str) -> None:
        """A test's marks stand apart: their values are compared item by item."""
        marks = [each for each in node.decorator_list if node.name.startswith("test") and _is_mark(each)]
        header = copy.copy(node) if marks else node
        header.decorator_list = [each for each in node.decorator_list if each not in marks]
        bare = None
        if not header.decorator_list and ast.get_docstring(node, clean=False) is not None:
            bare = copy.copy(header)
            bare.body = [ast.Pass()]
        self._add([header], node, name, bare)
        if marks:
            self._add(marks, None, name + MARKS)

    def _add(
        self, nodes: Sequence[ast.stmt | ast.expr], place: ast.stmt | None, name: str = "", bare: ast.stmt | None = None
    ) -> None:
        """`bare` is the definition as its signature has it."""
        top, running, uses = nodes[0], outside_functions(*nodes), scan_statements(nodes)
        binds, imports, classes = ({name}, {}, []) if name else _bindings(top)
        reads = _reads(running)
        traits = self._traits(top, running, uses, reads_state=bool(reads))
        # How many earlier statements change state. Moving a statement across one of them changes its digest.
        epoch = 0
        if place is not None:
            decorators = getattr(top, "decorator_list", None)
            epoch = self._effects + (self._registrations if decorators is None else 0)
            is_effect = not binds or not self._bound.isdisjoint(binds)
            binds_a_package_again = isinstance(top, ast.Import) and "." in top.names[0].name and not top.names[0].asname
            self._effects += is_effect and not decorators and not binds_a_package_again
            self._registrations += any(last_name(each) != "fixture" for each in decorators or ())
        digest = self._digest(nodes, reads, epoch)
        signature = self._digest([bare], _reads(outside_functions(bare)), epoch) if bare else ""
        self._bound |= binds
        self._passivity.binds(top, binds, imports)
        traits |= outline.OWNS_ITS_LINES if place is None or "." in name else 0
        spans = [line for node in ([place] if place else nodes) for line in (first_line(node), node.end_lineno)]
        call = innermost_call(top.value) if isinstance(top, ast.Assign | ast.AnnAssign) and top.value else None
        result_of = root_of(call.func)[0] if call else ()
        self._statements.append((digest, signature, traits, spans, sorted(binds), imports, classes, result_of))
        self._add_uses(uses, nodes)

    def _digest(self, nodes: Sequence[ast.AST], reads: set[str], epoch: int) -> str:
        """It also changes when the statement moves above a name that it reads."""
        moment = (epoch, sorted(reads & self._bound)) if reads else 0
        return digest_of([flatten(node, [], False) for node in nodes], moment)

    def _add_uses(self, uses: Uses, code: Sequence[ast.AST]) -> None:
        if uses.only_fills and not self._tables.is_only_added_to(uses.only_fills, code):
            uses.only_fills = ""
        self._uses.append(encode_uses(uses))
        self._mentions.update(uses.dotted_strings, *((ref.module, *ref.path) for ref in uses.imports))

    def _traits(self, top: ast.AST, running: list[ast.AST], uses: Uses, *, reads_state: bool) -> int:
        if isinstance(top, ast.Import | ast.ImportFrom):
            is_future = getattr(top, "module", "") == "__future__"
            self._evaluates_annotations &= not (is_future and top.names[0].name == "annotations")
            return outline.IS_IMPORT | outline.IS_FUTURE * is_future | outline.IS_PASSIVE * is_passive_import(top)
        is_constant = not reads_state and _only_binds(top) and _INERT_NODES.issuperset(map(type, running[1:]))
        if is_constant:
            return outline.IS_INERT | outline.IS_PASSIVE
        traits = outline.HAS_LOOP * (ast.For in map(type, running))
        traits |= outline.EVALUATES_ANNOTATIONS * (self._evaluates_annotations and bool(uses.annotations))
        if reads_state and (not isinstance(top, Function) or top.decorator_list or top.args.defaults):
            traits |= outline.MAY_CALL
        if isinstance(top, ast.If):
            traits |= outline.IS_CONDITIONAL * (ast.Try not in map(type, ast.walk(top)))
            traits |= outline.IS_MAIN_BLOCK * (not top.orelse and ast.unparse(top.test) == "__name__ == '__main__'")
        elif not uses.imports and not any(type(node) is ast.ClassDef and node.bases for node in running):
            traits |= outline.IS_PASSIVE * all(map(self._passivity.allows, uses.behaviours[0].changes))
        return traits

    def _find_functions(self, node: ast.AST, prefix: str) -> None:
        if isinstance(node, Function):
            self._functions.setdefault(prefix + node.name, []).append(node)
            may_yield = b"yield" in b"".join(self._lines[node.lineno - 1 : node.end_lineno])
            kinds = map(type, outside_functions(*node.body) if may_yield else ())
            vars(node)["is_generator"] = not {ast.Yield, ast.YieldFrom}.isdisjoint(kinds)
        else:
            inner = f"{prefix}{node.name}." if isinstance(node, ast.ClassDef) else prefix
            for child in children(node):
                if isinstance(child, _BLOCKS):
                    self._find_functions(child, inner)


def _bindings(top: ast.AST) -> tuple[set[str], dict[str, list[Ref]], list[str]]:
    """The names that a statement binds, what those that it imports stand for, and those of its classes."""
    names: set[str] = set()
    imports: dict[str, list[Ref]] = {}
    classes, pending = [], [top]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Name):
            if not isinstance(node.ctx, ast.Load):
                names.add(node.id)
            elif node.id in ("globals", "locals", "vars", "exec"):
                names.add(ANY_NAME)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            for name, bound, _ in import_bindings(node):
                names.add(name)
                imports.setdefault(name, []).append(bound)
        elif isinstance(node, Function | ast.ClassDef):
            names.add(node.name)
            classes += [node.name] if isinstance(node, ast.ClassDef) else []
        elif isinstance(node, ast.comprehension):
            pending += [node.iter, *node.ifs]
        elif not isinstance(node, ast.Constant):
            names.update(each for key in ("name", "rest") if isinstance(each := getattr(node, key, None), str))
            pending += children(node)
    return names, imports, classes


def _reads(nodes: list[ast.AST]) -> set[str]:
    return {node.id for node in nodes if type(node) is ast.Name and type(node.ctx) is ast.Load}


def _only_binds(node: ast.AST) -> bool:
    if isinstance(node, ast.Assign):
        return all(isinstance(target, ast.Name) for target in node.targets)
    return isinstance(node, ast.Expr | Function)


def _is_mark(decorator: ast.expr) -> bool:
    chain = chain_of(decorator.func if isinstance(decorator, ast.Call) else decorator)
    return chain[:2] == ("pytest", "mark") or (chain[:1] == ("mark",) and len(chain) == 2)
