"""Collection as a row of steps: the start-up, folders and files. What each one loads, does and relies on."""

import itertools
import sys
from collections.abc import Callable, Container, Iterable, Iterator

from ...inputs.bases import unfolded
from ...inputs.imported import LIBRARIES, SUBCLASSES
from ...inputs.model import Fact, Kind, Trace, digest_of
from ...source.outline import ANY_NAME, IS_PASSIVE, is_test_name
from ...source.uses import Ref
from ..names import nodes
from ..names.modules import Module
from ..names.nodes import Node, Scope, Vertex
from ..recorder import Recorder

START_UP = ""


class Step:
    def __init__(self, name: str, path: str) -> None:
        self.name, self.path = name, path
        self.modules: list[Module] = []  # those of the project that it was the first to load
        self.loaded: set[str] = set()  # the same for all code outside the standard library, by name
        self.scopes: list[Scope] = []
        # It has left the process as it found it, apart from its own module. Only a file can be silent.
        self.is_silent = False
        self.has_plain_items = False  # It is a test module, and making its items has left nothing behind.
        self.is_late = False  # Its items were made after later files had been imported.
        self.is_imported = False  # Only the making of its items is left.

    def take_always(self) -> None:
        """No run may leave it out or skim it."""
        self.is_silent = self.has_plain_items = False


