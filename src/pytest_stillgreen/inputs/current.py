"""The digest that each input has in this run."""

import contextlib
import copy
import os
import platform
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from importlib.machinery import ModuleSpec, PathFinder

from ..source.sources import Sources
from .disk import Disk
from .imported import Imported
from .machine import aspects_of_the_machine
from .masks import masked
from .model import ABSENT, OF_SOURCE, PRESENT, REMARKS, Fact, Kind, digest_of
from .places import Matcher, Places
from .real import follow_links, real, status, tidy
from .tools import Tools
from .variables import ALL, Variables

Digester = Callable[[str, str], str]
_OUTCOME_FLAGS = ("optimize", "dev_mode", "utf8_mode", "bytes_warning", "warn_default_encoding", "int_max_str_digits")


def _server_version(address: str, dialect: str) -> str:
    from .servers import version_of  # Few runs need it.

    return version_of(address, dialect)


class CurrentDigests:
    """Kinds that depend on the state of the session get their digester from the layer that has that state."""

    def __init__(
        self, places: Places, ignored_variables: Iterable[str] = (), environment: Mapping[str, str] = os.environ
    ) -> None:
        self.places = places
        self.disk = disk = Disk(places)
        self.sources = Sources(places, disk)
        self.variables = Variables(environment, places, ignored_variables)
        places.variables = self.variables.initial
        self.variables_read: set[str] = set()  # by name, in this run
        self.missed_at_start: set[str] = set()  # paths
        self.start_folder = real.getcwd()
        self.may_trace = True
        self.first_run_at = real.time_ns()  # in this process
        self.imported = Imported()
        self.search_path = list(sys.path)
        self._known: dict[tuple[Kind, str, str], str] = {}
        self.of_path: dict[Kind, Callable[[str], str]] = {
            Kind.FILE: disk.content,
            Kind.LIBRARY: disk.content,
            Kind.PROGRAM: disk.content,
            Kind.EXISTS: disk.exists,
            Kind.ABSENT_AT_START: lambda path: ABSENT if path in self.missed_at_start else disk.exists(path),
            Kind.STATUS: disk.status,
            Kind.LINK: disk.link,
            Kind.MODIFIED: disk.modified,
            Kind.LISTING: disk.listing,
            Kind.INSTALLED: disk.installed,
        }
        machine = aspects_of_the_machine(environment, disk)
        self.digesters: dict[Kind, Digester] = {
            Kind.CANDIDATES: lambda folder, module: disk.candidates(places.absolute(folder), module),
            Kind.COLLECTABLE: lambda folder, patterns: disk.collectable(places.absolute(folder), patterns.split("/")),
            Kind.GLOB: lambda pattern, _: disk.glob(pattern),
            Kind.MATCHES: lambda folder, pattern: disk.names_matching(places.absolute(folder), pattern),
            Kind.UNTRACED: lambda *_: PRESENT if self.may_trace and shutil.which("strace") else ABSENT,
            Kind.FOLDER: lambda *_: places.portable(self.start_folder),
            Kind.TOOL: lambda name, _: Tools(places, disk, self.variables.initial).digest(name),
            Kind.INTERPRETER: lambda *_: self._interpreter(),
            Kind.VARIABLE: lambda name, any_case: self._in_any_case(name) if any_case else self.variables.one(name),
            Kind.SERVER: _server_version,
            Kind.EXPIRY: lambda _, deadline: PRESENT if real.time_ns() < int(deadline) * 10**9 else ABSENT,
            Kind.VARIABLES: lambda group, _: self.variables.group(group),
            Kind.MACHINE: lambda aspect, _: machine.get(aspect, ABSENT),
            **dict.fromkeys((*REMARKS, Kind.AFTER), lambda *_: ""),
        }

    def digest(self, kind: Kind, name: str = "", detail: str = "") -> str:
        if kind in OF_SOURCE:
            return self.sources.named(name).digest(kind, detail)
        if kind is Kind.NAME or kind is Kind.SIGNATURE:
            binding = self.sources.named(name).digest(Kind.BINDING if kind is Kind.NAME else kind, detail)
            return self.imported.name(name, detail, binding)
        if kind is Kind.OUTLINE:
            written = sorted(self.imported.written.get(name, {}).items())
            return digest_of(self.sources.named(name).digest(kind), written)
        key = (kind, name, detail)
        digest = self._known.get(key)
        if digest is None:  # Once in a run.
            digest = self._known[key] = self.afresh(kind, name, detail)
        return digest

    @contextlib.contextmanager
    def assuming(self, imported: Imported) -> Iterator["CurrentDigests"]:
        """The digests as they will be if collection ends like that. Nothing is left of having asked."""
        assumed, finders = copy.copy(self), set(sys.path_importer_cache)
        assumed.imported, assumed._known = imported, {}
        assumed.search_path = list(map(self.places.absolute, imported.search_path))
        try:
            yield assumed
        finally:
            for folder in sys.path_importer_cache.keys() - finders:  # Collection may yet make or fill them.
                del sys.path_importer_cache[folder]

    def fact(self, kind: Kind, name: str = "", detail: str = "") -> Fact:
        return Fact(kind, name, detail, self.digest(kind, name, detail))

    def spelt(self, kind: Kind, path: str, digest: str) -> list[Fact]:
        """One fact for each way in which the path may have been reached."""
        variables: list[str] = []
        if digest == ABSENT and status(path) is None:
            path, variables = masked(path, self.variables.initial, self._may_be_secrets())
        names = self.places.spellings(path) if real.isabs(path) else [path]
        facts = [Fact(kind, name, "" if name == names[0] else names[0], digest) for name in names]
        return facts + [self.fact(Kind.VARIABLE, each) for each in variables if not self.variables.is_ignored(each)]

    def group_facts(self, group: str) -> list[Fact]:
        members = [self.fact(Kind.VARIABLE, name) for name in self.variables.members(group)]
        return [self.fact(Kind.VARIABLES, group), *members]

    def origin(self, spec: ModuleSpec | None) -> str:
        if spec is None:
            return ABSENT
        if spec.has_location and spec.origin:
            return self.places.portable(tidy(real.join(self.start_folder, spec.origin)))
        return spec.origin or "namespace"

    def afresh(self, kind: Kind, name: str, detail: str) -> str:
        """Of this moment, for any kind but those of Python source."""
        if kind in self.of_path:
            return self.of_path[kind](self.places.absolute(name))
        match kind:
            case Kind.LOCATION:
                return self._location(name)
            case Kind.MODULE:
                return self.imported.module(name, detail)
            case Kind.EFFECTS:
                return self.imported.effects(name)
            case Kind.FIXTURE if kind in self.digesters:
                return self.digesters[kind](name, detail) or self.imported.fixture(name, detail)
            case Kind.PLUGINS:
                return self.imported.plugins
        return self.digesters[kind](name, detail) if kind in self.digesters else ABSENT

    def _may_be_secrets(self) -> set[str]:
        return self.variables_read.union(self._usual_variables)

    @cached_property
    def _usual_variables(self) -> list[str]:
        return self.variables.members(ALL)

    def _in_any_case(self, pattern: str) -> str:
        variables, matches = self.variables, Matcher([pattern]).match
        names = (name for name in sorted(variables.initial) if matches(name.upper()) and not variables.is_ignored(name))
        return digest_of(list(map(variables.one, names)))

    def _location(self, module: str) -> str:
        # Other finders are not asked: some of them import or build when they are.
        editable = (finder for finder in sys.meta_path if "editable" in finder.__module__)
        specs = (finder.find_spec(module, None) for finder in editable)
        return self.origin(PathFinder.find_spec(module, self.search_path) or next(filter(None, specs), None))

    def _interpreter(self) -> str:
        flags = [getattr(sys.flags, name, None) for name in _OUTCOME_FLAGS]
        content = self.disk.content(follow_links(sys.executable)) if sys.executable else ""
        return digest_of(sys.version, sys.platform, platform.machine(), content, flags, sys.warnoptions, sys._xoptions)
