"""Finds the objects that only test files lead to. Work that is kept in one concerns only the users of those files."""

from collections.abc import Iterable, Set

from .contents import reached_from

Files = frozenset[str]
ANYONE: Files = frozenset()


class Holders:
    def __init__(self) -> None:
        self._files: dict[int, Files] = {}  # by address

    def of(self, owner: int) -> Files:
        return self._files.get(owner, ANYONE)

    def update(self, roots: Iterable[tuple[Files, object]], new: Set[int], old: Set[int]) -> Set[int]:
        """Gives new objects the holders of the roots that lead to them. Returns those that any root may lead to."""
        self._files = {owner: files for owner, files in self._files.items() if owner in old}
        groups: dict[Files, list[object]] = {}
        for files, value in roots:
            groups.setdefault(files, []).append(value)
        common = reached_from(groups.pop(ANYONE, []), ends=old, classes=new) if new else None
        if common is None:
            return new
        ends, found = old | common.keys(), dict[int, Files]()
        for files, values in groups.items():
            below = reached_from(values, ends=ends, classes=new)
            if below is None:
                return new
            for owner in below.keys() & new:
                found[owner] = found[owner] | files if owner in found else files
        self._files |= found
        return found.keys() | (common.keys() & new)
