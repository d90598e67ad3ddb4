"""The project's modules in this run, and where a chain of names leads among them."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib.machinery import SourceFileLoader
from types import ModuleType

from ...inputs.model import Fact, Kind
from ...source.outline import ANY_NAME, Statement, is_test_name
from ...source.sources import Source
from ...source.uses import How, Ref
from .nodes import ENTERED_STATEMENT, FUNCTION, PRESENCE, STATEMENT, Node, Scope, Vertex

# Attributes that any module has, and through which all its names can be read.
_SHOW_EVERY_NAME = frozenset(dir(ModuleType)) - {"__doc__"} | {"__dict__", "__annotations__"}


class Module:
    def __init__(self, source: Source, package: str, *, eager: bool) -> None:
        self.source = source
        self.path = source.path
        self.package = package
        # An eager module is imported before the plan is made, so each run shows afresh what its import does.
        self.eager = eager
        self.began: tuple[int, ...] = (-1,)  # sorts like the moments of statements, in `imports/order.py`
        self.names: list[str] = []
        self.namespace: dict[str, object] = {}
        self.values: dict[str, str] = {}  # by name: the digest of plain data, as collection has left it
        self.loaded_through = ""  # the module whose import has led to it, if another process could repeat that
        self.effects: list[tuple[str, ...]] = []  # of its import: each a statement's digest, with what that changes
        self.affects_others = False
        self.loads: list[Module] | None = None
        self.scopes: dict[int, Scope] = {}
        self._scopes_at: dict[int, list[Scope]] = {}

    def is_in_place(self) -> bool:
        """Whether its import has succeeded, and importing it again would give the same object."""
        return any(
            type(each) is ModuleType and vars(each) is self.namespace for each in map(sys.modules.get, self.names)
        )

    @property
    def is_rewritten(self) -> bool:
        """Whether an import hook has compiled it. That of typeguard or beartype turns annotations into checks."""
        loader = type(self.namespace.get("__loader__"))
        return issubclass(loader, SourceFileLoader) and loader is not SourceFileLoader

    def node_of(self, statement: Statement, kind: str = STATEMENT) -> Node:
        return Node(kind, self.path, statement.name, statement.index)

    def scope_of(self, statement: Statement) -> Scope:
        if statement.index not in self.scopes:
            self.scopes[statement.index] = Scope(stands_for=self.node_of(statement))
        return self.scopes[statement.index]

    def scopes_at(self, line: int) -> list[Scope]:
        if line not in self._scopes_at:
            self._scopes_at[line] = [self.scope_of(each) for each in self.source.outline.statements_at(line)]
        return self._scopes_at[line]

    def entered_at(self, line: int, is_expression: bool) -> tuple[Node, ...]:
        """The nodes for the code that starts on this line. A lambda in a decorator is no part of the body."""
        outline = self.source.outline
        body = outline.body_at(line)
        if not outline.parses:
            return (Node(PRESENCE, self.path),)
        if body and not (is_expression and body.is_in_a_decorator(line)):
            return (Node(FUNCTION, self.path, body.name),)
        return tuple(self.node_of(each, ENTERED_STATEMENT) for each in outline.statements_at(line))

    def text_of(self, node: Node) -> Vertex:
        """A function's body, without what it uses."""
        if node.kind != FUNCTION:
            return node
        return Fact(Kind.FUNCTION, self.source.name, node.name, self.source.digest(Kind.FUNCTION, node.name))

    def may_keep_at(self, line: int) -> bool:
        """Whether the function may leave anything behind, judged without seeing its objects."""
        body = self.source.outline.body_at(line)
        return body is None or body.is_generator or self.may_keep(body.name)

    def may_keep(self, function: str) -> bool:
        body = self.source.outline.bodies[function]
        behaviours = body.uses.behaviours.values()
        changes = (change for behaviour in behaviours for change in behaviour.changes)
        stores = any(
            each.is_store or each.how is How.SUPPLY or (each.how is How.CALL and each.for_effect and each.ref.path[1:])
            for each in changes
        )
        return stores or any(behaviour.is_decorated for behaviour in behaviours) or function in self._handed_on

    @cached_property
    def has_tests(self) -> bool:
        return any(map(is_test_name, self.source.outline.bodies))

    @property
    def is_part_of_the_tests(self) -> bool:
        return self.has_tests or b"pytest" in (self.source.text or b"")

    @cached_property
    def _handed_on(self) -> set[str]:
        """The globals that its statements pass to a call, which may put a cache around them."""
        statements = (each for each in self.source.outline.statements if each.binds and not each.is_inert)
        changes = (change for each in statements if not each.is_import for change in each.uses.behaviours[0].changes)
        return {each.ref.path[0] for each in changes if each.how is How.PASS and each.ref.path}

    def is_worked_out(self, name: str) -> bool:
        """Whether it is plain data that other text could give as well."""
        return name in self.values and not all(each.is_inert for each in self.source.outline.binders_of(name))

    def has_a_late_table(self, name: str) -> bool:
        """A list or dict that is made after collection. Any of the module's statements that use it may change it."""
        return not self.eager and any(type(self.namespace.get(name)) is each for each in (list, dict))

    def has_unexplained(self, name: str) -> bool:
        """No statement binds the name and yet it is there, so any of them may have called code that put it there."""
        is_there = name in self.namespace and not issubclass(type(self.namespace[name]), ModuleType)
        return is_there and not name.startswith("__") and not self.source.outline.binders_of(name)

    def absolute(self, dotted: str) -> str:
        level = len(dotted) - len(dotted.lstrip("."))
        return f"{self.package.rsplit('.', level - 1)[0]}.{dotted[level:]}".strip(".") if level else dotted


