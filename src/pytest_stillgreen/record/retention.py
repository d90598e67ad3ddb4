"""What a function of the project may keep, judged from its text.

A keeper stores into a global, a closure, or an attribute that some code checks for "is it there yet?",
or it is memoised.
"""

from collections.abc import Set
from typing import NamedTuple

from ..inputs.outline import ANY_NAME
from ..inputs.roles import PROJECT
from ..inputs.uses import Change, How, Root
from . import objects
from .effects import Effects
from .nodes import Node, cell
from .sites import IMPLICIT_GUARDS, Site

_CONSTRUCTORS = ("__init__", "__post_init__", "__setstate__", "__attrs_post_init__")


class Holder(NamedTuple):
    """A store through a parameter or a variable of an enclosing function."""

    variable: str
    attributes: tuple[str, ...]
    rebinds: bool
    root: Root = Root.PARAMETER
    is_checked_here: bool = True


class Retention:
    def __init__(self, site: Site, guards: Set[str], effects: Effects, *, memoised: bool) -> None:
        """`guards` holds the names that the functions entered so far check."""
        self.cells: list[Node] = []  # for state that always lasts
        self.watched: list[Change] = []  # global state, to be compared before and after
        self.is_opaque = False  # some of the state cannot be compared
        self.holders: list[Holder] = []
        self.is_setter = False  # it stores what its caller worked out
        self.awaited: set[str] = set()  # it would keep more if one of these turned out to be a guard
        self._site, self._effects = site, effects
        behaviour = site.behaviour
        if behaviour.per_instance and behaviour.parameters:
            self.holders.append(Holder(behaviour.parameters[0], (site.code.co_name,), rebinds=True))
        elif behaviour.memoised or memoised:
            self._add_own_state()
        has_arguments = len(behaviour.parameters) > (behaviour.parameters[:1] in (("self",), ("cls",)))
        for change in sorted(behaviour.changes, key=repr):
            names = _checkable_names(change)
            is_checked_here = not (behaviour.guards | behaviour.tested).isdisjoint(names)
            is_checked_here |= site.code.co_name in IMPLICIT_GUARDS
            if change.root is Root.GLOBAL:
                keeps = self._add_global(change, is_checked_here)
            elif not change.is_store or self._builds_own_object(change):
                continue
            elif keeps := is_checked_here or not guards.isdisjoint(names):
                is_object = change.how is How.FILL or len(change.ref.path) > 1
                if change.root is Root.PARAMETER or (is_object and is_checked_here):
                    self._add_holder(change, is_checked_here)
                else:
                    self._add_own_state()
            else:
                self.awaited.update(names)
            self.is_setter |= keeps and (change.stores_argument or (has_arguments and not is_checked_here))
        self.is_setter &= site.code.co_name not in IMPLICIT_GUARDS
        # Python skips these functions on a hit, so nothing shows who asks for the value later.
        self.is_skipped_on_a_hit = behaviour.per_instance or site.code.co_name in IMPLICIT_GUARDS
        self.cells = list(dict.fromkeys(self.cells))

    def __bool__(self) -> bool:
        return bool(self.cells or self.holders)

    def state(self) -> list[list[int] | None]:
        module = self._site.module
        return [
            objects.snapshot(
                objects.find(module, each.ref), fills=each.how is not How.SET, contents_only=self.is_setter
            )
            for each in self.watched
        ]

    def _add_own_state(self) -> None:
        self.cells += self._site.own_cells
        self.is_opaque = True

    def _add_holder(self, change: Change, is_checked_here: bool) -> None:
        holder = Holder(change.ref.path[0], change.ref.path[1:], change.how is How.SET, change.root, is_checked_here)
        if holder not in self.holders:
            self.holders.append(holder)

    def _add_global(self, change: Change, is_checked_here: bool) -> bool:
        if not change.is_store and not (change.how is How.CALL and change.for_effect and is_checked_here):
            return False
        module = self._site.module
        found = objects.find(module, change.ref)
        if not change.is_store and not (found.rest and objects.can_change(found.value)):
            return False
        if objects.role_of_namespace(found.namespace) != PROJECT:
            if not is_checked_here or found.name == "environ":  # Variables have an observer of their own.
                return False
            self.cells += self._site.own_cells
        elif found.name in ("__dict__", "globals") and found.value is objects.MISSING:
            self.cells.append(cell(module.path, ANY_NAME))
            self.is_opaque = True
        else:
            self.cells += self._effects.cells_along(module, change.ref)
        if not any(each.ref == change.ref and each.how is change.how for each in self.watched):
            self.watched.append(change)
        return True

    def _builds_own_object(self, change: Change) -> bool:
        is_own = change.ref.path[:1] == self._site.behaviour.parameters[:1] and change.how is How.SET
        return self._site.code.co_name in _CONSTRUCTORS and is_own and len(change.ref.path) == 2


def _checkable_names(change: Change) -> tuple[str, ...]:
    """The names in a chain whose check would be about this store."""
    path = change.ref.path
    if change.root is Root.PARAMETER:
        return path[1:] or path
    return path[-1:] if change.how is How.SET else path
