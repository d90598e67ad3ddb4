"""Sees the sockets of Python code."""

from __future__ import annotations

import _weakref
import sys

from ..inputs.real import real, tidy
from . import events
from .askers import CODE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

    from .core import Core


class Sockets:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._sees_closing = False
        self._binding: list[_weakref.ReferenceType[Any]] = []
        core.audited.update(dict.fromkeys(("socket.connect", "socket.sendto", "socket.sendmsg"), self._on_send))
        core.audited.update(dict.fromkeys(("socket.getaddrinfo", "socket.gethostbyname"), self._on_lookup))
        core.audited["socket.bind"] = self._on_bind

    def report_bound(self) -> None:
        """A port that the system picks is known only after the audit event."""
        while self._binding:
            socket = self._binding.pop()()
            try:
                self._report(None, events.BIND, socket and socket.getsockname())
            except OSError:
                continue

    def _on_bind(self, _frame: FrameType | None, socket: object, _address: object) -> None:
        kind: Any = getattr(sys.modules.get("socket"), "socket", None)
        if not self._sees_closing and "close" in getattr(kind, "__dict__", ()):
            self._sees_closing, close = True, kind.close

            def report_and_close(socket: object) -> None:
                self._core.guarded(self.report_bound)  # Tests bind and close to get a free port.
                close(socket)

            self._core.patch(kind, "close", report_and_close)
        if type(socket).__weakrefoffset__:
            self._binding.append(_weakref.ref(socket))

    def _on_send(self, frame: FrameType | None, _socket: object, address: object) -> None:
        self.report_bound()
        self._report(frame, events.CONNECT, address)

    def _on_lookup(self, frame: FrameType | None, host: object, *_: object) -> None:
        self._report(frame, events.RESOLVE, (host, ""))

    def _report(self, frame: FrameType | None, op: str, address: object) -> None:
        if self._core.thread.covered or self._core.askers.of(frame) != CODE:
            return
        if isinstance(address, str | bytes) and address:
            path = real.fsdecode(address)
            self._core.emit(frame, op, path if path.startswith("\0") else tidy(real.join(real.getcwd(), path)))
        elif isinstance(address, tuple) and len(address) > 1 and isinstance(address[0], str | bytes):
            self._core.emit(frame, op, real.fsdecode(address[0]), str(address[1]))
