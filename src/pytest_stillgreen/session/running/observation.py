"""The recorder, made safe to call from hooks: a fault in it stops the recording, never the run."""

import contextlib
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from ...observe import events
from ...record.names.nodes import Scope
from ...record.recorder import Recorder
from ..output.notices import DELIBERATE

P = ParamSpec("P")
T = TypeVar("T")


class Observation:
    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self._core = recorder.observer.core
        self.on_leave: Callable[[Scope], None] | None = None

    @property
    def is_sound(self) -> bool:
        """No observation has been lost, and this is not a test's forked child."""
        return self.recorder.fault is None and self._core.sink is self.recorder and self._core.active

    @property
    def seconds(self) -> float:
        """The time that the plugin has taken in this process so far."""
        return self._core.seconds + self.recorder.seconds_of_tracing

    def spend(self, seconds: float) -> None:
        self._core.seconds += seconds

    def safely(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
        """Unobserved. None after a fault."""
        if not self.is_sound:
            return None
        thread = self._core.thread
        was_busy, thread.busy, start = thread.busy, True, self._core.clock()
        try:
            return function(*args, **kwargs)
        except DELIBERATE:
            raise
        except Exception as error:
            self.recorder.fault = error
            return None
        finally:
            thread.busy = was_busy
            self._core.seconds += 0 if was_busy else self._core.clock() - start

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """As `paused`, for the plugin's own work, whose time counts against it."""
        start = self._core.clock()
        with self.paused():
            yield
        self._core.seconds += self._core.clock() - start

    @contextlib.contextmanager
    def paused(self, is_paused: bool = True) -> Iterator[None]:
        thread = self._core.thread
        was_busy, thread.busy = thread.busy, is_paused
        try:
            yield
        finally:
            thread.busy = was_busy

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """For the user's hooks. What they import or keep must be seen, though no item depends on them."""
        with self.within(scope := Scope()), self.paused(False):
            yield
        self.recorder.current.covered |= scope.covered

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """For work that tells its inputs itself. Not even the kernel's reports of its reads count."""
        self.safely(self.recorder.catch_up)
        try:
            with self.paused():
                yield
        finally:
            self.safely(self.recorder.native.take, set(), with_children=False)

    def push(self, scope: Scope) -> None:
        self.leave()
        self.safely(self.recorder.push, scope)

    def pop(self) -> None:
        self.leave()
        self.safely(self.recorder.pop)

    def leave(self) -> None:
        """The current scope is about to change."""
        if self.on_leave:
            self.safely(self.on_leave, self.recorder.current)

    @contextlib.contextmanager
    def within(self, scope: Scope) -> Iterator[None]:
        self.push(scope)
        try:
            yield
        finally:
            self.pop()

    def reads(self, path: str) -> None:
        """For what pytest reads on an item's behalf."""
        self.safely(self.recorder.event, events.READ, path, "", None)
