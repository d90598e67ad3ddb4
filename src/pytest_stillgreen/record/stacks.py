"""Reads a stack for the scopes that an observation belongs to.

This runs for most events, so frames are known by their hash and their globals: each use of `f_code` or `id`
raises an audit event. Holding on to a frame instead would keep its locals alive.
"""

import sys
from _thread import get_ident
from inspect import CO_OPTIMIZED
from sys import _current_frames
from types import CodeType, FrameType
from typing import Any, NamedTuple
from weakref import WeakSet

from ..inputs.roles import PACKAGE, PROJECT, STDLIB, package_of, role_of
from .library_keepers import LibraryCall, LibraryKeepers
from .library_sites import LibrarySite
from .modules import Module
from .nodes import Scope
from .sites import HARNESS, Sites

_HOOK_CALL, _OTHER = "hook call", "other"
_CHECK_DISTANCE = 2  # in frames, from a check to the store; a decorator may lie between them


class _Landmark(NamedTuple):
    """A frame that loads a module, or a call whose work is kept."""

    code: CodeType  # tells the frame from a later one at the same address
    owners: list[Scope]  # of all that happens below it; for a project module, of what no statement claims
    loads: CodeType | None = None
    module: Module | None = None


class Stacks:
    def __init__(self, sites: Sites, libraries: LibraryKeepers, base: Scope) -> None:
        self._sites, self._libraries = sites, libraries
        self.current = base
        self.landmarks: dict[int, _Landmark] = {}
        self._keeps_landmarks = False
        self._threads: set[int] = set()  # those that have set a landmark
        self._greenlets: WeakSet[Any] = WeakSet()  # likewise
        self._landmarks_set = 0
        self.roles: dict[object, str] = {}

    def switch_to(self, scope: Scope) -> None:
        self.current = scope
        if self.landmarks:
            self.landmarks = {key: each for key, each in self.landmarks.items() if each.loads}
        self._keeps_landmarks = False
        if len(self._threads) > 1:
            self._threads.intersection_update(_current_frames())

    def loads(self, loader: FrameType | None, code: CodeType, owner: Scope, module: Module | None = None) -> None:
        if loader is not None:
            self._set(hash(loader), _Landmark(loader.f_code, [owner], code, module))

    def keeps(self, frame: FrameType, code: CodeType, owners: list[Scope], *, resumes_unseen: bool = False) -> None:
        self._set(hash(frame), _Landmark(code, owners))
        self._keeps_landmarks |= resumes_unseen

    def passes(self, frame: FrameType, code: CodeType, owners: list[Scope]) -> None:
        """This call is not followed, though an earlier one whose frame had the same address may have been."""
        if hash(frame) in self.landmarks:
            self.keeps(frame, code, owners)

    def owners(self, frame: FrameType | None) -> list[Scope]:
        """The kept calls under way. Last comes the statement being imported, or else the current scope."""
        if not self.landmarks:
            return [self.current]
        landmarks_set = self._landmarks_set
        found = self._nearest(frame)
        if others := self._other_stacks():
            found = self._with_waiting(others, found)
        if found is None and not self._keeps_landmarks and landmarks_set == self._landmarks_set:
            self.landmarks = {}
        return found or [self.current]

    def cost(self) -> int:
        """How many stacks `owners` may have to read."""
        return max(1, len(self._threads)) + len(self._greenlets) if self.landmarks else 1

    def with_libraries(self, frame: FrameType | None, owners: list[Scope]) -> list[Scope]:
        """Adds the calls of libraries that may keep what `frame` reads."""
        calls = self._library_calls(self._library_frames(frame, is_read=True), is_read=True)
        return [*(call for call, _, _ in reversed(calls) if call not in owners), *owners] if calls else owners

    def called_back(self, caller: FrameType) -> tuple[list[LibraryCall], list[Scope]]:
        """The calls of libraries that may keep what a function gives to `caller`, and then all the owners."""
        frames = self._library_frames(caller, is_read=False)
        calls = self._library_calls(frames, is_read=False) if frames else ()
        if not calls:
            return [], []
        owners = self.owners(calls[0][2].f_back)  # An earlier call's frame may have had the same address.
        for call, site, frame in calls:
            owners = owners if call in owners else [call, *owners]
            self.keeps(frame, site.code, owners)
        return [call for call, _, _ in calls], owners

    def imports_under_way(self, frame: FrameType | None) -> list[tuple[Module, int]]:
        """Each with the line that it has reached."""
        found = []
        while frame is not None and frame.f_back is not None:
            landmark = self.landmarks.get(hash(frame.f_back))
            if landmark and landmark.module and landmark.loads is frame.f_code:
                found.append((landmark.module, frame.f_lineno or 0))
            frame = frame.f_back
        return found

    def _library_frames(self, frame: FrameType | None, *, is_read: bool) -> list[tuple[LibrarySite, FrameType]]:
        """From the nearest project code down to `frame`."""
        found = []
        while frame is not None:
            role = self.roles.get(frame.f_globals.get("__name__")) or self._role_of(frame)
            if role == _HOOK_CALL and not is_read:
                return []  # Frames above all project code run the test, and do not keep its calls.
            if role in (PROJECT, _HOOK_CALL):
                break
            if role == PACKAGE or (is_read and role == STDLIB):
                site = self._sites.of(frame.f_code)
                if not site.is_function:
                    break
                if isinstance(site, LibrarySite):
                    found.append((site, frame))
            frame = frame.f_back
        return found[::-1]

    def _library_calls(
        self, frames: list[tuple[LibrarySite, FrameType]], *, is_read: bool
    ) -> list[tuple[LibraryCall, LibrarySite, FrameType]]:
        calls: list[tuple[LibraryCall, LibrarySite, FrameType]] = []
        reader = None
        for place, (site, _) in enumerate(frames):
            for caller, _ in frames[max(0, place - _CHECK_DISTANCE) : place] if site.stores else ():
                caller.learn_from(site)
        for site, frame in frames:
            # A library that reads a file itself may keep it in any of its objects.
            call = self._libraries.call_of(site, frame, any_object=is_read and site.is_third_party)
            # For state of the whole process, it is often the caller that checks.
            if call is not None and reader is not None and (site.is_skipped_on_a_hit or call.holding is None):
                self._libraries.add_reader(call, *reader)
            if not site.is_skipped_on_a_hit:
                reader = site, frame
            if call is not None:
                if site.behaviour.per_instance:
                    self._libraries.add_owners(call, [caller for caller, _, _ in calls])
                calls.append((call, site, frame))
        return calls

    def _set(self, key: int, landmark: _Landmark) -> None:
        self._threads.add(get_ident())
        if (greenlet := _current_greenlet()) is not None:
            self._greenlets.add(greenlet)
        self.landmarks[key] = landmark
        self._landmarks_set += 1

    def _nearest(self, frame: FrameType | None) -> list[Scope] | None:
        find = self.landmarks.get
        inner = innermost = None
        while frame is not None:
            landmark = find(hash(frame))
            if landmark is not None and landmark.code is frame.f_code:
                if landmark.loads is None:
                    return landmark.owners
                if inner is not None and inner.f_code is landmark.loads:
                    return _statements(landmark.module, inner, innermost) or landmark.owners
            innermost, inner, frame = inner, frame, frame.f_back
        return None

    def _other_stacks(self) -> list[FrameType]:
        """The tops of the other threads and greenlets that may have a landmark."""
        tops: list[FrameType] = []
        if len(self._threads) > 1 or get_ident() not in self._threads:
            others = self._threads - {get_ident()}
            tops += [top for thread, top in _current_frames().items() if thread in others]
        greenlet = _current_greenlet()
        if greenlet is not None and (greenlet.parent is not None or len(self._greenlets) > 1):
            while (greenlet := greenlet.parent) is not None:  # Its landmark may be older than the library's import.
                self._greenlets.add(greenlet)
            tops += [each.gr_frame for each in self._greenlets if each.gr_frame]  # A running one has none.
        return tops

    def _with_waiting(self, tops: list[FrameType], own: list[Scope] | None) -> list[Scope] | None:
        """A call or statement that is under way on another stack may be waiting for this one's work."""
        waiting = dict.fromkeys(each for top in tops for each in self._nearest(top) or ())
        if not waiting:
            return own
        own = own or [self.current]
        return [*(each for each in waiting if each not in own), *own]

    def _role_of(self, frame: FrameType) -> str:
        name, path = frame.f_globals.get("__name__"), frame.f_globals.get("__file__")
        if type(name) is not str or type(path) is not str:
            return _OTHER
        package = package_of(path)
        role = _HOOK_CALL if package == "pluggy" else _OTHER if package in HARNESS else role_of(path)
        self.roles[name] = role
        return role


def _current_greenlet() -> Any:
    module = sys.modules.get("greenlet._greenlet")
    return module.getcurrent() if module is not None and hasattr(module, "getcurrent") else None


def _statements(module: Module | None, top: FrameType, inner: FrameType | None) -> list[Scope]:
    if module is None:
        return []
    # Inside a class, the line of its body tells a test method's decorators from the rest.
    if inner is not None and inner.f_globals is top.f_globals and not inner.f_code.co_flags & CO_OPTIMIZED:
        top = inner
    return module.scopes_at(top.f_lineno or 0)
