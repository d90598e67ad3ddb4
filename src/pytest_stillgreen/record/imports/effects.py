"""What each statement changed while it was imported, besides the names that it binds.

A statement that changes something becomes a writer of that thing's cell. The writers seen in this run's
collection are part of the thing's digest, so a writer that is new or gone counts as a change.
"""

import types
from collections.abc import Callable, Iterator, Set
from typing import NamedTuple

from ...inputs.current import CurrentDigests
from ...inputs.imported import LIBRARIES
from ...inputs.model import digest_of
from ...inputs.roles import PACKAGE, PROJECT, STDLIB, role_of
from ...observe.calls import Calls
from ...source.outline import IS_INERT, IS_MAIN_BLOCK, Statement
from ...source.uses import Change, How, Ref, Root
from .. import objects
from ..library_sites import LibrarySite, cell_of
from ..names import nodes
from ..names.modules import Module, Modules
from ..names.nodes import Node, Scope, cell
from ..names.reachability import Reachability
from ..objects import MISSING, attribute, can_change, home_of
from ..sites import Site
from .arguments import Arguments
from .order import Order, moment_of
from .targets import Targets


class Claim(NamedTuple):
    """An adapter knows who relies on what a statement hands to its library."""

    topic: str  # The statement changes this, in place of the library and of the objects that it names.
    decorators: frozenset[str] = frozenset()  # the methods through which it does so


class Writes:
    """By cell."""

    def __init__(self) -> None:
        self.writers: dict[Node, list[tuple[Module, Statement]]] = {}
        self.values: dict[Node, list[Arguments]] = {}
        self.by_module: dict[Module, set[Node]] = {}
        self.found_by: dict[Node, list[str]] = {}  # what a statement or a package found, as far as the order decides


