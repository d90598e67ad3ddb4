"""Decides which reads of the environment are inputs. A value that the run has set is not."""

import os
from collections.abc import Sequence

from ..inputs.model import Kind
from ..inputs.today import Today
from ..inputs.variables import ALL
from .nodes import Scope, give

_current: dict[bytes | str, bytes | str] = getattr(os.environ, "_data", {})
_encode = getattr(os.environ, "encodekey", str)


class Variables:
    def __init__(self, today: Today) -> None:
        self._today = today
        self._at_start = dict(_current)
        self._setters: dict[str, Scope] = {}
        self._read_whole: set[Scope] = set()

    def read(self, name: str, owners: Sequence[Scope]) -> None:
        variables = self._today.variables
        if variables.is_ignored(name) or (owners[-1] in self._read_whole and variables.is_per_job(name)):
            return
        key, setter = _encode(name), self._setters.get(name)
        if setter is not None and _current.get(key) != self._at_start.get(key):
            others = [owner for owner in owners if owner is not setter]
            give(others, *(setter.as_inputs() if others else ()))
        else:
            give(owners, self._today.fact(Kind.VARIABLE, name))

    def read_in_child(self, name: str, owner: Scope) -> None:
        variables = self._today.variables
        if not variables.is_ignored(name) and not (owner in self._read_whole and variables.is_per_job(name)):
            owner.add([self._today.fact(Kind.VARIABLE, name)])

    def read_all(self, owners: Sequence[Scope]) -> None:
        self._read_whole.add(owners[-1])
        give(owners, *self._today.group_facts(ALL))

    def written(self, name: str, owner: Scope) -> None:
        self._setters[name] = owner

    def settle(self) -> None:
        self._read_whole = set()
