"""The edges of the dependency graph: what each node relies on."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from ...inputs.bases import IMPORT, VALUE
from ...inputs.current import CurrentDigests
from ...inputs.machine import ASKS_FOR
from ...inputs.model import Fact, Kind, unseen
from ...inputs.real import real
from ...inputs.roles import STDLIB, role_of
from ...inputs.variables import ALL
from ...source import widenings
from ...source.outline import (
    ANY_NAME,
    EVALUATES_ANNOTATIONS,
    IS_CONDITIONAL,
    Statement,
    is_test_name,
    may_be_a_test_class,
)
from ...source.uses import Ref, Uses
from ...source.widenings import Widening
from . import nodes
from .bases import Bases
from .finalisers import FINALISER, run_by_finalisers
from .modules import Module, Modules, Route
from .nodes import Node, Vertex, attribute_cell, cell, package_cell, search_cell
from .reachability import Reachability

# Parsers have a `lineno` of their own. Beside one of these it is a line of Python.
_HAVE_PYTHON_LINES = frozenset({
    "warns", "catch_warnings", "deprecated_call", "assertWarns", "assertLogs", "recwarn", "caplog", "records",
    "traceback", "inspect", "logging", "warnings",
})  # fmt: skip
_ANY_MODULE = "*"
_BYTES_PER_NODE, _LEAST_LIMIT, _FIRST_ITEMS = 500, 6 << 20, 300


class Graph:
    def __init__(self, today: CurrentDigests, modules: Modules, what_it_does: Callable[[Module], str]) -> None:
        self._what_it_does = what_it_does
        self._today = today
        self._modules = modules
        self.reachability = Reachability(self._edges)
        self._bases = Bases(today, self.reachability, self._edges)
        self.topics: dict[str, Sequence[Vertex]] = {}
        self._known: dict[Node, tuple[Vertex, ...]] = {}
        self._vertices: dict[Vertex, Vertex] = {}  # Equal ones are one object, which spares memory and collections.
        self._waiting: dict[str, set[Node]] = {}
        self._asked: set[str] = set()
        self._items = self._limit = 0
        self._expanders: dict[str, Callable[[Node], Iterable[Vertex]]] = {
            nodes.FUNCTION: self._function,
            nodes.NAME: self._name,
            nodes.BINDING: self._name,
            nodes.VALUE: self._value,
            nodes.DEFINITION: self._definition,
            nodes.IMPORTS: self._imports,
            nodes.TOPIC: lambda node: self._bases.of(node.name, self.topics[node.name]),
            nodes.STATEMENT: self._statement,
            nodes.ENTERED_STATEMENT: self._entered_statement,
            nodes.WHOLE: self._whole,
            nodes.ONE_OF_ALL: self._one_of_all,
            nodes.ANNOTATIONS: self._annotations,
            nodes.PRESENCE: self._presence,
            nodes.LOADING: self._loading,
            nodes.IMPORT: self._import,
            nodes.SEARCH: self._search,
            nodes.REFERENCE: self._reference,
            nodes.LOOKUP: self._lookup,
            nodes.MENTION: self._mention,
            nodes.PACKAGE: self._package,
        }

    def modules_added(self, added: Sequence[str]) -> None:
        """Routes that ended at these names now lead further."""
        names = {name.rsplit(".", cut)[0] for name in added for cut in range(name.count(".") + 1)}
        sources = [module.source for name in added for module in self._modules.by_name.get(name, ())]
        mentions = self._waiting.get(_ANY_MODULE, ())
        outdated = [each for each in mentions if each.number or any(source.binds(each.name) for source in sources)]
        outdated += (each for each in mentions if each.name in names)
        self.refresh([*outdated, *(node for each in names for node in self._waiting.pop(each, ()))])

    def trim(self, items: int) -> bool:
        """Starts afresh when what is remembered has grown well past what the first items need, and says so."""
        size = len(self._known) * _BYTES_PER_NODE + self.reachability.size()
        if self._items <= _FIRST_ITEMS:
            self._limit = max(_LEAST_LIMIT, 3 * size)
        self._items += items
        if size <= self._limit:
            return False
        self._known, self._vertices, self._waiting, self._items = {}, {}, {}, 0
        self.reachability.forget()
        self._today.sources.drop_outlines()
        return True

    def refresh(self, changed: Iterable[Node]) -> None:
        outdated = {node: self._known.pop(node) for node in changed if node in self._known}
        if differing := [node for node, edges in outdated.items() if set(self._edges(node)) != set(edges)]:
            self.reachability.forget_above(differing)

    def _edges(self, node: Node) -> tuple[Vertex, ...]:
        edges = self._known.get(node)
        if edges is None:
            outer, self._asked = self._asked, set()
            found = dict.fromkeys(self._expanders[node.kind](node))
            edges = self._known[node] = tuple(map(self._vertices.setdefault, found, found))
            for name in self._asked:
                if name.partition(".")[0] not in sys.stdlib_module_names:
                    self._waiting.setdefault(name, set()).add(node)
            self._asked = outer
        return edges

    def _function(self, node: Node) -> Iterator[Vertex]:
        module = self._modules.by_path[node.where]
        outline = module.source.outline
        yield self._today.fact(Kind.FUNCTION, module.source.name, node.name)
        yield self._called(module, node.name.partition(".")[0])
        if "." in node.name and node.name in outline.binders:
            yield Node(nodes.NAME, node.where, node.name)
        uses = outline.bodies[node.name].uses
        yield nodes.work_cell(node)
        if module.is_rewritten:
            yield from (Node(nodes.ANNOTATIONS, name, node.name.partition(".")[0]) for name in module.names)
        yield from run_by_finalisers(self._modules, module, node.name) if FINALISER in uses.attributes else ()
        yield from self._follow(module, uses.annotations if outline.evaluates_annotations else (), nodes.IMPORTED)
        yield from self._uses(
            module, replace(uses, reads_own_module=False) if node.number & nodes.COMPUTED_NAMES else uses
        )

    def _name(self, node: Node) -> Iterator[Vertex]:
        module = self._modules.by_path[node.where]
        if node.kind == nodes.NAME:
            if module.is_worked_out(node.name):
                yield Node(nodes.VALUE, node.where, node.name)
            else:
                yield from self._definition(node)
            if node.number != nodes.IMPORTED:  # An import does not look into what it binds.
                if module.has_a_late_table(node.name):
                    yield self._today.fact(Kind.USERS, module.source.name, node.name)
                yield from (cell(node.where, node.name), cell(node.where, ANY_NAME))
        else:
            yield self._today.fact(Kind.BINDING, module.source.name, node.name)
            yield from map(module.node_of, module.source.outline.binders_of(node.name))
        yield Node(nodes.PRESENCE, node.where)
        if module.has_unexplained(node.name):
            yield Node(nodes.LOADING, node.where)

    def _definition(self, node: Node) -> Iterator[Vertex]:
        module = self._modules.by_path[node.where]
        binders = module.source.outline.binders_of(node.name)
        is_narrower = node.number and any(each.signature for each in binders)
        yield self._today.fact(Kind.SIGNATURE if is_narrower else Kind.NAME, module.source.name, node.name)
        yield from map(module.node_of, binders)
        if module.has_tests:
            yield nodes.file_cell(module.path)

    def _value(self, node: Node) -> Sequence[Vertex]:
        module = self._modules.by_path[node.where]
        topic = f"{module.source.name}: {node.name}"
        answer = Fact(Kind.ANSWER, topic, f"{VALUE} {node.name}", module.values[node.name])
        return self._bases.of(topic, [node._replace(kind=nodes.DEFINITION)], [answer])

    def _imports(self, node: Node) -> Sequence[Vertex]:
        module, loading = self._modules.by_path[node.where], Node(nodes.LOADING, node.where)
        if not module.loaded_through or not module.is_in_place():
            return [loading]
        question = " ".join(dict.fromkeys((IMPORT, module.loaded_through, module.names[0])))
        answer = Fact(Kind.ANSWER, module.source.name, question, self._what_it_does(module))
        return self._bases.of(module.source.name, [loading], [answer])

    def _statement(self, node: Node) -> Iterator[Vertex]:
        module, statement = self._statement_at(node)
        used = tuple(module.scopes[statement.index].nodes) if statement.index in module.scopes else ()
        yield from used
        if module.has_tests and not statement.classes:  # A model's statement counts for all who use its library.
            yield nodes.file_cell(module.path)
        for name in statement.classes:
            yield from run_by_finalisers(self._modules, module, name)
        if not statement.is_inert:
            uses = statement.uses
            yield from self._uses(module, uses, imports=not statement.traits & IS_CONDITIONAL)
            for name in {ref.path[0] for ref in uses.refs if not ref.module} & module.values.keys():
                if len(module.source.outline.binders_of(name)) > 1:  # It may have read another value than the last.
                    yield Node(nodes.DEFINITION, module.path, name)

    def _entered_statement(self, node: Node) -> Iterator[Vertex]:
        module, statement = self._statement_at(node)
        yield self._today.fact(Kind.STATEMENT, module.source.name, statement.digest)
        yield from (module.node_of(statement), Node(nodes.PRESENCE, node.where))

    def _whole(self, node: Node) -> Iterator[Vertex]:
        module = self._modules.by_path[node.where]
        outline, route = module.source.outline, Route()
        yield self._today.fact(Kind.NAMES, module.source.name)
        for name in [*outline.binders, ANY_NAME]:
            self._modules.follow(module, Ref("", (name,)), route)
        yield from (Node(nodes.WHOLE, each.path, number=node.number) for each in self._star_origins(module))
        for name in () if node.number else module.names:
            route.asked.add(name)
            for child in self._modules.children.get(name, ()):
                self._modules.follow(None, Ref(child, ()), route)
        yield from self._route(route, as_values=not node.number)

    def _one_of_all(self, node: Node) -> Iterator[Vertex]:
        """A test must pass alone, so other test files are no input to it."""
        target = Node(nodes.ANNOTATIONS, node.name) if node.name else Node(nodes.WHOLE, node.where, number=1)
        if self._modules.by_path[node.where].has_tests:
            scan = nodes.ALL_ANNOTATIONS if node.name else nodes.ALL_MODULES
            self.reachability.keep(self.reachability.joint_cell(scan, nodes.file_cell(node.where)), [target])
        else:
            yield target

    def _annotations(self, node: Node) -> Iterator[Vertex]:
        self._asked.add(node.where)
        for module in self._modules.by_name.get(node.where, ()):
            outline = module.source.outline
            statements = outline.binders_of(node.name) if node.name else outline.statements
            bodies = [body for name, body in outline.bodies.items() if node.name in ("", name.partition(".")[0])]
            uses = [*(each.uses for each in statements), *(each.uses for each in bodies)]
            refs = {ref for each in uses for ref in each.annotations}
            route = Route()
            for ref in refs:
                self._modules.follow(module, ref, route)
            yield from self._route(route, as_values=False)

    def _presence(self, node: Node) -> Iterator[Vertex]:
        module = self._modules.by_path[node.where]
        if not module.source.outline.parses:
            yield unseen(f"{module.source.name} could not be analysed")
        if module.eager:
            yield self._today.fact(Kind.MODULE, module.source.name, module.names[0])
        else:
            yield Node(nodes.IMPORTS, node.where)
            yield from (Node(nodes.IMPORT, name=name) for name in module.names if name != "__main__")

    def _loading(self, node: Node) -> Iterator[Vertex]:
        module = self._modules.by_path[node.where]
        yield from () if node.number else [self._today.fact(Kind.TOP_LEVEL, module.source.name)]
        for statement in module.source.outline.statements:
            if not statement.is_inert:
                yield module.node_of(statement)
                uses = statement.uses
                annotations = uses.annotations if statement.traits & EVALUATES_ANNOTATIONS else ()
                yield from self._follow(module, [*uses.imports, *annotations], nodes.IMPORTED)
        for origin in self._star_origins(module):  # Each name in an `__all__` must be there.
            has_a_list = origin.source.outline.binders_of("__all__")
            yield Node(nodes.WHOLE, origin.path, number=1) if has_a_list else Node(nodes.NAME, origin.path, "__all__")

    def _star_origins(self, module: Module) -> list[Module]:
        origins, asked = self._modules.star_origins(module)
        self._asked |= asked
        return origins

    def _import(self, node: Node) -> Iterator[Vertex]:
        parent, found = node.name.rpartition(".")[0], self._modules.by_name.get(node.name, [])
        self._asked.add(node.name)
        yield from (Node(nodes.PRESENCE, module.path) for module in found)
        if parent:
            yield Node(nodes.IMPORT, name=parent)
        if not any(module.eager for module in found):
            if not parent:
                yield self._today.fact(Kind.LOCATION, node.name)
            if not parent or self._modules.is_known(parent):
                yield search_cell(node.name)
        if not parent and node.name not in sys.stdlib_module_names:
            yield Node(nodes.PACKAGE, name=node.name)

    def _search(self, node: Node) -> Iterator[Vertex]:
        today, folders = self._today, node.where.split("\0")
        yield search_cell(node.name)
        if "." not in node.name and not node.number:
            yield today.fact(Kind.LOCATION, node.name)
            folders = [folder for folder in folders if folder not in today.search_path]
        for folder in folders:
            if role_of(real.join(folder, "_")) != STDLIB and not folder.endswith(".zip"):
                yield today.fact(Kind.CANDIDATES, today.places.portable(folder), node.name.rpartition(".")[2])

    def _lookup(self, node: Node) -> Iterator[Vertex]:
        top, *path = node.name.split(".")
        yield Node(nodes.IMPORT, name=node.name)
        route = self._modules.follow(None, Ref(top, tuple(path)))
        yield from self._route(self._modules.follow(None, Ref(node.name, ()), route), as_values=False)
        yield from (Node(nodes.WHOLE, module.path, number=node.number) for module in route.ends_at)

    def _mention(self, node: Node) -> Iterator[Vertex]:
        """Generated code may run in any module's globals, and may import what it names."""
        self._asked.add(_ANY_MODULE)
        yield (mention := cell("<mention>", node.name))
        route = Route()
        for module in list(self._modules.by_path.values()):
            if module.source.binds(node.name) and module.has_tests:  # It counts for the users of that file.
                joint = self.reachability.joint_cell(mention, nodes.file_cell(module.path))
                self.reachability.keep(joint, [Node(nodes.REFERENCE, module.path, f":{node.name}")])
            elif module.source.binds(node.name):
                self._modules.follow(module, Ref("", (node.name,)), route)
            elif node.number and not module.has_tests:
                yield self._today.fact(Kind.NAME, module.source.name, node.name)
        if self._modules.is_known(node.name) or node.name in sys.modules:
            self._modules.follow(None, Ref(node.name, ()), route)
        if node.name in widenings.READ_THE_LAYOUT:
            yield nodes.LAYOUT
        yield from self._route(route)

    def _package(self, node: Node) -> Iterator[Vertex]:
        yield from (package_cell(node.name), self._today.fact(Kind.EFFECTS, node.name))

    def _uses(self, module: Module, uses: Uses, imports: bool = True) -> Iterator[Vertex]:
        refs, table = uses.refs, uses.only_fills
        if table in module.source.outline.binders and not self._is_imported(module, table):
            refs = {ref for ref in refs if ref.module or ref.path[0] != table}
            yield from [Node(nodes.BINDING, module.path, table)] if refs != uses.refs else ()
        yield from self._follow(module, refs - uses.called, nodes.AS_A_VALUE)
        yield from self._follow(module, refs & uses.called, nodes.CALLED)
        yield from self._follow(module, uses.imports if imports else (), nodes.IMPORTED)
        for text in uses.dotted_strings:
            top, *path = text.replace(":", ".").split(".")
            self._asked.add(top)
            if top == ANY_NAME:
                yield Node(nodes.MENTION, name=path[0], number=1)
            elif self._modules.is_known(top):
                route = self._modules.follow(None, Ref(top, tuple(path)))
                yield from self._route(route, as_values=False)
        yield from map(attribute_cell, uses.attributes)
        if "__annotations__" in uses.attributes:
            yield nodes.ALL_ANNOTATIONS
        yield from (self._today.fact(Kind.OPTION, name) for name in uses.options)
        if "os_environ" in uses.attributes:  # wsgiref's copy
            yield from self._today.group_facts(ALL)
        file = module.source.name
        if uses.reads_own_module:
            yield from (Node(nodes.WHOLE, module.path), Widening(file, widenings.OWN_GLOBALS, target=file).fact)
        if uses.reads_any_module:
            yield from (nodes.ALL_MODULES, Widening(file, widenings.ANY_MODULE).fact)
        if "__subclasses__" in uses.attributes:
            yield from (nodes.SUBCLASSES, self._today.fact(Kind.EFFECTS, nodes.SUBCLASSES.name))
        if uses.mentions(widenings.READ_THE_LAYOUT) or (
            "lineno" in uses.attributes and uses.mentions(_HAVE_PYTHON_LINES)
        ):
            yield from (nodes.LAYOUT, Widening(file, widenings.LINE_NUMBERS).fact)

    def _follow(self, module: Module, refs: Iterable[Ref], use: int) -> list[Vertex]:
        """Many functions of a module use the same chain, so each is a node and is followed once."""
        return [Node(nodes.REFERENCE, module.path, f"{origin}:{'.'.join(path)}", use) for origin, path in refs]

    def _reference(self, node: Node) -> Iterator[Vertex]:
        origin, _, path = node.name.rpartition(":")
        ref = Ref(origin, tuple(path.split(".")) if path else ())
        route = self._modules.follow(self._modules.by_path[node.where], ref)
        # In `function.attribute()`, what is called is not the function.
        is_narrow = node.number != nodes.AS_A_VALUE and not route.has_leftover
        for module, name in route.names if is_narrow else ():
            is_plain_import = node.number == nodes.IMPORTED and name in module.source.outline.binders
            is_plain_import &= not name.startswith("__")  # `__getattr__` and `__all__` decide what there is.
            yield Node(nodes.NAME, module.path, name, nodes.IMPORTED) if is_plain_import else self._called(module, name)
        yield from self._members(route) if is_narrow and node.number != nodes.IMPORTED else ()
        route.names = [] if is_narrow else route.names
        yield from self._route(route, as_values=node.number != nodes.IMPORTED)
        if node.number != nodes.IMPORTED:
            file, word = self._modules.by_path[node.where].source.name, (origin, *ref.path)[-1].rpartition(".")[2]
            yield from (Widening(file, widenings.AS_A_VALUE, word, each.source.name).fact for each in route.ends_at)

    def _called(self, module: Module, name: str) -> Node:
        """Neither calling nor importing a function shows its docstring."""
        is_narrower = any(each.signature for each in module.source.outline.binders.get(name, ()))
        return Node(
            nodes.NAME, module.path, name, nodes.CALLED if is_narrower and not is_test_name(name) else nodes.AS_A_VALUE
        )

    def _route(self, route: Route, as_values: bool = True) -> Iterator[Vertex]:
        self._asked |= route.asked
        yield from (Node(nodes.NAME, module.path, name) for module, name in route.names)
        yield from self._members(route)
        yield from (Node(nodes.IMPORT, name=name) for name in route.imports if name)
        yield from map(attribute_cell, route.library_names)
        yield from (self._today.fact(Kind.MACHINE, ASKS_FOR[name]) for name in route.library_names if name in ASKS_FOR)
        if "modules" in route.library_names and "sys" in route.imports:  # under another name
            yield nodes.ALL_MODULES
        if as_values:
            yield from (Node(nodes.WHOLE, module.path) for module in route.ends_at)

    def _members(self, route: Route) -> Iterator[Vertex]:
        """Test methods stand apart from their class for the runner's sake. Code that names the class may use them."""
        for module, name in route.names:
            if may_be_a_test_class(name) and any(each.classes for each in module.source.outline.binders_of(name)):
                yield self._today.fact(Kind.TESTS, module.source.name, name)

    def _is_imported(self, module: Module, name: str) -> bool:
        return any(statement.imports for statement in module.source.outline.binders_of(name))

    def _statement_at(self, node: Node) -> tuple[Module, Statement]:
        module = self._modules.by_path[node.where]
        return module, module.source.outline.statements[node.number]