@dataclass
class Route:
    """All that following a reference touches."""

    names: list[tuple[Module, str]] = field(default_factory=list)
    imports: list[str] = field(default_factory=list)
    ends_at: list[Module] = field(default_factory=list)  # modules that are used as values
    has_leftover: bool = False  # It goes on into the attributes of something that a module defines.
    library_names: list[str] = field(default_factory=list)
    asked: set[str] = field(default_factory=set)  # the route may change when one of these gets loaded
    visited: set[tuple[Module | str, tuple[str, ...]]] = field(default_factory=set)


class Modules:
    def __init__(self) -> None:
        self.by_path: dict[str, Module] = {}
        self.by_filename: dict[str, Module] = {}  # as code objects spell it
        self.by_name: dict[str, list[Module]] = {}
        self.children: dict[str, set[str]] = {}

    def add(self, module: Module, name: str) -> None:
        self.by_path[module.path] = module
        module.names.append(name)
        self.by_name.setdefault(name, []).append(module)
        while "." in name:
            parent = name.rpartition(".")[0]
            self.children.setdefault(parent, set()).add(name)
            name = parent

    def is_known(self, name: str) -> bool:
        return name in self.by_name or name in self.children

    def follow(self, start: Module | None, ref: Ref, route: Route | None = None) -> Route:
        route = route or Route()
        if ref.module:
            self._enter(start.absolute(ref.module) if start else ref.module, ref.path, route)
        elif start:
            self._look_up(start, ref.path, route)
        return route

    def star_origins(self, module: Module) -> tuple[list[Module], set[str]]:
        """The modules from which it imports all names, and the names whose import would change that."""
        statements = module.source.outline.binders.get(ANY_NAME, ())
        routes = [self.follow(module, ref) for each in statements for ref in each.imports.get(ANY_NAME, ())]
        return [origin for route in routes for origin in route.ends_at], {
            each for route in routes for each in route.asked
        }

    def _enter(self, name: str, path: tuple[str, ...], route: Route) -> None:
        if (name, path) in route.visited:
            return
        route.visited.add((name, path))
        route.imports.append(name)
        route.asked.add(name)
        found = self.by_name.get(name, [])
        if not path or path[0] in _SHOW_EVERY_NAME:
            route.ends_at += found or list(self._below(name))
            return
        route.library_names += () if found else path[:1]
        child = f"{name}.{path[0]}"
        route.asked.add(child)
        before = len(route.names)
        for module in found:
            self._look_up(module, path, route)
            if path[0] not in module.source.outline.binders or path[0] not in module.namespace:
                self._look_up(module, ("__getattr__",), route)
        # After `from .slug import slug`, the function hides the module. A star import may leave the name out.
        is_hidden = any(
            child in each.names and wanted in each.source.outline.binders for each, wanted in route.names[before:]
        ) and not any(issubclass(type(each.namespace.get(path[0])), ModuleType) for each in found)
        if self.is_known(child) and not is_hidden:
            self._enter(child, path[1:], route)
        elif not is_hidden and any(module.path.endswith("__init__.py") for module in found):
            route.imports.append(child)  # Perhaps an import of it was tried.

    def _look_up(self, module: Module, path: tuple[str, ...], route: Route) -> None:
        if (module, path) in route.visited:
            return
        route.visited.add((module, path))
        route.names.append((module, path[0]))
        for statement in module.source.outline.binders_of(path[0]):
            route.has_leftover |= len(path) > 1 and not statement.is_import
            for ref in statement.imports.get(path[0], ()):
                self._enter(module.absolute(ref.module), ref.path + path[1:], route)
            for ref in statement.imports.get(ANY_NAME, ()):
                self._enter(module.absolute(ref.module), path, route)
                self._enter(module.absolute(ref.module), ("__all__",), route)

    def _below(self, name: str) -> Iterator[Module]:
        """The modules of a namespace package."""
        for child in self.children.get(name, ()):
            yield from self.by_name.get(child) or self._below(child)