class Effects:
    def __init__(self, today: CurrentDigests, modules: Modules, reachability: Reachability) -> None:
        self._today, self._modules, self._reachability = today, modules, reachability
        self.targets = Targets(modules)
        self.claims: list[Callable[[Module, Statement], Claim | None]] = []
        self.known: dict[Scope | None, Set[Node]] = {}  # what statements were seen to change in another process
        self._entered: dict[Scope | None, set[Site]] = {}
        self._classes: dict[Scope | None, dict[tuple[int, int], tuple[type, object]]] = {}
        self._met: dict[Scope | None, dict[Node, object]] = {}  # the globals that a call may rebind, as it found them
        self._of_site: dict[Site, set[Node]] = {}
        self._tapped: dict[Node, list[Node]] = {}  # by library function
        self._tapped_in: dict[Site, set[Change]] = {}
        self._handed_over: dict[Scope | None, list[tuple[Node, Arguments]]] = {}
        self._setters_seen: dict[Scope | None, set[str]] = {}
        self._set_variables: set[Scope | None] = set()
        self._found: tuple[list[Module], Writes] | None = None
        self._eager = Writes()

    def entered(self, statement: Scope, site: Site, frame: types.FrameType, calls: Calls) -> None:
        if site not in self._tapped_in:
            self._tap_library_calls(site, calls)
        self._entered.setdefault(statement, set()).add(site)
        for name in site.rebinds:
            self._met.setdefault(statement, {}).setdefault(
                cell(site.module.path, name), site.module.namespace.get(name)
            )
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

    def sets_a_variable(self, owner: Scope) -> None:
        if owner.is_statement:
            self._set_variables.add(owner)

    def reads_a_set_variable(self, owner: Scope, name: str, setter: Scope) -> None:
        """A package's import counts as one piece of work."""
        if owner.stands_for not in (None, nodes.package_cell("")):
            origin = self._statement_of(setter)
            self._setters_seen.setdefault(owner, set()).add(f"{name} {origin.digest if origin else ''}")

    def _statement_of(self, scope: Scope) -> Statement | None:
        node = scope.stands_for if scope.is_statement else None
        return self._modules.by_path[node.where].source.outline.statements[node.number] if node else None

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
                        self._tapped[cell_of(code)] = targets
                        calls.watch(found.value)
                        tapped.add(change)

    def find(self, modules: list[Module], *, eager: bool) -> Writes:
        """Call this when no import is under way. Modules are eager if they come before the plan."""
        if self._found is None or self._found[0] != modules:
            for module in modules:
                self.targets.aliases.add(module)
            self.targets.counts_by_value, self._of_site, writes = eager, {}, Writes()
            for module in modules:
                self._find(module, writes, eager=eager)
            if eager:
                self._put_in_order(modules, writes)
                for target in self._taken_by_submodules(modules):
                    writes.found_by.setdefault(target, []).append("submodule")
            self._found = (list(modules), writes)
        return self._found[1]

    def settle(self, modules: list[Module], *, eager: bool) -> None:
        writes, self._found = self.find(modules, eager=eager), None
        for target, writers in writes.writers.items():
            found = [module.node_of(each) for module, each in writers]
            if not eager:  # No digest shows a writer that is new.
                kind = nodes.LOADING if target == nodes.SUBCLASSES else nodes.IMPORTS
                found += (Node(kind, module.path) for module, _ in writers)
            self._reachability.keep(target, found if target != nodes.UNPINNED else ())
        for target, values in writes.values.items():
            self._reachability.keep(target, (node for arguments in values for node in arguments.definitions))
        for scope in (scope for module in modules for scope in module.scopes.values()):
            self.known.pop(scope, None)
            for table in (self._entered, self._classes, self._handed_over, self._met):
                table.pop(scope, None)
        self._eager = writes if eager else self._eager
        self.targets.aliases.release()

    def cells_written_by(self, module: Module) -> set[Node]:
        return self._eager.by_module.get(module, set())

    def digests(self, writes: Writes) -> dict[str, dict[str, str]]:
        """As `Imported.written`."""
        written: dict[str, dict[str, str]] = {}
        cells = {*writes.writers, *writes.values, *self.targets.counters, *writes.found_by}
        for target in (each for each in cells - {nodes.UNPINNED} if each.kind == nodes.CELL):
            writers = [
                (module.source.name, statement.digest, *writes.found_by.get(module.node_of(statement), ()))
                for module, statement in writes.writers.get(target, ())
            ]
            found = (objects.find(module, ref) for module, ref in self.targets.counters.get(target, ()))
            values = (attribute(each.value, *each.rest) for each in found)
            counts = sorted(value for value in values if type(value) in (int, float))  # type: ignore[type-var]
            handed_over = [each.digest for each in writes.values.get(target, ())] + writes.found_by.get(target, [])
            if writers or counts or handed_over:
                module = self._modules.by_path.get(target.where)
                file = module.source.name if module else LIBRARIES
                written.setdefault(file, {})[target.name] = digest_of(writers, counts, handed_over or None)
        return written

    def _find(self, module: Module, writes: Writes, *, eager: bool) -> None:
        written = writes.by_module.setdefault(module, set())
        module.effects = []
        for statement in module.source.outline.statements:
            if statement.traits & (IS_INERT | IS_MAIN_BLOCK):
                continue
            targets = set(self._written_by(module, statement, self._claim(module, statement) if eager else None))
            for target, arguments in self._handed_over.get(module.scopes.get(statement.index), ()):
                if eager and arguments.is_exact:
                    writes.values.setdefault(target, []).append(arguments)
                    written.add(target)
                else:
                    targets.add(target)
            written |= targets
            self._note_effects(module, statement, targets - {nodes.SUBCLASSES, nodes.UNPINNED})
            for target in targets:
                if target.where != module.path or target.name not in statement.binds:
                    writes.writers.setdefault(target, []).append((module, statement))

    def _note_effects(self, module: Module, statement: Statement, targets: set[Node]) -> None:
        """A statement that binds nothing is there for some effect, if only to print or warn."""
        tables = (ref.path[0] for ref in statement.uses.refs if ref.path and module.has_a_late_table(ref.path[0]))
        targets = targets - {cell(module.path, name) for name in (*statement.binds, *tables)}
        if targets or not statement.binds:
            module.effects.append((statement.digest, *sorted(each.name for each in targets)))
            module.affects_others |= not statement.binds or any(each.where != module.path for each in targets)

    def _put_in_order(self, modules: list[Module], writes: Writes) -> None:
        for places in writes.writers.values():
            places.sort(key=moment_of)
        order = Order(self._modules, writes.writers)
        for module in modules:
            for statement in (each for each in module.source.outline.statements if not each.is_inert):
                scope = module.scopes.get(statement.index)
                found = [*order.early_reads((module, statement), self._entered.get(scope, ()))]
                if found := sorted([*found, *self._setters_seen.get(scope, ())]):
                    for target in (module.node_of(statement), *(cell(module.path, name) for name in statement.binds)):
                        writes.found_by.setdefault(target, []).extend(found)
        for scope, seen in self._setters_seen.items():
            if scope and scope.stands_for and not scope.is_statement:
                writes.found_by[scope.stands_for] = sorted(seen)

    def _taken_by_submodules(self, modules: list[Module]) -> Iterator[Node]:
        """Importing a submodule stores it in its package, in the place of whatever had that name."""
        for parent, _, name in (each.rpartition(".") for module in modules for each in module.names):
            for package in self._modules.by_name.get(parent, ()):
                if objects.is_a(package.namespace.get(name), types.ModuleType):
                    passed = self._modules.follow(package, Ref("", (name,))).names
                    binders = (
                        each for holder, bound in passed for each in holder.source.outline.binders.get(bound, ())
                    )
                    yield from [cell(package.path, name)] if any(not each.is_import for each in binders) else ()

    def _claim(self, module: Module, statement: Statement) -> Claim | None:
        """What a test file defines concerns few tests anyway."""
        found = (claim(module, statement) for claim in self.claims if not module.has_tests)
        return next(filter(None, found), None)

    def _written_by(self, module: Module, statement: Statement, claim: Claim | None) -> Iterator[Node]:
        if statement.is_import:
            yield from self.targets.of_import(module, statement)
            return
        for change in statement.uses.behaviours[0].changes:
            if not (claim and _is_part_of(claim, change)):
                yield from self.targets.of_change(module, change, statement)
        if claim:
            yield from (cell(nodes.OF_LIBRARIES, claim.topic), nodes.UNPINNED)
            yield from [nodes.SUBCLASSES] if statement.classes else ()
        else:
            yield from self.targets.of_classes(module, statement)
            yield from self.targets.aliases.registries_of(module, statement)
        scope = module.scopes.get(statement.index)
        yield from self.known.get(scope, ())
        if scope in self._set_variables:
            yield nodes.AMBIENT
        sites = self._entered.get(scope, set())
        for site in sites:
            if site not in self._of_site:
                changes = (
                    each
                    for each in site.behaviour.changes - self._tapped_in[site]
                    if each.root in (Root.GLOBAL, Root.RESULT) and not _is_part_of_getting(site, each)
                )
                self._of_site[site] = {
                    target for each in changes for target in self.targets.of_change(site.module, each)
                }
            yield from self._of_site[site]
            if site.changes_own_state and not any(site.is_nested_in(other) for other in sites):
                yield from site.own_cells
        for target, met in self._met.get(scope, {}).items():
            # A getter makes its object once. Those who find it there change nothing.
            is_there_to_stay = can_change(met) and self._modules.by_path[target.where].namespace.get(target.name) is met
            yield from () if is_there_to_stay else [target]
        for owner, shared in self._classes.get(scope, {}).values():
            yield from self.targets.aliases.changed_with(shared) if can_change(shared) else ()
            is_ours = objects.role_of_class(owner) == PROJECT
            yield from (
                objects.class_cells(self._modules, owner) if is_ours else self.targets.of_library(home_of(owner), "")
            )


def _is_part_of_getting(site: Site, change: Change) -> bool:
    """Whether it binds one of the function's globals, or hands out one that it may have bound."""
    is_handed_out = change.how is How.PASS and not change.for_effect and not change.ref.module
    return change.rebinds_a_global or (is_handed_out and change.ref.path in [(each,) for each in site.rebinds])


def _is_part_of(claim: Claim, change: Change) -> bool:
    if change.how is How.CALL and change.decorates:
        return change.ref.path[-1] in claim.decorators
    return change.how is How.PASS and not change.for_effect
