"""What the observers of one process share: the sink, the patches, and the guard against observing ourselves."""

from __future__ import annotations

import _thread
import os
import sys
import time
from sys import _getframe

from .askers import Askers
from .events import Sink

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType
    from typing import Any


_SUPPORT_SETS = (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks, os.supports_effective_ids)
# Most reads of a function's code come from these, which never look at its body.
_READ_HEADERS = ("inspect", "_pytest.compat", "_pytest._code.code", "_pytest._code.source")
_INHERITED = object()


class _ThreadState(_thread._local):
    busy = False  # The plugin's own code is running.
    covered = False  # A stand-in has reported the call that the next audit event is about.


class StandIn:
    """Takes a built-in function's place. Like one, it does not bind as a method, and it pickles by name."""

    def __init__(self, original: Callable[..., Any], replacement: Callable[..., Any], module: str) -> None:
        self.__wrapped__ = original
        self.__name__ = self.__qualname__ = original.__name__
        self.__doc__ = original.__doc__
        self.__module__ = module
        self._replacement = replacement

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        __tracebackhide__ = True
        return self._replacement(_getframe().f_back, *args, **kwargs)

    def __reduce__(self) -> str:
        return self.__name__

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


def like(original: Any, replacement: Callable[..., Any]) -> Any:
    """Gives the replacement of a library's function its name and signature, for `autospec` and its kin."""
    return __import__("functools").update_wrapper(replacement, original)  # A child loads it only when a library has.


class Core:
    def __init__(self, sink: Sink, *, in_child: bool) -> None:
        self.sink = sink
        self.thread = _ThreadState()
        self.askers = Askers(in_child=in_child)
        self.active = True
        self.seconds = 0.0  # that the plugin's own code has taken
        self.clock = time.perf_counter  # An attribute, which freezegun does not replace.
        self.has_leaked = False  # A finaliser has raised. pytest blames whichever test runs next.
        self.audited: dict[str, Callable[..., object]] = {}
        self.put_variables: dict[bytes, bytes | None] = {}
        self._patches: list[tuple[object, str, object, object]] = []

    def guarded(self, handler: Callable[..., Any], /, *args: Any) -> Any:
        """Run one of our handlers. Nothing that it does is observed, and no fault in it reaches the test."""
        thread = self.thread
        if thread.busy or not self.active:
            return None
        thread.busy, start = True, self.clock()
        try:
            return handler(*args)
        except Exception as error:
            self.sink.failed(error)
            return None
        finally:
            thread.busy = False
            self.seconds += self.clock() - start

    def unobserved(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call a library's function whose reads are reported in another way."""
        __tracebackhide__ = True
        was_busy, self.thread.busy = self.thread.busy, True
        try:
            return function(*args, **kwargs)
        finally:
            self.thread.busy = was_busy

    def covering(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        __tracebackhide__ = True
        self.thread.covered = True
        try:
            return function(*args, **kwargs)
        finally:
            self.thread.covered = False

    def emit(self, frame: FrameType | None, op: str, subject: str = "", detail: str = "") -> None:
        self.sink.event(op, subject, detail, frame)

    def patch(self, owner: object, name: str, replacement: object) -> None:
        self._patches.append((owner, name, vars(owner).get(name, _INHERITED), replacement))
        setattr(owner, name, replacement)

    def stand_in(self, module: Any, name: str, replacement: Callable[..., Any]) -> StandIn:
        """`replacement` gets the caller's frame before the arguments."""
        original = getattr(module, name)
        stand_in = StandIn(original, replacement, module.__name__)
        for supported in _SUPPORT_SETS:
            if original in supported:
                supported.add(stand_in)
        self.patch(module, name, stand_in)
        return stand_in

    def listen(self) -> None:
        self.audited["sys.unraisablehook"] = lambda: setattr(self, "has_leaked", True)
        find_handler, thread = self.audited.get, self.thread

        def hook(event: str, args: tuple[Any, ...]) -> None:
            handler = find_handler(event)
            # Every read of `frame.f_code` raises `object.__getattr__`, so that case has to be quick.
            if handler is None or (event == "object.__getattr__" and (args[1] != "__code__" or thread.busy)):
                return
            if event == "sys.unraisablehook":  # Our own work may have set off the collection, so no guard applies.
                handler()
                return
            frame = _getframe().f_back
            if event != "object.__getattr__" or frame is None or frame.f_globals.get("__name__") not in _READ_HEADERS:
                self.guarded(handler, frame, *args)

        sys.addaudithook(hook)

    def close(self) -> None:
        self.active = False
        # Audit and fork hooks cannot be removed. They must not keep the project's objects from being finalised at exit.
        self.audited.clear()
        self.sink = Sink()
        while self._patches:
            owner, name, original, replacement = self._patches.pop()
            if vars(owner).get(name) is not replacement:
                continue
            if original is _INHERITED:
                delattr(owner, name)
            else:
                setattr(owner, name, original)
