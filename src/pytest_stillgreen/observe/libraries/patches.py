"""Patches libraries as soon as they are loaded, where no audit event shows what they read or connect to."""

from __future__ import annotations

import sys

from .. import events
from .clients import Clients
from .databases import Databases
from .settings_readers import SettingsReaders

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from importlib.machinery import ModuleSpec
    from typing import Any

    from ..core import Core


class Patches:
    def __init__(self, core: Core) -> None:
        self._core = core
        self.clients = Clients(core)
        self._of_clients = self.clients.patchers() | Databases(core, self.clients).patchers()
        self._waiting = self._of_clients | SettingsReaders(core).patchers()
        self._being_found: set[str] = set()

    def after_import(self, name: str, patcher: Callable[[Any], None]) -> None:
        earlier = self._waiting.get(name)

        def both(module: object) -> None:
            if earlier:
                earlier(module)
            patcher(module)

        self._waiting[name] = both

    def close(self) -> None:
        """Fork hooks keep this object, and it must not keep the project's from being finalised."""
        self._waiting.clear()

    def catch_up(self) -> None:
        """Patch those that were loaded before the observers started, or past our finder."""
        for name in self._waiting.keys() & sys.modules.keys():
            if not getattr(getattr(sys.modules[name], "__spec__", None), "_initializing", False):
                self._patch(name, sys.modules[name])

    def spec_for(self, name: str, path: Any) -> ModuleSpec | None:
        """For a module that is to be patched: the spec that Python would find, with the patch as its last step."""
        if name not in self._waiting or name in self._being_found:
            return None
        self._being_found.add(name)
        try:
            specs = (finder.find_spec(name, path, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
            spec: Any = next(filter(None, specs), None)
        finally:
            self._being_found.discard(name)
        loader = getattr(spec, "loader", None)
        if getattr(loader, "name", None) != name:  # It serves other modules too.
            return None

        def exec_module(module: object) -> None:
            __tracebackhide__ = True
            del spec.loader.exec_module
            spec.loader.exec_module(module)
            self._core.guarded(self._patch, name, module)

        spec.loader.exec_module = exec_module
        return spec  # type: ignore[no-any-return]

    def _patch(self, name: str, module: object) -> None:
        patcher = self._waiting.pop(name, None)
        if patcher is None or module is None:
            return
        try:
            patcher(module)
        except (AttributeError, KeyError, StopIteration, TypeError):  # A version that we do not know
            if name in self._of_clients:
                self._core.emit(None, events.CLIENT, name.partition(".")[0])
