"""Sees reads and writes of `os.environ`."""

from __future__ import annotations

import os
from sys import _getframe

from . import events
from .askers import CODE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

    from .core import Core

_IGNORES_CASE = os.name == "nt"


def observe_variables(core: Core) -> None:
    environ: Any = type(os.environ)
    get_item, iterate = environ.__getitem__, environ.__iter__
    scan: list[object] = []

    def report(frame: FrameType | None, op: str, name: object = "") -> None:
        if isinstance(name, str | bytes) and (core.askers.of(frame) == CODE or _is_setting_of_a_tool(name)):
            core.emit(frame, op, _spelt(name))

    def __getitem__(self: Any, key: Any) -> Any:
        __tracebackhide__ = True
        if scan and scan[-1] == key:  # A copy reads each variable in turn, which is no read by name.
            scan.pop()
        else:
            scan.clear()
            core.guarded(report, _getframe().f_back, events.GETENV, key)
        return get_item(self, key)

    def __iter__(self: Any) -> Any:
        core.guarded(report, _getframe().f_back, events.ENVIRONMENT)
        scan[:] = reversed(list(iterate(self)))
        return iterate(self)

    def on_write(frame: FrameType | None, name: Any, value: Any = None) -> None:
        core.put_variables[name] = value
        if _spelt(name) != "PYTEST_CURRENT_TEST":
            core.emit(frame, events.SETENV, _spelt(name))

    core.patch(environ, "__getitem__", __getitem__)
    core.patch(environ, "__iter__", __iter__)
    core.audited["os.putenv"] = core.audited["os.unsetenv"] = on_write


def _spelt(name: str | bytes) -> str:
    """As `os.environ` has it."""
    return os.fsdecode(name).upper() if _IGNORES_CASE else os.fsdecode(name)


def _is_setting_of_a_tool(name: str | bytes) -> bool:
    """Tools read many variables that only change their output. These change which examples are tried."""
    return isinstance(name, str) and name.startswith("HYPOTHESIS_")
