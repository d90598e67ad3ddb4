"""What collection leaves behind, as far as digests depend on it."""

from dataclasses import dataclass, field

from ..source.outline import ANY_NAME
from .model import ABSENT, digest_of

LIBRARIES = ""  # In place of a file: the state of installed packages by name, and under "" the standard library's.
SHARED = ""
SUBCLASSES = "__subclasses__"


@dataclass
class Imported:
    """Plain data, so that the last collection's can stand in for one that has not happened yet."""

    written: dict[str, dict[str, str]] = field(default_factory=dict)  # by file and name: who changes it at import
    modules: dict[str, dict[str, str]] = field(default_factory=dict)  # by file and module name: loaded or failed
    search_path: list[str] = field(default_factory=list)
    standard: list[str] = field(default_factory=list)  # the submodules of the standard library that are loaded
    plugins: str = ""
    # By test file and name, each with the node id that it is defined under. Those of no test file are under SHARED.
    fixtures: dict[str, dict[str, list[tuple[str, str]]]] = field(default_factory=dict)

    def name(self, file: str, name: str, binding: str) -> str:
        cells = self.written.get(file)
        written = cells.get(name, "") + cells.get(ANY_NAME, "") if cells else ""
        return f"{binding}+{digest_of(written)}" if written else binding

    def effects(self, library: str) -> str:
        return self.written.get(LIBRARIES, {}).get(library, "")

    def fixture(self, nodeid: str, name: str) -> str:
        """The definitions that an item would find, though it has not been made."""
        file = nodeid.partition("::")[0]
        if file not in self.fixtures:
            return ABSENT
        found = (each for owner in (SHARED, file) for each in self.fixtures.get(owner, {}).get(name, ()))
        return digest_of([definition for base, definition in found if _lies_in(nodeid, base)])

    def module(self, file: str, name: str) -> str:
        return self.modules.get(file, {}).get(name, ABSENT)


def _lies_in(nodeid: str, base: str) -> bool:
    return base in ("", ".") or nodeid.startswith((f"{base}/", f"{base}::"))
