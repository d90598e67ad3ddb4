"""Makes sure that the code which runs is the source which is hashed.

Python trusts a bytecode file whose source has the same size and the same second of modification. A pass
of such outdated code, stored under the digest of the new text, would be a stale pass.
"""

from __future__ import annotations

import sys

from ..inputs.real import changed_at, read_bytes, real, status
from ..inputs.roles import PROJECT, role_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType

_CHECKED_BY_HASH = b"\3\0\0\0"


class BytecodeCheck:
    def __init__(self) -> None:
        self._changed_at: dict[str, int] = {}
        self._doubted: set[str] = set()

    def before_loading(self, cached: str) -> bool:
        """Remove a bytecode file that is older than its source. Return whether it has a source."""
        folder, name = real.split(cached)
        if sys.pycache_prefix and folder.startswith(sys.pycache_prefix):
            folder = folder[len(sys.pycache_prefix) :]
        elif folder.endswith("__pycache__"):
            folder = real.split(folder)[0]
        else:
            return False
        path = real.join(folder, name.rpartition(f".{sys.implementation.cache_tag}")[0] + ".py")
        source = status(path) if role_of(path) == PROJECT else None
        if source is not None:
            self._changed_at[path] = changed_at(source)
            compiled = status(cached)
            is_older = compiled is not None and compiled.st_mtime_ns <= max(changed_at(source), source.st_mtime_ns)
            if is_older and read_bytes(cached, 4, 4) != _CHECKED_BY_HASH:
                try:
                    real.unlink(cached)
                except OSError:
                    self._doubted.add(path)
        return True

    def matches_source(self, path: str, code: CodeType) -> bool:
        source = status(path)
        if source is None or self._changed_at.pop(path, changed_at(source)) != changed_at(source):
            return False
        if path not in self._doubted:
            return True
        try:
            return real.compile(read_bytes(path) or b"", path, "exec", dont_inherit=True) == code
        except (SyntaxError, ValueError):
            return False
