"""Decides which reads of the environment are inputs. A value that the run has set is not."""

import os
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from ...inputs.current import CurrentDigests
from ...inputs.model import Kind
from ...inputs.variables import ALL
from ..names.nodes import Scope, give

_current: dict[bytes | str, bytes | str] = getattr(os.environ, "_data", {})
_encode = getattr(os.environ, "encodekey", str)


class Variables:
    def __init__(self, today: CurrentDigests, on_read_after_a_write: Callable[[Scope, str, Scope], None]) -> None:
        self._today, self._on_read_after_a_write = today, on_read_after_a_write
        self._at_start = dict(_current)
        self.set_by_libraries: set[str] = set()
        self._setters: dict[str, Scope] = {}
        self._before: dict[str, tuple[Scope | None, object]] = {}  # who had set each before that, and to what

    def read(self, name: str, detail: str, owners: Sequence[Scope], *, in_child: bool = False) -> None:
        self._today.variables_read.add(name)
        if detail or name.endswith("*"):
            self._read_matching(name, detail, owners)
        elif not self._today.variables.is_ignored(name) and (not self._inherit(name, owners) or in_child):
            give(owners, self._today.fact(Kind.VARIABLE, name))

    def _read_matching(self, pattern: str, detail: str, owners: Sequence[Scope]) -> None:
        """With a detail, names match in any case."""
        give(owners, self._today.fact(Kind.VARIABLE, pattern, detail))
        for name in list(self._setters):
            if fnmatchcase(name.upper(), pattern):
                self._inherit(name, owners)

    def read_all(self, owners: Sequence[Scope]) -> None:
        give(owners, *self._today.group_facts(ALL))
        for name in list(self._setters):
            self._inherit(name, owners)

    def written(self, name: str, owner: Scope, *, by_the_project: bool) -> None:
        """The value is still the old one."""
        (self.set_by_libraries.discard if by_the_project else self.set_by_libraries.add)(name)
        if self._setters.get(name) is not owner:
            self._before[name] = (self._setter_of(name), _current.get(_encode(name)))
        self._setters[name] = owner

    def _setter_of(self, name: str) -> Scope | None:
        """A test that has put a value back is none. `mock.patch.dict` does that with every variable."""
        setter, (earlier, value) = self._setters.get(name), self._before.get(name, (None, None))
        return earlier if setter and setter.item and value == _current.get(_encode(name)) else setter

    def _inherit(self, name: str, owners: Sequence[Scope]) -> bool:
        """Returns whether the run has set the value."""
        key, setter = _encode(name), self._setter_of(name)
        if setter is None:
            return False
        others = [owner for owner in owners if owner is not setter]
        for owner in others:  # Also if the value is as it was at the start, as it is in an xdist worker.
            self._on_read_after_a_write(owner, name, setter)
        if _current.get(key) == self._at_start.get(key):
            return False
        give(others, *(setter.as_inputs() if others else ()))
        return True
