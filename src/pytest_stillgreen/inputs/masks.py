"""Keeps the values of variables out of stored paths. Code that takes "a key, or the file that holds it" tries both."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from .real import SEP, real, status

SHORTEST_SECRET = 6  # A shorter value would be found in any text.
_MASK = re.compile(r"<\$(\w+)>")
_as_a_path = lru_cache(512)(real.normpath)


def masked(path: str, variables: Mapping[str, str], names: Iterable[str]) -> tuple[str, list[str]]:
    """A missing path with `<$NAME>` for the value of each of these variables, and the names of those that it held."""
    found = []
    for name in names:
        value = variables.get(name, "")
        if len(value) >= SHORTEST_SECRET and name.isidentifier():
            value = _as_a_path(value)
            if value in path and _is_missing_there(path, value):
                found.append((len(value), name, value))
    used = []
    for _, name, value in sorted(found, reverse=True):
        if value in path and not _MASK.search(path):
            path = path.replace(value, f"<${name}>")
            used.append(name)
    return path, used


def _is_missing_there(path: str, value: str) -> bool:
    """A value that is part of the name of an existing folder, as HOME's is, is no secret."""
    end = path.rfind(value) + len(value)
    return status(path[:end] + path[end:].partition(SEP)[0]) is None


def unmasked(name: str, variables: Mapping[str, str]) -> str:
    return _MASK.sub(lambda found: variables.get(found[1], found[0]), name) if "<$" in name else name
