"""What a project function hands to a library at import, when that can be told exactly.

Collection runs in every run, so such arguments can be compared by value. The statement that led to the
call, with all that it reaches, then need not be an input of everyone who uses the library.
"""

import types

from ...inputs.model import digest_of
from ...inputs.places import Places
from ...inputs.roles import PROJECT
from ...inputs.values import Fingerprint
from .. import objects
from ..names import nodes
from ..names.modules import Modules
from ..names.nodes import Node

_MAX_DEPTH = 6
_BOOKKEEPING = ("__dict__", "__weakref__", "__firstlineno__", "__static_attributes__")


class Arguments:
    def __init__(self, values: dict[str, object], places: Places, modules: Modules) -> None:
        self._modules = modules
        self._fingerprint = Fingerprint(places)
        self.definitions: set[Node] = set()  # of the project's classes and functions among the values
        self.digest = digest_of({name: self._describe(value, 0) for name, value in values.items()})

    @property
    def is_exact(self) -> bool:
        return self._fingerprint.exact

    def _describe(self, value: object, depth: int) -> object:
        if depth > _MAX_DEPTH or type(value) not in (type, types.FunctionType):
            return self._fingerprint.digest(value)
        assert isinstance(value, type | types.FunctionType)
        if objects.role_of_class(value) != PROJECT:
            return (value.__module__, value.__qualname__)
        top = value.__qualname__.partition(".")[0]
        for module in self._modules.by_name.get(value.__module__, ()):
            is_made_by_a_function = top in module.source.outline.bodies and top != value.__qualname__
            self.definitions.add(Node(nodes.FUNCTION if is_made_by_a_function else nodes.NAME, module.path, top))
        if isinstance(value, type):
            parts = [*value.__bases__, *(each for name, each in vars(value).items() if name not in _BOOKKEEPING)]
        else:
            parts = [value.__defaults__, value.__kwdefaults__, *map(_content, value.__closure__ or ())]
        return (value.__module__, value.__qualname__, [self._describe(each, depth + 1) for each in parts])


def _content(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None
