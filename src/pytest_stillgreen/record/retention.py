"""What a function of the project may keep, judged from its text.

A keeper stores into a global, a closure, or an attribute that some code checks for "is it there yet?",
or it is memoised.
"""

import sys
from collections.abc import Set
from types import ModuleType
from typing import NamedTuple

from ..inputs.outline import ANY_NAME
from ..inputs.roles import PROJECT
from ..inputs.uses import ALL_ATTRIBUTES, Change, How, Ref, Root
from . import objects
from .library_sites import IMPLICIT_GUARDS
from .nodes import Node, cell, filed_cell, work_cell
from .sites import Site
from .targets import Targets

_CONSTRUCTORS = ("__init__", "__post_init__", "__setstate__", "__attrs_post_init__")


class Holder(NamedTuple):
    """A store through a parameter or a variable of an enclosing function."""

    variable: str
    attributes: tuple[str, ...]
    rebinds: bool
    root: Root = Root.PARAMETER
    is_checked_here: bool = True
    through: str = ""  # the holder's method that may do it
    only_shares: bool = False
    is_element: bool = False


class Retention:
    def __init__(self, site: Site, guards: Set[str], targets: Targets, *, memoised: bool) -> None:
        """`guards` holds the names that the functions entered so far check."""
        self.cells: list[Node] = []  # for state that always lasts
        self.watched: list[Change] = []  # global state, to be compared before and after
        self.is_opaque = False  # some of the state cannot be compared
        self.unloaded: list[Ref] = []  # global state of modules that it has yet to import
        self.holders: list[Holder] = []
        self.is_setter = False  # it stores what its caller worked out
        self.needs_its_caller = False  # so following it would not show all of its work
        self.shares_a_table = False  # it puts a global one where its callers may fill it
        self.awaited: set[str] = set()  # it would keep more if one of these turned out to be a guard
        self._site, self._targets = site, targets
        self._has_own_state = False
        behaviour = site.behaviour
        if behaviour.per_instance and behaviour.parameters:
            self.holders.append(Holder(behaviour.parameters[0], (site.code.co_name,), rebinds=True))
        elif behaviour.memoised or memoised:
            self._add_own_state()
        checked = behaviour.guards | behaviour.tested
        self.is_constructor = site.code.co_name in _CONSTRUCTORS and bool(behaviour.parameters)
        # Python skips these functions on a hit, so nothing shows who asks for the value later.
        self.is_skipped_on_a_hit = behaviour.per_instance or site.code.co_name in IMPLICIT_GUARDS
        has_arguments = len(behaviour.parameters) > (behaviour.parameters[:1] in (("self",), ("cls",)))
        # As in counting users, to set up for the first.
        counted = {each.ref.path[0] for each in behaviour.changes if _is_checked_count(each, behaviour.guards)}
        for change in sorted(filter(may_keep, behaviour.changes)):
            is_checked_here = not checked.isdisjoint(_checkable_names(change)) or site.code.co_name in IMPLICIT_GUARDS
            is_checked_here |= change.root is Root.PARAMETER and change.ref.path[0] in counted
            is_checked_here |= change.root is Root.PARAMETER and change.how is How.SET and ALL_ATTRIBUTES in checked
            through = ""
            if change.how is How.SUPPLY:
                *path, through = change.ref.path
                change, is_checked_here = change._replace(how=How.FILL, ref=Ref(change.ref.module, (*path,))), True
                if change.root is Root.GLOBAL and not self._is_ours(change):
                    continue
            if change.root is Root.RESULT:
                self.is_setter |= self._add_result(change, guards) and has_arguments and not change.is_checked
                continue
            if change.root is Root.GLOBAL and change.only_shares:
                self._add_shared_table(change)
                continue
            if change.root is Root.GLOBAL:
                keeps = self._add_global(change, is_checked_here)
            else:
                keeps = change.is_store and self._add_variable(change, is_checked_here, guards, through)
            self.is_setter |= keeps and (change.stores_argument or (has_arguments and not is_checked_here))
            self.needs_its_caller |= keeps and change.is_from_argument
        self.is_setter &= site.code.co_name not in IMPLICIT_GUARDS
        self.needs_its_caller &= site.code.co_name not in IMPLICIT_GUARDS
        self.needs_its_caller |= self.is_setter or self.shares_a_table
        sets_arguments = all(each.how is How.SET and each.stores_argument for each in self.watched)
        self.only_sets_arguments = sets_arguments and not (self.holders or self.is_opaque or site.can_pause)
        registries = site.registries
        self.cells = [filed_cell(each) if each in registries else each for each in dict.fromkeys(self.cells)]
        self.beyond_the_instance = [
            each
            for each in self.holders
            if not (each.rebinds and len(each.attributes) == 1 and (each.variable,) == behaviour.parameters[:1])
        ]

    def __bool__(self) -> bool:
        return bool(self.cells or self.holders or self.unloaded)

    def locate(self) -> bool:
        """Returns whether any of those modules is there now."""
        loaded = [ref for ref in self.unloaded if not self._is_unloaded(ref)]
        self.cells += (each for ref in loaded for each in self._targets.cells_along(self._site.module, ref))
        return bool(loaded)

    def state(self) -> list[list[int] | None]:
        module = self._site.module
        return [
            objects.snapshot(
                objects.find(module, each.ref), fills=each.how is not How.SET, contents_only=self.is_setter
            )
            for each in self.watched
        ]

    def stored(self) -> list[object]:
        """What is now at the end of each chain."""
        found = (objects.find(self._site.module, each.ref) for each in self.watched)
        return [objects.attribute(each.value, *each.rest) for each in found]

    def values(self) -> list[object]:
        """Of the globals that it stores into, and of the memo around it."""
        module, refs = self._site.module, [change.ref for change in self.watched]
        values = [objects.find(module, ref).value for ref in refs]
        for name, *rest in (node.name.split(".") for node in self._site.nodes) if self._has_own_state else ():
            values.append(objects.attribute(module.namespace.get(name), *rest))
        return [each for value in values for each in objects.kept_by(value)]

    def _add_own_state(self) -> None:
        self.cells += self._site.own_cells
        self.is_opaque = self._has_own_state = True

    def _add_unlocated_state(self) -> None:
        self.cells += map(work_cell, self._site.nodes)
        self.is_opaque = True

    def _add_result(self, change: Change, guards: Set[str]) -> bool:
        """For a store into what a call returns. Other functions that check it go through the same getter."""
        module, is_checked_elsewhere = self._site.module, change.checked_as in guards
        if not (change.is_checked or change.checked_as) or not self._targets.returns_lasting_object(module, change.ref):
            return False
        if change.is_checked or is_checked_elsewhere:
            self._add_unlocated_state()
        if is_checked_elsewhere:
            self.cells += self._targets.cells_along(module, change.ref)
        elif change.checked_as:
            self.awaited.add(change.checked_as)
        return change.is_checked or is_checked_elsewhere

    def _add_variable(self, change: Change, is_checked_here: bool, guards: Set[str], through: str) -> bool:
        path, names = change.ref.path, _checkable_names(change)
        is_own_attribute = change.how is How.SET and path[:-1] == self._site.behaviour.parameters[:1]
        if is_own_attribute and path[-1] == "__dict__" and self._site.behaviour.guards:
            self._add_own_state()  # All instances share their attributes.
        elif (is_own_attribute or path[1:-1] == ("__class__",)) and path[-1] in (self._site.code.co_name, "__class__"):
            self.is_skipped_on_a_hit = is_checked_here = True  # It replaces itself.
        if is_own_attribute and self.is_constructor and not is_checked_here:
            return False
        if not is_checked_here and guards.isdisjoint(names):
            self.awaited.update(names)
            return False
        if change.root is Root.PARAMETER or (is_checked_here and (change.how is How.FILL or len(path) > 1)):
            holder = Holder(
                path[0], path[1:], change.how is How.SET, change.root, is_checked_here, through, change.only_shares
            )
            if holder not in self.holders and path != self._site.keywords:  # That dict is made for the call.
                self.holders.append(holder)
        else:
            self._add_own_state()
        return True

    def _add_shared_table(self, change: Change) -> None:
        found = objects.find(self._site.module, change.ref)
        if objects.is_a(objects.attribute(found.value, *found.rest), objects.TABLES) and self._add_global(
            change, False
        ):
            self.shares_a_table = True

    def _is_ours(self, change: Change) -> bool:
        found = objects.find(self._site.module, change.ref)
        is_there = found.value is not objects.MISSING
        return self._is_unloaded(change.ref) or (is_there and objects.role_of_namespace(found.namespace) == PROJECT)

    def _is_unloaded(self, ref: Ref) -> bool:
        """For `from package import module`, the package alone may be there."""
        name = self._site.module.absolute(ref.module)
        if not ref.module or name.partition(".")[0] in sys.stdlib_module_names:
            return False
        found = objects.find(self._site.module, ref)
        return name not in sys.modules or (found.value is objects.MISSING and "__path__" in found.namespace)

    def _add_global(self, change: Change, is_checked_here: bool) -> bool:
        module = self._site.module
        found = objects.find(module, change.ref)
        if change.how is How.CALL and not found.rest and objects.is_a(found.value, objects.TABLES):
            change = change._replace(how=How.FILL)
        if not change.is_store and not is_checked_here:
            return False
        if self._is_unloaded(change.ref):
            self.unloaded.append(change.ref)
            self.cells += map(work_cell, self._site.nodes) if is_checked_here else ()  # It may be a library's.
            self.is_opaque = True
            return True
        is_module = objects.is_a(found.value, ModuleType) and change.how is How.FILL  # `os.remove` is no `list.remove`.
        if objects.role_of_namespace(objects.state_of(found.value) if is_module else found.namespace) != PROJECT:
            # Variables have an observer of their own.
            if is_checked_here and found.name != "environ" and self._targets.is_library_effect(module, change):
                self._add_unlocated_state()
            return False
        if not change.is_store and not (found.rest and objects.can_change(found.value)):
            return False
        if is_checked_here and (found.rest or change.how is How.FILL) and objects.is_sealed(found.value):
            self._add_unlocated_state()  # No snapshot looks into it.
        if found.name in ("__dict__", "globals") and found.value is objects.MISSING:
            self.cells.append(cell(module.path, ANY_NAME))
            self.is_opaque = True
        else:
            self.cells += self._targets.cells_along(module, change.ref)
        if not any(each.ref == change.ref and each.how is change.how for each in self.watched):
            self.watched.append(change)
        return True


def may_keep(change: Change) -> bool:
    is_call_of_a_global = change.how is How.CALL and change.for_effect and change.root is Root.GLOBAL
    return change.is_store or change.how is How.SUPPLY or is_call_of_a_global


def _is_checked_count(change: Change, guards: Set[str]) -> bool:
    return change.how is How.COUNT and change.root is Root.PARAMETER and change.ref.path[-1] in guards


def _checkable_names(change: Change) -> tuple[str, ...]:
    """The names in a chain whose check would be about this store."""
    path = change.ref.path
    if change.root is Root.PARAMETER:
        return path[1:] or path
    return path[-1:] if change.how is How.SET else path
