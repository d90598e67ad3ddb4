"""A child's sink. Each observation goes to the log at once, because the child may be killed at any time."""

from __future__ import annotations

from sys import _current_frames, _getframe

from ...inputs.real import append_bytes, real, status
from ...inputs.roles import PROJECT, role_of
from .. import events

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType, FrameType, FunctionType

_POOLS = ("multiprocessing.pool", "concurrent.futures.process")
_WORKER_LOOPS = ("worker", "_process_worker")
_ASK_ABOUT_A_PATH = (events.READ, events.PROBE, events.STAT, events.LIST, events.MODIFIED)


class LogSink(events.Sink):
    def __init__(self, path: str) -> None:
        self._path = path
        self._is_worker = False
        self._written: set[tuple[str, str, str]] = set()
        self._write(events.STARTED, str(real.getpid()))

    def event(self, op: str, subject: str, detail: str, frame: FrameType | None) -> None:
        # The parent looks at the path later, when the child may have made it.
        is_missing = op in _ASK_ABOUT_A_PATH and status(subject) is None
        self._write(events.MISSING if is_missing else op, subject, detail)

    def entered(self, code: CodeType, frame: FrameType) -> bool:
        caller = frame.f_back if self._is_worker else None
        while caller is not None and caller.f_code.co_name != "_find_and_load":
            caller = caller.f_back
        self._write(
            events.ENTER if caller is None else events.ENTER_AT_IMPORT,
            code.co_filename,
            f"{code.co_firstlineno} {code.co_name}",
        )
        return False

    def module_starts(self, path: str, namespace: dict[str, object], code: CodeType, frame: FrameType | None) -> None:
        mentions = " ".join(events.names_in(code))
        self._write(events.MODULE, path, "\0".join((*events.name_and_package(namespace), code.co_filename, mentions)))

    def library_starts(self, code: CodeType, frame: FrameType | None) -> None:
        if not code.co_filename.startswith("<"):
            self._write(events.LIBRARY, code.co_filename)

    def inspected(self, function: FunctionType, frame: FrameType, *, may_run_unseen: bool) -> None:
        self.entered(function.__code__, frame)

    def unpickles(self) -> bool:
        """A pool's worker does so for each task, which has to name its function."""
        loop: FrameType | None = _getframe()
        while loop is not None and loop.f_globals.get("__name__") not in _POOLS:
            if role_of(loop.f_code.co_filename) == PROJECT:
                return False
            loop = loop.f_back
        if loop is None or loop.f_code.co_name not in _WORKER_LOOPS or len(_current_frames()) > 1:
            return False
        self._is_worker = True
        self._written.clear()
        self._write(events.TASK, "")
        return True

    def failed(self, error: Exception) -> None:
        self._write(events.UNSEEN, f"an observation was lost in a child: {type(error).__name__}")

    def _write(self, op: str, subject: str, detail: str = "") -> None:
        if (op, subject, detail) not in self._written:
            self._written.add((op, subject, detail))
            try:
                append_bytes(self._path, ascii((op, subject, detail)).encode() + b"\n")
            except OSError:
                self._give_up()

    def _give_up(self) -> None:
        """The log has a gap, or the run is over. The parent trusts no log that has vanished."""
        try:
            real.unlink(self._path)
        except OSError:
            return
        finally:
            self._path = ""
