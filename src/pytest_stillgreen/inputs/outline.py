"""A Python file as statements that bind names, and functions that can be entered."""

import ast
import copy
from collections.abc import Iterator, Sequence
from functools import cached_property

from .model import ABSENT, PRESENT, Kind, digest_of
from .scan import scan_bodies, scan_statements
from .syntax import (
    Chain,
    Function,
    chain_of,
    first_line,
    flatten,
    import_bindings,
    innermost_call,
    last_name,
    outside_functions,
    root_of,
)
from .uses import Ref, Uses

ANY_NAME = "*"
MARKS = "@marks"
_LITERAL_NODES = (ast.Constant, ast.Tuple, ast.List, ast.Load, ast.Store, ast.arguments, ast.arg)


class Statement:
    """A statement of a module, one alias of an import, a test method's header, or a test's marks."""

    def __init__(self, index: int, nodes: Sequence[ast.AST], binds: set[str] | None = None) -> None:
        self.index = index
        self.nodes = nodes
        self.imports: dict[str, list[Ref]] = {}
        self.classes: list[str] = []
        self.binds = self._bound_names() if binds is None else binds
        # How many earlier statements change state. Moving a statement across one of them changes its digest.
        self.epoch = 0

    @cached_property
    def uses(self) -> Uses:
        return scan_statements(self.nodes)

    @cached_property
    def digest(self) -> str:
        epoch = self.epoch if self.reads_state else 0
        return digest_of([flatten(node, [], bodies=False) for node in self.nodes], epoch)

    @cached_property
    def is_import(self) -> bool:
        return isinstance(self.nodes[0], ast.Import | ast.ImportFrom)

    @cached_property
    def is_conditional(self) -> bool:
        """Its imports may not have happened, and they do not depend on one another."""
        return isinstance(self.nodes[0], ast.If) and not any(type(node) is ast.Try for node in ast.walk(self.nodes[0]))

    @cached_property
    def result_of(self) -> Chain:
        """For `name = function(...)`: the function."""
        node = self.nodes[0]
        call = innermost_call(node.value) if isinstance(node, ast.Assign | ast.AnnAssign) and node.value else None
        return root_of(call.func)[0] if call else ()

    @cached_property
    def has_loop(self) -> bool:
        return isinstance(self.nodes[0], ast.stmt) and any(
            type(node) is ast.For for node in outside_functions(*self.nodes)
        )

    @cached_property
    def is_main_block(self) -> bool:
        node = self.nodes[0]
        return isinstance(node, ast.If) and not node.orelse and ast.unparse(node.test) == "__name__ == '__main__'"

    @cached_property
    def reads_state(self) -> bool:
        return any(type(node) is ast.Name and type(node.ctx) is ast.Load for node in outside_functions(*self.nodes))

    @cached_property
    def may_call(self) -> bool:
        top = self.nodes[0]
        return self.reads_state and (not isinstance(top, Function) or bool(top.decorator_list or top.args.defaults))

    @cached_property
    def is_inert(self) -> bool:
        """It cannot fail, and all that it does is to bind its names."""
        top = self.nodes[0]
        if not isinstance(top, ast.Assign | ast.Expr | Function) or self.reads_state:
            return False
        if isinstance(top, ast.Assign) and not all(isinstance(target, ast.Name) for target in top.targets):
            return False
        return all(node is top or isinstance(node, (*_LITERAL_NODES, ast.Name)) for node in outside_functions(top))

    def _bound_names(self) -> set[str]:
        names = set()
        pending = list(self.nodes)
        while pending:
            node = pending.pop()
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name, bound, _ in import_bindings(node):
                    names.add(name)
                    self.imports.setdefault(name, []).append(bound)
            elif isinstance(node, Function | ast.ClassDef):
                names.add(node.name)
                self.classes += [node.name] if isinstance(node, ast.ClassDef) else []
            elif isinstance(node, ast.Name):
                if not isinstance(node.ctx, ast.Load):
                    names.add(node.id)
                elif node.id in ("globals", "locals", "vars", "exec"):
                    names.add(ANY_NAME)
            elif isinstance(node, ast.comprehension):
                pending += [node.iter, *node.ifs]
            else:
                names.update(each for key in ("name", "rest") if isinstance(each := getattr(node, key, None), str))
                pending += ast.iter_child_nodes(node)
        return names


