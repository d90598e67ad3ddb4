"""What each statement changed while it was imported, besides the names that it binds.

A statement that changes something becomes a writer of that thing's cell. The writers seen in this run's
collection are part of the thing's digest, so a writer that is new or gone counts as a change.
"""

import types
from collections.abc import Iterator

from ..inputs.model import Kind, digest_of
from ..inputs.outline import ANY_NAME, Statement
from ..inputs.roles import PACKAGE, PROJECT, STDLIB, role_of
from ..inputs.today import Today
from ..inputs.uses import Change, How, Root
from ..observe.calls import Calls
from . import nodes, objects
from .arguments import Arguments
from .closures import Closures
from .modules import Module, Modules
from .nodes import Node, Scope, cell, package_cell
from .objects import MISSING, attribute, can_change, home_of
from .sites import LibrarySite, Site
from .targets import Targets


class Effects:
    def __init__(self, today: Today, modules: Modules, closures: Closures) -> None:
        self._today, self._modules, self._closures = today, modules, closures
        self.targets = Targets(modules)
        self._entered: dict[Scope, set[Site]] = {}
        self._classes: dict[Scope, dict[tuple[int, int], tuple[type, object]]] = {}
        self._writers: dict[Node, list[tuple[Module, Statement]]] = {}
        self._of_site: dict[Site, set[Node]] = {}
        self._tapped: dict[Node, list[Node]] = {}  # by library function
        self._tapped_in: dict[Site, set[Change]] = {}
        self._handed_over: dict[Scope | None, list[tuple[Node, Arguments]]] = {}
        self._values: dict[Node, list[str]] = {}
        today.digesters[Kind.NAME] = self._name_digest
        today.digesters[Kind.EFFECTS] = lambda name, _: self._digest(package_cell(name) if name else nodes.AMBIENT)

    def entered(self, statement: Scope, site: Site, frame: types.FrameType, calls: Calls) -> None:
        if site not in self._tapped_in:
            self._tap_library_calls(site, calls)
        self._entered.setdefault(statement, set()).add(site)
        for change in site.may_change_a_class:
            name, *rest = change.ref.path
            rest = rest[:-1] if change.how is How.CALL else rest
            rebinds = change.how in (How.SET, How.COUNT)
            value = frame.f_locals.get(name)
            owner = objects.class_holding(value, tuple(rest), rebinds=rebinds)
            if owner is not None:
                shared = MISSING if rebinds and len(rest) < 2 else attribute(value, *rest[:1])
                key = (objects.address(owner), objects.address(shared))
                self._classes.setdefault(statement, {})[key] = (owner, shared)

    def library_entered(self, statement: Scope, site: LibrarySite, frame: types.FrameType) -> None:
        caller = frame.f_back
        if site.cell in self._tapped and caller is not None and caller.f_code.co_filename in self._modules.by_filename:
            arguments = Arguments(dict(frame.f_locals), self._today.places, self._modules)
            self._handed_over.setdefault(statement, []).extend(
                (target, arguments) for target in self._tapped[site.cell]
            )

    def _tap_library_calls(self, site: Site, calls: Calls) -> None:
        """Watching a call shows whether it happens, and with which values."""
        tapped = self._tapped_in[site] = set()
        for change in site.behaviour.changes:
            if change.root is Root.GLOBAL and change.how is How.CALL and change.for_effect:
                found = objects.find(site.module, change.ref)
                library = self.targets.owning_library(site.module, change, found)
                targets = list(self.targets.of_library(*library)) if library else []
                if targets and not found.rest and type(found.value) is types.FunctionType:
                    code = found.value.__code__
                    if role_of(code.co_filename) in (PACKAGE, STDLIB):
                        self._tapped[cell(code.co_filename, str(code.co_firstlineno))] = targets
                        calls.watch(found.value)
                        tapped.add(change)

    def settle(self, imported: list[tuple[Module, bool]]) -> None:
        """Call this when no import is under way, with each module and whether it came before the plan."""
        for module, _ in imported:
            self.targets.aliases.add(module)
        for module, eager in imported:
            self._settle(module, eager=eager)

    def _settle(self, module: Module, *, eager: bool) -> None:
        self.targets.counts_by_value, self._of_site = eager, self._of_site if eager else {}
        for statement in module.source.outline.statements:
            if statement.is_inert or statement.is_main_block:
                continue
            targets = set(self._written_by(module, statement))
            for target, arguments in self._handed_over.pop(module.scopes.get(statement.index), ()):
                if eager and arguments.is_exact:
                    self._closures.keep(target, arguments.definitions)
                    self._values.setdefault(target, []).append(arguments.digest)
                else:
                    targets.add(target)
            for target in targets:
                if target.where != module.path or target.name not in statement.binds:
                    writer = module.node_of(statement) if eager else Node(nodes.LOADING, module.path)
                    self._closures.keep(target, [writer])
                    if eager:
                        self._writers.setdefault(target, []).append((module, statement))

    def _written_by(self, module: Module, statement: Statement) -> Iterator[Node]:
        if statement.is_import:
            yield from self.targets.of_import(module, statement)
            return
        for change in statement.uses.behaviours[0].changes:
            yield from self.targets.of_change(module, change, statement)
        yield from self.targets.of_classes(module, statement)
        scope = module.scopes.get(statement.index) or Scope()
        sites = self._entered.pop(scope, set())
        for site in sites:
            if site not in self._of_site:
                changes = (
                    each
                    for each in site.behaviour.changes - self._tapped_in[site]
                    if each.root in (Root.GLOBAL, Root.RESULT)
                )
                self._of_site[site] = {
                    target for each in changes for target in self.targets.of_change(site.module, each)
                }
            yield from self._of_site[site]
            if site.changes_own_state and not any(site.is_nested_in(other) for other in sites):
                yield from site.own_cells
        for owner, shared in self._classes.pop(scope, {}).values():
            yield from self.targets.aliases.changed_with(shared) if can_change(shared) else ()
            is_ours = objects.role_of_class(owner) == PROJECT
            yield from (
                objects.class_cells(self._modules, owner) if is_ours else self.targets.of_library(home_of(owner), "")
            )

    def _name_digest(self, file: str, name: str) -> str:
        path = self._today.places.absolute(file)
        binding = self._today.sources.at(path).digest(Kind.BINDING, name)
        written = self._digest(cell(path, name)) + self._digest(cell(path, ANY_NAME))
        return f"{binding}+{digest_of(written)}" if written else binding

    def _digest(self, target: Node) -> str:
        writers = [(module.source.name, statement.digest) for module, statement in self._writers.get(target, ())]
        found = (objects.find(module, ref) for module, ref in self.targets.counters.get(target, ()))
        values = (attribute(each.value, *each.rest) for each in found)
        counts = sorted(value for value in values if type(value) in (int, float))  # type: ignore[type-var]
        state = (writers, counts, self._values.get(target))
        return digest_of(*state) if any(state) else ""
