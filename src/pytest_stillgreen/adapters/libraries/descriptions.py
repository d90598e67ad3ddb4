"""Digests of what a project hands to a library: plain data, with functions and classes in it."""

import enum
import functools
import sys
import types

from ...inputs.model import digest_of
from ...inputs.values import Fingerprint
from ...record import objects
from ...record.names import nodes
from ...record.names.nodes import Node
from ...record.questions import Questions

_MAX_DEPTH = 12


class Description:
    """A function or class that a module has under its own name stands for that name. Others are looked into."""

    def __init__(self, value: object, questions: Questions) -> None:
        self._modules, self._fingerprint = questions.modules, Fingerprint(questions.today.places)
        self.definitions: set[Node] = set()  # those names, where they are the project's
        self.digest = digest_of(self._describe(value, 0))

    @property
    def is_exact(self) -> bool:
        """Whether the digest and the definitions determine the value."""
        return self._fingerprint.exact

    def _describe(self, value: object, depth: int) -> object:
        kind = type(value)
        if depth > _MAX_DEPTH or not self.is_exact:  # Then whatever has built the value counts.
            self._fingerprint.exact = False
            return None
        if kind is types.FunctionType or issubclass(kind, type):
            home, name = objects.home_of(value), value.__qualname__  # type: ignore[attr-defined]
            if objects.attribute(sys.modules.get(home), *name.split(".")) is value:
                modules = self._modules.by_name.get(home, ())
                self.definitions.update(Node(nodes.NAME, each.path, name.partition(".")[0]) for each in modules)
                return (home, name)
        try:
            parts = self.parts_of(value)
        except Exception:  # such as an empty variable of a closure
            parts = None
        if parts is None:
            return self._fingerprint.digest(value)
        return (kind.__name__, [self._describe(each, depth + 1) for each in parts])

    def parts_of(self, value: object) -> list[object] | None:
        if type(value) is list or type(value) is tuple:
            return list(value)
        if type(value) is dict:
            return list(value.items())
        if type(value) is functools.partial:
            return [value.func, value.args, value.keywords]
        if type(value) is types.MethodType:
            return [value.__self__, value.__func__.__name__]
        if isinstance(value, enum.Enum):
            return [type(value), value.name]
        if type(value) is types.FunctionType and "<lambda>" not in value.__code__.co_qualname:
            code, variables = value.__code__, [each.cell_contents for each in value.__closure__ or ()]
            origin = (value.__globals__.get("__name__"), code.co_qualname)
            return [origin, value.__defaults__, value.__kwdefaults__, variables, vars(value)]
        return None
