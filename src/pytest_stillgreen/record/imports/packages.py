"""Installed code. A package counts by the files that were loaded from it, and by the packages that those import."""

import re
import sys
from collections.abc import Callable

from ...inputs.current import CurrentDigests
from ...inputs.disk import changed_since
from ...inputs.model import Fact, Kind, changed_meanwhile
from ...inputs.real import read_bytes, real
from ...inputs.roles import PACKAGE, package_of, role_of
from ..names import nodes
from ..names.modules import Modules
from ..names.nodes import AMBIENT, Node, Scope, Vertex, give, package_cell
from ..names.reachability import CellScope, Reachability

_IMPORTS = re.compile(rb"\n[ \t]*(?:from[ \t]+(\w[\w.]*)|import[ \t]+([\w., \t]+))")
_SHARED_LIBRARY = re.compile(rb" r-xp .* (/.*)")
# They import what the tests need, which says nothing about their own needs.
_RUNNERS = ("_pytest", "pluggy", "xdist", "execnet", "coverage", "pygments")


class Packages:
    def __init__(
        self, today: CurrentDigests, modules: Modules, reachability: Reachability, is_no_input: Callable[[str], bool]
    ) -> None:
        self._today, self._modules, self._reachability = today, modules, reachability
        self._is_no_input = is_no_input
        self._started = real.time_ns()
        self._scopes: dict[str, Scope] = {"": CellScope(reachability, AMBIENT)}
        self._unhashed: list[str] = []
        self._known: set[str] = set()
        self._wanted_by: dict[str, set[str]] = {}  # imports that have not been seen to happen
        self._modules_seen = 0
        self._loaders: set[Scope] = {self._scopes[""]}  # those who have loaded native code since the last look

    def scope_of(self, package: str) -> Scope:
        """The standard library has the name "", and every item depends on it."""
        if package not in self._scopes:
            self._scopes[package] = CellScope(self._reachability, package_cell(package))
        return self._scopes[package]

    def names(self) -> list[str]:
        return list(filter(None, self._scopes))

    def knows(self, path: str) -> bool:
        return path in self._known

    def loaded(self, path: str) -> None:
        if path not in self._known and not path.startswith("<"):
            self._known.add(path)
            self._unhashed.append(path)

    def loads_native_code(self, path: str, owners: list[Scope]) -> None:
        self._known.add(path)
        self._loaders.update(owners)

    def settle(self) -> None:
        is_news = bool(self._unhashed) or self._modules_seen != len(self._modules.by_name)
        while self._unhashed:
            path = self._unhashed.pop()
            package = package_of(path)
            self.scope_of(package).add(self._facts(path))
            if package and package not in _RUNNERS and path.endswith(".py"):
                for origin, names in _IMPORTS.findall(b"\n" + (read_bytes(path) or b"")):
                    for name in [origin] if origin else [each.split()[0] for each in names.split(b",") if each.strip()]:
                        top = name.partition(b".")[0].decode()
                        if top != package and top not in sys.stdlib_module_names:
                            self._wanted_by.setdefault(name.decode(), set()).add(package)
        if is_news:
            self._link()
        if self._loaders:
            self._find_shared_libraries()

    def _link(self) -> None:
        self._modules_seen = len(self._modules.by_name)
        for name in list(self._wanted_by):
            top = name.partition(".")[0]
            if self._modules.is_known(name):
                targets = [Node(nodes.LOOKUP, name=name)]
            elif top in self._scopes:
                targets = [Node(nodes.PACKAGE, name=top)]
            else:
                continue
            give(map(self.scope_of, self._wanted_by.pop(name)), *targets)

    def _find_shared_libraries(self) -> None:
        """The loader pulls in libraries that no event names."""
        loaders, self._loaders = self._loaders, set()
        mapped = read_bytes("/proc/self/maps")
        for path in set(map(real.fsdecode, _SHARED_LIBRARY.findall(mapped or b""))) - self._known:
            self._known.add(path)
            if not self._is_no_input(path) and not path.endswith(" (deleted)"):
                give(loaders, *self._facts(path))
        if mapped is None:  # Libraries bundled with a package are replaced together with it.
            folders = (folder for folder in sys.path if role_of(real.join(folder, "_")) == PACKAGE)
            give(loaders, *(self._today.fact(Kind.INSTALLED, self._today.places.portable(each)) for each in folders))

    def _facts(self, path: str) -> list[Vertex]:
        name = self._today.places.portable(path)
        fact = Fact(Kind.LIBRARY, name, "", self._today.disk.content(path))
        return [fact, changed_meanwhile(name)] if changed_since(path, self._started) else [fact]
