"""pytest collects garbage several times at its end, to find leaks. Only the first time has to walk the whole heap."""

import gc
from collections.abc import Generator

import pytest

from ..inputs.sources import Sources
from ..record.heap import Heap
from .strictness import is_strict


class Sweeps:
    def __init__(self, heap: Heap, sources: Sources) -> None:
        self._heap, self._sources = heap, sources

    @pytest.hookimpl(wrapper=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> Generator[None, object, object]:
        try:
            return (yield)
        finally:
            if is_strict(session.config):  # A leak among the frozen objects would fail the run.
                self._heap.thaw()

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_unconfigure(self, config: pytest.Config) -> Generator[None, object, object]:
        outcome = yield
        sweeper = config.pluginmanager.get_plugin("unraisableexception")
        may_drop_more = any(b"add_cleanup" in (each.text or b"") for each in self._sources.by_path.values())
        if hasattr(sweeper, "gc_collect_harder") and not may_drop_more:
            if not hasattr(sweeper, "pytest_unconfigure"):  # All its sweeps are still to come.
                gc.collect()
            self._heap.freeze()
        return outcome
