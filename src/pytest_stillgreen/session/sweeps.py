"""From version 8.4 on, pytest collects garbage several times at its end, to find leaks."""

import gc
from collections.abc import Generator

import pytest

from ..record.heap import Heap
from .strictness import is_strict


class Sweeps:
    """If a leak would fail the run, each of them sees the whole heap. Otherwise only the first has much to walk."""

    def __init__(self, heap: Heap) -> None:
        self._heap = heap
        self._is_strict = True

    @pytest.hookimpl(wrapper=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> Generator[None, object, object]:
        try:
            return (yield)
        finally:
            self._is_strict = is_strict(session.config)
            if self._is_strict:
                self._heap.thaw()

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_unconfigure(self, config: pytest.Config) -> Generator[None, object, object]:
        outcome = yield
        sweeper = config.pluginmanager.get_plugin("unraisableexception")
        if hasattr(sweeper, "gc_collect_harder") and not self._is_strict:
            if not hasattr(sweeper, "pytest_unconfigure"):  # Older versions make all their sweeps after this hook.
                gc.collect()
            self._heap.freeze()
        return outcome
