"""Finds the functions that other threads are in. One that started earlier may work for an item without any entry."""

import _thread
import sys
from collections.abc import Iterator
from sys import _current_frames
from types import FrameType

from ..inputs.real import real
from .objects import state_of

_CLOCK_OF_A_THREAD = 6  # In Linux, the low bits of the id of the clock that counts a thread's time on a processor


class Threads:
    def __init__(self) -> None:
        self._times: dict[int, int | None] = {}

    def frames_at_work(self) -> Iterator[FrameType]:
        """Of the threads that may have run since the last call."""
        tops = _current_frames() if _thread._count() else {}
        before, self._times = self._times, {each: _time_of(each) for each in tops if each != _thread.get_ident()}
        for thread, time in self._times.items():
            frame: FrameType | None = tops[thread] if time is None or time != before.get(thread) else None
            while frame is not None:
                yield frame
                frame = frame.f_back


def _time_of(thread: int) -> int | None:
    known = state_of(sys.modules.get("threading")).get("_active")
    number = state_of(known.get(thread)).get("_native_id") if type(known) is dict else None
    try:
        is_known = sys.platform == "linux" and type(number) is int
        return real.clock_gettime_ns(~number << 3 | _CLOCK_OF_A_THREAD) if is_known else None  # type: ignore[operator]
    except OSError:
        return None