class Body:
    """The outermost functions of one qualified name, with all that is nested in them."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.nodes: list[Function] = []

    @cached_property
    def uses(self) -> Uses:
        return scan_bodies(self.nodes)

    @cached_property
    def digest(self) -> str:
        return digest_of([[flatten(each, [], bodies=True) for each in _code_of(node)] for node in self.nodes])


class Outline:
    def __init__(self, tree: ast.Module, text: bytes) -> None:
        self.statements: list[Statement] = []
        self.binders: dict[str, list[Statement]] = {}
        self.bodies: dict[str, Body] = {}
        self._text = text
        self._lines = text.splitlines()
        self._statements_at: dict[int, list[Statement]] = {}
        self._bodies_at: dict[int, Body] = {}
        self._effects = self._registrations = 0
        for position, node in enumerate(tree.body):
            self._add_bodies(node, "")
            if position == 0 and ast.get_docstring(tree) is not None:
                self._add([node], node, {"__doc__"})
            else:
                self._split(node)

    def statements_at(self, line: int) -> list[Statement]:
        return self._statements_at.get(line, [])

    def statements_from(self, line: int) -> list[Statement]:
        """Those on or after the line that may call something."""
        found = {each for at, statements in self._statements_at.items() if at >= line for each in statements}
        return [each for each in found if each.may_call]

    def body_at(self, line: int) -> Body | None:
        return self._bodies_at.get(line)

    def binders_of(self, name: str) -> list[Statement]:
        found = {*self.binders.get(name, ()), *self.binders.get(ANY_NAME, ())}
        return sorted(found, key=lambda statement: statement.index)

    def digest(self, kind: Kind, detail: str) -> str:
        if kind is Kind.FUNCTION:
            return self.bodies[detail].digest if detail in self.bodies else ABSENT
        if kind is Kind.STATEMENT:
            return PRESENT if any(statement.digest == detail for statement in self.statements) else ABSENT
        if kind is Kind.NAMES:
            return digest_of(list(self.binders))
        if kind is Kind.TOP_LEVEL:
            return digest_of([statement.digest for statement in self.statements if not statement.is_inert])
        # A future import changes the meaning of every annotation in the file.
        found = [*self.binders_of(detail), *self._future_imports]
        return digest_of([statement.digest for statement in found]) if self.binders_of(detail) else ABSENT

    @cached_property
    def _future_imports(self) -> list[Statement]:
        return [each for each in self.statements[:9] if getattr(each.nodes[0], "module", "") == "__future__"]

    def _split(self, node: ast.stmt) -> None:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                single = copy.copy(node)
                single.names = [alias]
                self._add([single], node)
        elif isinstance(node, Function):
            self._add_function(node, node.name)
        elif isinstance(node, ast.ClassDef):
            tests = [member for member in node.body if self._stands_alone(node, member)]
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
        is_test = isinstance(member, Function) and member.name.startswith("test") and "Test" in owner.name
        return is_test and f".{getattr(member, 'name', '')}".encode() not in self._text

    def _add_function(self, node: Function, name: str) -> None:
        """A test's marks stand apart: their values are compared item by item."""
        marks = [each for each in node.decorator_list if node.name.startswith("test") and _is_mark(each)]
        header = copy.copy(node)
        header.decorator_list = [each for each in node.decorator_list if each not in marks]
        self._add([header], node, {name})
        if marks:
            statement = self._add(marks, None, {name + MARKS})
            for mark in marks:
                self._statements_at.update((line, [statement]) for line in _lines_of(mark))

    def _add(self, nodes: Sequence[ast.AST], place: ast.stmt | None, binds: set[str] | None = None) -> Statement:
        statement = Statement(len(self.statements), nodes, binds)
        self.statements.append(statement)
        top = nodes[0]
        decorators = getattr(top, "decorator_list", None)
        if place is not None:
            statement.epoch = self._effects + (self._registrations if decorators is None else 0)
            rebinds = any(name in self.binders for name in statement.binds)
            self._effects += not statement.is_import and not decorators and (rebinds or not statement.binds)
            self._registrations += any(last_name(each) != "fixture" for each in decorators or ())
            is_member = "." in next(iter(statement.binds), "")
            alone = [statement]
            for line in _lines_of(place):
                sharing = None if is_member else self._statements_at.get(line)
                self._statements_at[line] = sharing + alone if sharing else alone
        for name in sorted(statement.binds):
            self.binders.setdefault(name, []).append(statement)
        return statement

    def _add_bodies(self, node: ast.AST, prefix: str) -> None:
        if isinstance(node, Function):
            name = prefix + node.name
            body = self.bodies.setdefault(name, Body(name))
            body.nodes.append(node)
            self._bodies_at.update(dict.fromkeys(_lines_of(node), body))
            if not any(b"yield" in line for line in self._lines[node.lineno - 1 : node.end_lineno]):
                node.is_generator = False  # type: ignore[union-attr]  # Saves a walk over the body.
        elif not isinstance(node, ast.expr):
            inner = f"{prefix}{node.name}." if isinstance(node, ast.ClassDef) else prefix
            for child in ast.iter_child_nodes(node):
                self._add_bodies(child, inner)


def _lines_of(node: ast.stmt | ast.expr) -> range:
    return range(first_line(node), (node.end_lineno or node.lineno) + 1)


def _is_mark(decorator: ast.expr) -> bool:
    chain = chain_of(decorator.func if isinstance(decorator, ast.Call) else decorator)
    return chain[:2] == ("pytest", "mark") or (chain[:1] == ("mark",) and len(chain) == 2)


def _code_of(function: Function) -> Iterator[ast.stmt]:
    """The docstring belongs to the header."""
    return iter(function.body[ast.get_docstring(function, clean=False) is not None :])
