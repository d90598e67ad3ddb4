"""Which names lead to an object, and which named objects lie inside it. Found by identity, after an import."""

from collections.abc import Iterator
from types import FunctionType

from ...source.outline import MAY_CALL, Statement, is_test_name
from .. import objects
from ..names.modules import Module
from ..names.nodes import Node, cell
from ..objects import address
from .order import moment_of


class Aliases:
    def __init__(self) -> None:
        self.passive_packages: set[str] = set()  # Their objects hold only the code that a call has handed them.
        self.closed_classes: tuple[type, ...] = ()
        self._named: dict[int, list[Node]] = {}
        self._around: dict[int, list[Node]] = {}
        self._holding_code: dict[int, list[tuple[Module, str]]] = {}  # the names in which a class or function lies
        self._changed_with: dict[tuple[int, bool], set[Node]] = {}
        self._values: list[object] = []  # Keeps the addresses of named objects valid.

    def release(self) -> None:
        """A test may drop one and expect it to be finalised. An address that is used again only widens."""
        self._values, self._changed_with = [], {}

    def add(self, module: Module) -> None:
        self._changed_with = {}
        binders = module.source.outline.binders
        for name, value in list(module.namespace.items()):
            if any(not statement.is_import for statement in binders.get(name, ())):
                target = cell(module.path, name)
                is_test = type(value) is FunctionType and is_test_name(name)
                if not is_test and (objects.can_change(value) or objects.is_a(value, (type, FunctionType))):
                    self._named.setdefault(address(value), []).append(target)
                    self._values.append(value)
                is_passive = objects.home_of(type(value)).partition(".")[0] in self.passive_packages
                is_bare = is_test and not any(objects.kept_by(value))
                for inner in (
                    ()
                    if is_bare
                    else objects.reachable(*objects.kept_by(value), with_code=True, ends=self.closed_classes)
                ):
                    if objects.is_a(inner, (type, FunctionType)):
                        if not is_passive:
                            self._holding_code.setdefault(address(inner), []).append((module, name))
                    else:
                        self._around.setdefault(address(inner), []).append(target)

    def registries_of(self, module: Module, statement: Statement) -> Iterator[Node]:
        """Names that were bound before the statement, and yet hold the class or function that it defines."""
        for defined in statement.binds if statement.traits & MAY_CALL else ():
            value = module.namespace.get(defined)
            for holder, name in self._holding_code.get(address(value), ()) if _is_defined_as(value, defined) else ():
                last = holder.source.outline.binders[name][-1]
                if moment_of((holder, last)) < moment_of((module, statement)):
                    yield cell(holder.path, name)

    def is_named(self, value: object) -> bool:
        return address(value) in self._named

    def changed_with(self, value: object, *, with_classes: bool = False) -> set[Node]:
        """A change somewhere in the value may be one of what it holds, and is one of what holds it."""
        key = (address(value), with_classes)
        if key not in self._changed_with:  # Thousands of statements may fill one table.
            self._changed_with[key] = set(self._around_and_inside(value, with_classes))
            self._values.append(value)
        return self._changed_with[key]

    def _around_and_inside(self, value: object, with_classes: bool) -> Iterator[Node]:
        for shared in (value, *objects.elements_of(value)):  # A shallow copy holds the same elements.
            yield from self._around.get(address(shared), ())
        is_code = objects.is_a(value, (type, FunctionType))
        for inner in [value] if is_code else objects.reachable(value, with_code=with_classes, ends=self.closed_classes):
            yield from self._named.get(address(inner), ())


def _is_defined_as(value: object, name: str) -> bool:
    if objects.is_a(value, type):
        return bool(type.__getattribute__(value, "__name__") == name)
    return type(value) is FunctionType and value.__name__ == name
