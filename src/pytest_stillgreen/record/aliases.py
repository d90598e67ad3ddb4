"""Which names lead to an object, and which named objects lie inside it. Found by identity, after an import."""

from collections.abc import Iterator
from types import FunctionType

from ..inputs.outline import is_test_name
from . import objects
from .modules import Module
from .nodes import Node, cell
from .objects import address


class Aliases:
    def __init__(self) -> None:
        self._named: dict[int, list[Node]] = {}
        self._around: dict[int, list[Node]] = {}
        self._values: list[object] = []  # Keeps the addresses of named objects valid.

    def release(self) -> None:
        """A test may drop one and expect it to be finalised. An address that is used again only widens."""
        self._values = []

    def add(self, module: Module) -> None:
        binders = module.source.outline.binders
        for name, value in list(module.namespace.items()):
            if any(not statement.is_import for statement in binders.get(name, ())):
                target = cell(module.path, name)
                if objects.can_change(value) or objects.is_a(value, type):
                    self._named.setdefault(address(value), []).append(target)
                    self._values.append(value)
                is_bare = type(value) is FunctionType and is_test_name(name) and not any(objects.kept_by(value))
                for inner in () if is_bare else objects.reachable(*objects.kept_by(value)):
                    self._around.setdefault(address(inner), []).append(target)

    def changed_with(self, value: object, *, with_classes: bool = False) -> Iterator[Node]:
        """A change somewhere in the value may be one of what it holds, and is one of what holds it."""
        yield from self._around.get(address(value), ())
        for inner in objects.reachable(value, with_classes=with_classes) if not objects.is_a(value, type) else ():
            yield from self._named.get(address(inner), ())
