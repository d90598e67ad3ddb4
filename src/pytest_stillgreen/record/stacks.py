"""Reads a stack for the scope and the function that an observation belongs to.

This runs for most events, so frames are known by their hash: each use of `id` raises an audit event. Holding on to a
frame instead would keep its locals alive.
"""

import sys
from _thread import get_ident
from inspect import CO_OPTIMIZED
from sys import _current_frames
from types import CodeType, FrameType
from typing import Any, NamedTuple

from .library_sites import LibrarySite
from .names.modules import Module
from .names.nodes import Scope
from .objects import address
from .sites import Site, Sites

LibraryFrames = list[tuple[LibrarySite, FrameType]]


class _Loader(NamedTuple):
    """A frame that runs a module."""

    code: CodeType  # tells the frame from a later one at the same address
    owner: Scope  # of all that happens below it; for a project module, of what no statement claims
    loads: CodeType
    module: Module | None


class Stacks:
    def __init__(self, sites: Sites, base: Scope) -> None:
        self._sites = sites
        self.current = base
        self.loaders: dict[int, _Loader] = {}
        self._threads: set[int] = set()  # those that have begun an import
        self._imports = 0

    def loads(self, frame: FrameType | None, code: CodeType, owner: Scope, module: Module | None = None) -> None:
        if frame is not None:
            self._threads.add(get_ident())
            self.loaders[hash(frame)] = _Loader(frame.f_code, owner, code, module)
            self._imports += 1

    def owners(self, frame: FrameType | None) -> list[Scope]:
        """Last comes the statement being imported, or else the current scope. Before it, those that may wait for it."""
        if not self.loaders:
            return [self.current]
        imports, own = self._imports, self._statements_on(frame)
        waiting = [each for top in self._other_stacks() for each in self._statements_on(top)]
        if not own and not waiting and imports == self._imports:
            self.loaders, self._threads = {}, set()
        return [*waiting, *(own or [self.current])]

    def nearest_function(self, frame: FrameType | None, *, is_read: bool) -> tuple[Site | None, LibraryFrames]:
        """The project function that `frame` works for, and the library functions between, from `frame` outwards.

        The standard library keeps what it reads, and hardly ever what a function gives it.
        """
        between: LibraryFrames = []
        known = self._sites.known
        while frame is not None:
            site = known.get(address(frame.f_code)) or self._sites.at(frame)
            if not isinstance(site, LibrarySite):
                if not site.is_part_of_its_caller:
                    return site if site.is_function else None, between
            elif site.is_a_hook_call:  # For a call, the frames on the way only run the test.
                return None, between if is_read else []
            elif not site.is_function:
                break
            elif not site.is_machinery and (is_read or not site.is_standard):
                between.append((site, frame))
            frame = frame.f_back
        return None, between

    def imports_under_way(self, frame: FrameType | None) -> list[tuple[Module, int]]:
        """Each with the line that it has reached."""
        found = []
        while frame is not None and frame.f_back is not None:
            loader = self.loaders.get(hash(frame.f_back))
            if loader and loader.module and loader.loads is frame.f_code:
                found.append((loader.module, frame.f_lineno or 0))
            frame = frame.f_back
        return found

    def _statements_on(self, frame: FrameType | None) -> list[Scope]:
        find = self.loaders.get
        inner = innermost = None
        while frame is not None:
            loader = find(hash(frame))
            if loader is not None and loader.code is frame.f_code and inner and inner.f_code is loader.loads:
                return _statements(loader.module, inner, innermost) or [loader.owner]
            innermost, inner, frame = inner, frame, frame.f_back
        return []

    def _other_stacks(self) -> list[FrameType]:
        """The tops of the other threads that may be importing, and of the greenlets that have started this one."""
        tops: list[FrameType] = []
        if others := self._threads - {get_ident()}:
            tops += [top for thread, top in _current_frames().items() if thread in others]
        module: Any = sys.modules.get("greenlet._greenlet")
        greenlet = module.getcurrent() if hasattr(module, "getcurrent") else None
        while greenlet is not None and (greenlet := greenlet.parent) is not None:
            tops += [greenlet.gr_frame] if greenlet.gr_frame else []
        return tops


def _statements(module: Module | None, top: FrameType, inner: FrameType | None) -> list[Scope]:
    if module is None:
        return []
    # Inside a class, the line of its body tells a test method's decorators from the rest.
    if inner is not None and inner.f_globals is top.f_globals and not inner.f_code.co_flags & CO_OPTIMIZED:
        top = inner
    return module.scopes_at(top.f_lineno or 0)
