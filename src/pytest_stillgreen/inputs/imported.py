"""What collection leaves behind, as far as digests depend on it."""

from dataclasses import dataclass, field

from .model import ABSENT, digest_of
from .outline import ANY_NAME

LIBRARIES = ""  # In place of a file: the state of installed packages by name, and under "" the standard library's.
SUBCLASSES = "__subclasses__"


@dataclass
class Imported:
    """Plain data, so that the last collection's can stand in for one that has not happened yet."""

    written: dict[str, dict[str, str]] = field(default_factory=dict)  # by file and name: who changes it at import
    modules: dict[str, dict[str, str]] = field(default_factory=dict)  # by file and module name: loaded or failed
    search_path: list[str] = field(default_factory=list)
    standard: list[str] = field(default_factory=list)  # the submodules of the standard library that are loaded
    plugins: str = ""

    def name(self, file: str, name: str, binding: str) -> str:
        cells = self.written.get(file)
        written = cells.get(name, "") + cells.get(ANY_NAME, "") if cells else ""
        return f"{binding}+{digest_of(written)}" if written else binding

    def effects(self, library: str) -> str:
        return self.written.get(LIBRARIES, {}).get(library, "")

    def module(self, file: str, name: str) -> str:
        return self.modules.get(file, {}).get(name, ABSENT)