class Steps:
    def __init__(self, recorder: Recorder, count_plugins: Callable[[], int]) -> None:
        self._recorder, self._today, self._modules = recorder, recorder.today, recorder.modules
        self._count_plugins = count_plugins
        self.current = Step(START_UP, "")
        self.by_name = {START_UP: self.current}
        self._names = set(recorder.effects.targets.always_loaded)
        self._modules_seen = 0
        self._process = self._look_at_process()

    def begin(self, path: str) -> Step:
        if path != self.current.path:
            self._end()
            name = self._today.places.portable(path)
            again = self.by_name.pop(name, None)
            self.current = self.by_name[name] = again or Step(name, path)
            self.current.is_silent = self.current.has_plain_items = again is None
        return self.current

    def imported(self) -> None:
        """The current step has loaded its test module."""
        self._end()
        self.current.is_imported = True

    def resume(self, name: str) -> None:
        """The step was only imported, and its items are about to be made after all. The next run makes them in turn."""
        self._end()
        self.current = self.by_name[name]
        self.current.is_late = True

    def forget(self, name: str) -> None:
        """The step was left out, and is about to be taken after all."""
        self._end()
        del self.by_name[name]
        self.current = Step(START_UP, "")

    def reorder(self, names: Iterable[str]) -> None:
        self.by_name = {name: self.by_name[name] for name in names}

    def state(self) -> str:
        """A digest of all that the steps have left for one another. Silent ones have no part in it."""
        self._end()
        imported, loud = self._recorder.imports.preview()
        for step in self.by_name.values():
            if step.is_silent and (step.path in loud or any(map(self._may_keep, step.scopes))):
                step.is_silent = False
            step.has_plain_items &= step.is_imported and not any(map(self._may_keep, step.scopes))
        silent = {name for name, step in self.by_name.items() if step.is_silent}
        # Any edit of a class shows in the set of subclasses, which few read.
        libraries = dict(imported.written.get(LIBRARIES, {}))
        if not any(SUBCLASSES.encode() in (each.text or b"") for each in self._today.sources.by_path.values()):
            libraries.pop(SUBCLASSES, None)
        tables = ({**imported.written, LIBRARIES: libraries}, imported.modules)
        shared = [sorted((file, sorted(table[file].items())) for file in table.keys() - silent) for table in tables]
        loaded = sorted(name for step in self.by_name.values() if not step.is_silent for name in step.loaded)
        return digest_of(shared, loaded, imported.search_path)

    def stand_in_for(self, step: Step, standard: Iterable[str]) -> bool:
        """Import what the file takes from the standard library, as others may count on it. Returns whether that is all.

        A submodule shows as an attribute of its package, so the file itself may count on one that another had loaded.
        """
        source = self._today.sources.at(step.path)
        statements = source.outline.statements if step.path.endswith(".py") else ()
        for module, names in (ref for each in statements if each.is_import for ref in each.uses.imports):
            if module.partition(".")[0] in sys.stdlib_module_names and module.encode() in (source.text or b""):
                __import__(module, fromlist=names)
        missing = (name.encode().split(b".") for name in standard if name not in sys.modules)
        return not any(all(part in (source.text or b"") for part in parts) for parts in missing)

    def wanted_by_others(self, names: Iterable[str]) -> set[str]:
        """The files among these that other code may import, or look for among the loaded modules."""
        reaches = [module.source.reach for module in self._modules.by_path.values()]
        if any(each.surveys_modules for each in reaches):
            return set(names)
        words = set[str]().union(*(each.mentions for each in reaches))
        return {name for name in names if name.rpartition("/")[2].removesuffix(".py") in words}

    def actions(self, step: Step) -> Trace:
        """Decides what the step does to the process."""
        roots: list[Vertex] = []
        for module in step.modules:
            roots.append(self._today.fact(Kind.ACTIONS, module.source.name))
            for statement in module.source.outline.statements:
                if statement.is_import:  # What the names stand for matters only to the statements that use them.
                    roots += module.scopes[statement.index].nodes if statement.index in module.scopes else ()
                    refs = (ref for refs in statement.imports.values() for ref in refs)
                    roots += (Node(nodes.IMPORT, name=module.absolute(ref.module)) for ref in refs)
                elif not statement.traits & IS_PASSIVE:
                    roots.append(module.node_of(statement))
        return self._trace(roots)

    def origin(self, step: Step) -> Trace:
        """What decides its items."""
        trace = self._trace(self._origin(step))
        files = self._recorder.reachability.source_files(trace) - {step.name}
        return trace.join(self._trace(each for file in files for each in self._tests_in(file)))

    def plugins(self) -> Trace:
        """The text of all that may define a hook or a shared fixture, which no step's actions show."""
        modules = (each for each in self._modules.by_path.values() if each.source.name not in self.by_name)
        sources = (each.source for each in modules)
        found = (each for each in sources if b"pytest" in (each.text or b"") or each.name.endswith("conftest.py"))
        return self._trace(self._recorder.text_of(each.name) for each in found)

    def reading_later_writes(self, names: Container[str]) -> set[str]:
        """The steps among these that read what a later one writes."""
        effects, reachability, found = self._recorder.effects, self._recorder.reachability, set()
        written_later: set[Node] = set()
        for step in reversed(self.by_name.values()):
            if step.name in names and reachability.among(written_later, [nodes.AMBIENT, *self._origin(step)]):
                found.add(step.name)
            for module in step.modules:
                written_later |= effects.cells_written_by(module) - {nodes.SUBCLASSES, nodes.UNPINNED}
        return found

    def seen(self) -> Trace:
        """All that collection has used, apart from the text of Python files."""
        scopes = [scope for module in self._modules.by_path.values() for scope in module.scopes.values()]
        scopes += (scope for step in self.by_name.values() for scope in step.scopes)
        roots = [each for scope in scopes for each in scope.nodes if type(each) is Fact or each.kind == nodes.SEARCH]
        roots += (Node(nodes.PACKAGE, name=name) for name in self._recorder.packages.names())
        files = (step for step in self.by_name.values() if step.path and step.path not in self._modules.by_path)
        return self._trace([*roots, *(self._today.fact(Kind.FILE, step.name) for step in files)])

    def inputs_of_imports(self) -> list[Fact]:
        """Of all that has been loaded so far, the text of its files included."""
        seen = self.seen()
        texts = (self._recorder.text_of(each.source.name) for each in self._modules.by_path.values())
        return list(unfolded([*self._recorder.reachability.facts(seen.shared), *seen.own, *texts]))

    def _origin(self, step: Step) -> Iterator[Vertex]:
        own = self._modules.by_path.get(step.path)
        yield self._recorder.text_of(step.name) if own else self._today.fact(Kind.FILE, step.name)
        yield from (node for scope in step.scopes for node in scope.nodes)
        for module in [own] if own else ():
            yield Node(nodes.LOADING, module.path, number=1)
            for statement in module.source.outline.binders.get(ANY_NAME, ()):
                for ref in statement.imports.get(ANY_NAME, ()):
                    stars = self._modules.follow(module, Ref(ref.module, ())).ends_at
                    yield from (Node(nodes.WHOLE, each.path, number=1) for each in stars)

    def _trace(self, roots: Iterable[Vertex]) -> Trace:
        scope = Scope()
        scope.add(roots)
        return self._recorder.trace([scope])

    def _tests_in(self, file: str) -> Iterator[Vertex]:
        """A test that another file inherits or imports is found by no name which that one uses."""
        source = self._today.sources.named(file)
        yield self._today.fact(Kind.TESTS, file)
        if source.path in self._modules.by_path and any(map(is_test_name, source.outline.binders)):
            yield from (self._recorder.text_of(file), Node(nodes.LOADING, source.path, number=1))

    def _may_keep(self, scope: Scope) -> bool:
        """A hook that counts or remembers can give one file's items to the next."""
        functions = (node for node in scope.nodes if isinstance(node, Node) and node.kind == nodes.FUNCTION)
        return any(self._modules.by_path[node.where].may_keep(node.name) for node in functions)

    def _end(self) -> None:
        step, process = self.current, self._look_at_process()
        new_modules = list(itertools.islice(self._modules.by_path.values(), self._modules_seen, None))
        self._modules_seen += len(new_modules)
        step.modules += new_modules
        new_names = sys.modules.keys() - self._names
        self._names |= new_names
        step.loaded.update(foreign := [name for name in new_names if _is_foreign(name)])
        if step.is_imported:
            step.has_plain_items &= not foreign and process == self._process
        own = {name for module in step.modules if module.path == step.path for name in module.names}
        step.is_silent &= step.loaded <= own and all(module.path == step.path for module in step.modules)
        step.is_silent &= process == self._process
        self._process = process

    def _look_at_process(self) -> object:
        return (list(sys.path), self._count_plugins(), self._recorder.deeds)


def _is_foreign(module: str) -> bool:
    top = module.partition(".")[0]
    return top not in sys.stdlib_module_names and top != __name__.partition(".")[0]
