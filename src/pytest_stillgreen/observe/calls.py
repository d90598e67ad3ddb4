"""Reports the entry into a watched function, once until it is armed again."""

from __future__ import annotations

import sys
from sys import _getframe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Container
    from types import CodeType, FrameType, FunctionType

    Listener = Callable[[CodeType, FrameType], bool]

FUNCTION: type[FunctionType] = type(lambda: None)  # type: ignore[assignment]
_IS_FUNCTION = 0x1  # CO_OPTIMIZED
PART_OF_THE_CALLER = ("<listcomp>", "<setcomp>", "<dictcomp>")
_TOOL_IDS = (4, 3)  # The ids that CPython reserves for no kind of tool.


class Calls:
    sees_resumes = True

    def watch_nested(self, code: CodeType, only: Container[str] | None = None) -> None:
        """Watch the functions that a module's code is about to define."""
        raise NotImplementedError

    def watch(self, function: FunctionType) -> None:
        raise NotImplementedError

    def watch_whole(self, function: FunctionType) -> None:
        """With the functions that it will define."""
        self.watch(function)
        self.watch_nested(function.__code__)

    def watch_code(self, code: CodeType, namespace: dict[str, object]) -> None:
        """Watch a function known only from a frame."""
        raise NotImplementedError

    def release(self, function: FunctionType) -> None:
        """Give the function the code that it would have without the plugin."""

    def rearm(self) -> int:
        """Returns how many functions had gone quiet."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError


def is_wanted(code: CodeType, only: Container[str] | None) -> bool:
    is_function = bool(code.co_flags & _IS_FUNCTION) and code.co_name not in PART_OF_THE_CALLER
    return is_function and (only is None or code.co_name in only)


def start_calls(listener: Listener) -> Calls:
    if sys.version_info >= (3, 12):
        return _Monitor(listener)
    from .probes import Probes

    return Probes(listener)


if sys.version_info >= (3, 12):
    _monitoring = sys.monitoring
    _EVENTS = (_monitoring.events.PY_START, _monitoring.events.PY_RESUME)

    _BOTH = _EVENTS[0] | _EVENTS[1]

    class _Monitor(Calls):
        """Uses local events only: `restart_events` would also wake the events that coverage.py has disabled."""

        def __init__(self, listener: Listener) -> None:
            free = [tool for tool in _TOOL_IDS if _monitoring.get_tool(tool) is None]
            if not free:
                raise RuntimeError("other tools hold all the free ids of sys.monitoring")
            self._tool = free[0]
            self._listener = listener
            self._fired: list[CodeType] = []
            _monitoring.use_tool_id(self._tool, "stillgreen")
            for event in _EVENTS:
                _monitoring.register_callback(self._tool, event, self._on_entry)

        def watch_nested(self, code: CodeType, only: Container[str] | None = None) -> None:
            for constant in code.co_consts:
                if type(constant) is type(code):
                    if is_wanted(constant, only):
                        self._arm(constant)
                    self.watch_nested(constant, only)

        def watch(self, function: FunctionType) -> None:
            self._arm(function.__code__)

        def watch_code(self, code: CodeType, namespace: dict[str, object]) -> None:
            self._arm(code)

        def rearm(self) -> int:
            fired, tool, set_events = self._fired, self._tool, _monitoring.set_local_events
            count = len(fired)
            while fired:
                code = fired.pop()
                set_events(tool, code, 0)
                set_events(tool, code, _BOTH)
            return count

        def close(self) -> None:
            for event in _EVENTS:
                _monitoring.register_callback(self._tool, event, None)
            _monitoring.free_tool_id(self._tool)

        def _arm(self, code: CodeType) -> None:
            _monitoring.set_local_events(self._tool, code, _BOTH)

        def _on_entry(self, code: CodeType, _offset: int) -> object:
            if self._listener(code, _getframe(1)):
                return None
            self._fired.append(code)
            return _monitoring.DISABLE
