"""Takes in the project's modules as they are loaded, in this process and in children."""

import ast
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from hashlib import sha256

from ...inputs.current import CurrentDigests
from ...inputs.disk import changed_since
from ...inputs.imported import Imported
from ...inputs.model import Fact, Kind, changed_meanwhile, unseen
from ...inputs.real import read_bytes, real, status, tidy
from ...inputs.roles import PACKAGE, PLUGIN, PROJECT, package_of, role_of
from ...observe.events import name_and_package
from ...source.outline import ANY_NAME
from ...source.syntax import parse, text_of
from ...source.widenings import PRELOADED, Widening
from .. import objects
from ..names import nodes
from ..names.graph import Graph
from ..names.modules import Module, Modules
from ..names.nodes import Node, Scope, Vertex, give
from .effects import Effects
from .packages import Packages

_VARIABLE = re.compile(r"[A-Z_][A-Z0-9_]+")
_LAUNCHERS = ("pytest", "py.test", "__main__.py")


class Imports:
    def __init__(
        self,
        today: CurrentDigests,
        modules: Modules,
        graph: Graph,
        effects: Effects,
        packages: Packages,
        is_no_input: Callable[[str], bool],
        only_reports: Callable[[Iterable[str], bytes], bool],
    ) -> None:
        self._only_reports = only_reports
        self._today, self.modules, self._graph = today, modules, graph
        self.effects, self._packages = effects, packages
        self.is_collecting = True
        self.preloaded: list[str] = []
        self.waiting: list[Module] | None = []  # those from before the start, until the session has seen to them
        self._unsettled: list[tuple[Module, str]] = []
        self._new_names: list[str] = []
        self._is_no_input = is_no_input
        self._examined: set[str] = set()
        self._last_state: object = None
        self._loaded: list[Node] = []

    def starts(
        self, path: str, filename: str, namespace: dict[str, object], owners: Sequence[Scope], *, is_for_a_test: bool
    ) -> Module:
        """A test that imports a module itself may have set the scene for that, or look at how it goes."""
        name, package = name_and_package(namespace)
        is_new = path not in self.modules.by_path
        module = self._add(path, filename, name, package, self.is_collecting, owners)
        if is_new and not self.is_collecting and not is_for_a_test and name != "__main__":
            outer = self.modules.by_path.get(owners[-1].stands_for.where) if owners[-1].stands_for else None
            module.loaded_through = outer.loaded_through if outer else name
        module.namespace, module.began = namespace, (len(self._unsettled),)
        if owners[-1].is_statement and (importer := owners[-1].stands_for):
            module.began = (*self.modules.by_path[importer.where].began, importer.number, *module.began)
        self._loaded.append(nodes.cell(path, ANY_NAME))
        self._unsettled.append((module, name))
        if not self.is_collecting or name == "__main__":
            give(owners, Node(nodes.IMPORTS if is_new and module.loaded_through else nodes.LOADING, path))
        return module

    def take_loaded(self) -> list[Node]:
        """The cells of the modules that were loaded since the last call."""
        loaded, self._loaded = self._loaded, []
        return loaded

    def is_import_statement(self, scope: Scope) -> bool:
        node = scope.stands_for
        if node is None or not scope.is_statement:
            return False
        return self.modules.by_path[node.where].source.outline.statements[node.number].is_import

    def started_in_child(self, path: str, filename: str, name: str, package: str, owner: Scope, since: int) -> None:
        self._add(path, filename, name, package, False, [owner])
        owner.add([Node(nodes.LOADING, path)])
        if changed_since(path, since):
            owner.add([self._changed(path)])

    def adopt_unseen(self) -> None:
        """What was imported before the observers started, or by an unknown loader, concerns every item."""
        state = (len(sys.modules), next(reversed(sys.modules)))
        if state == self._last_state:
            return
        is_first, self._last_state = self._last_state is None, state
        for name in [name for name in list(sys.modules) if name not in self._examined]:
            self._examined.add(name)
            namespace = objects.state_of(sys.modules.get(name))
            path = objects.attribute(namespace.get("__loader__"), "archive")  # of a zip importer
            path = path if type(path) is str else namespace.get("__file__")
            if type(path) is str and not self._packages.knows(path):
                self._adopt_file(name, tidy(real.join(self._today.start_folder, path)), namespace, is_first)
        if is_first:
            self.effects.targets.always_loaded = frozenset(sys.modules)

    def count_whole(self, module: Module) -> None:
        self._packages.scope_of("").add(self._all_of(module))

    def adopt(
        self,
        module: Module,
        began: tuple[int, ...],
        inputs: Mapping[int, Set[Vertex]],
        effects: Mapping[int, Set[Node]],
    ) -> None:
        """With what its statements were seen to use and to change, in another process."""
        if self._only_reports(module.namespace, module.source.text or b""):
            inputs = {index: {each for each in used if isinstance(each, Node)} for index, used in inputs.items()}
        statements = module.source.outline.statements
        for index, used in inputs.items():
            module.scope_of(statements[index]).add(used)
        self.effects.known.update((module.scope_of(statements[index]), cells) for index, cells in effects.items())
        module.began = began
        self._unsettled.append((module, module.names[0]))

    def _adopt_file(self, name: str, path: str, namespace: dict[str, object], is_first: bool) -> None:
        role, ambient = role_of(path), self._packages.scope_of("")
        if role == PLUGIN or path in self.modules.by_path or not status(path) or self._is_no_input(path):
            return
        if is_first and changed_since(path, self._today.first_run_at):
            ambient.add([unseen(f"{self._today.places.portable(path)} changed after this process had loaded it")])
        if role == PROJECT and path.endswith(".py"):
            if name != "__main__" or real.split(path)[1] not in _LAUNCHERS:
                name, package = name_and_package(namespace)
                module = self._add(path, path, name, package, self.is_collecting, [])
                module.namespace = namespace
                if self.waiting is None:
                    self.count_whole(module)
                else:
                    self.waiting.append(module)
        elif name != "__main__":
            self._packages.loaded(path)
            if role == PACKAGE and is_first:
                ambient.add([Node(nodes.PACKAGE, name=package_of(path))])

    def preview(self) -> tuple[Imported, set[str]]:
        """What collection has left so far, and the files whose import changes state outside their own module."""
        self.adopt_unseen()
        today, writes = self._today, self.effects.find([module for module, _ in self._unsettled], eager=True)
        modules = {
            each.source.name: dict.fromkeys(each.names, "loaded")
            for each in self.modules.by_path.values()
            if each.eager
        }
        for module, name in self._unsettled:
            if name not in sys.modules:
                modules[module.source.name][name] = "failed"
        today.search_path = [real.normpath(real.join(today.start_folder, each)) for each in map(str, sys.path)]
        loud = {each.path for each, cells in writes.by_module.items() if any(cell.where != each.path for cell in cells)}
        standard = [name for name in sys.modules if "." in name and name.partition(".")[0] in sys.stdlib_module_names]
        return Imported(
            self.effects.digests(writes), modules, list(map(today.places.portable, today.search_path)), standard
        ), loud

    def settle(self) -> None:
        """No import is under way."""
        self.adopt_unseen()
        added, self._new_names = self._new_names, []
        if added:
            self._graph.modules_added(added)
        unsettled, self._unsettled = self._unsettled, []
        if unsettled:
            self.effects.settle([module for module, _ in unsettled], eager=self.is_collecting)
        for module, _ in unsettled:
            if module.source.fault:  # What its import does to other modules is not known.
                self._packages.scope_of("").add([Fact(Kind.FILE, module.source.name, "", module.source.content)])
            self._graph.refresh(scope.stands_for for scope in module.scopes.values() if scope.stands_for)

    def _add(self, path: str, filename: str, name: str, package: str, eager: bool, owners: Sequence[Scope]) -> Module:
        is_known = path in self._today.sources.by_path
        source = self._today.sources.at(path)
        if is_known and sha256(read_bytes(path) or b"").hexdigest() != source.content:
            give(owners, self._changed(path))
            self._graph.reachability.keep(nodes.cell(path, ANY_NAME), [self._changed(path)])
        module = self.modules.by_path.get(path) or Module(source, package, eager=eager)
        module.eager |= eager
        self.modules.by_filename[filename] = module
        if name not in module.names:
            self.modules.add(module, name)
            self._new_names.append(name)
            self._graph.reachability.keep(nodes.ALL_MODULES, [Node(nodes.ONE_OF_ALL, path)])
            self._graph.reachability.keep(nodes.ALL_ANNOTATIONS, [Node(nodes.ONE_OF_ALL, path, name)])
        return module

    def _all_of(self, module: Module) -> Iterable[Vertex]:
        source, path, namespace = module.source, module.path, module.namespace
        self.preloaded.append(source.name)
        yield Widening(source.name, PRELOADED, target=source.name).fact
        yield from (Fact(Kind.FILE, source.name, "", source.content), Node(nodes.LOADING, path))
        yield from (Node(nodes.FUNCTION, path, function) for function in source.outline.bodies)
        if self._only_reports(namespace, source.text or b""):
            return
        # What its import read went unseen, so take every variable and file that it names.
        for text in set(map(text_of, ast.walk(parse(source.text or b"") or ast.Pass()))):
            if _VARIABLE.fullmatch(text) and re.search(b"environ|getenv", source.text or b""):
                yield from () if self._today.variables.is_ignored(text) else [self._today.fact(Kind.VARIABLE, text)]
            for folder in (real.split(path)[0], self._today.start_folder) if 0 < len(text) < 200 else ():
                if self._today.disk.exists(file := real.normpath(real.join(folder, text))) == "file":
                    yield self._today.fact(Kind.FILE, self._today.places.portable(file))

    def _changed(self, path: str) -> Fact:
        return changed_meanwhile(self._today.places.portable(path))
