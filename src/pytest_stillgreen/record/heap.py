"""Keeps the garbage collector off the objects that exist before the first item runs.

They are most of the heap, nearly all of them last, and recording would set off many more walks over them. Code that
asks the collector anything gets them all back first.
"""

import gc
import types
from typing import Any

from ..observe.observer import Observer


class Heap:
    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._is_frozen = False
        core, collect = observer.core, gc.collect

        def thaw_and_collect(_: object, /, *args: Any, **kwargs: Any) -> int:
            __tracebackhide__ = True
            core.guarded(self.thaw)
            return collect(*args, **kwargs)

        core.stand_in(gc, "collect", thaw_and_collect)
        core.audited["gc.get_objects"] = core.audited["gc.get_referrers"] = lambda *_: self.thaw()

    def freeze(self) -> list[object]:
        """Returns the objects."""
        may_freeze = gc.isenabled() and not gc.get_freeze_count()  # Otherwise the project has plans of its own.
        if may_freeze:
            gc.collect()
        found, calls = gc.get_objects(), self._observer.calls
        if may_freeze:
            calls.frozen = () if calls.sees_resumes else [each for each in found if type(each) is types.FunctionType]
            gc.freeze()
            self._is_frozen = True
        return found

    def sweep(self) -> None:
        """All items are over. What they dropped is finalised now, so pytest's sweeps need not walk it all again."""
        if self._is_frozen:
            self.thaw()
            gc.collect()
            gc.freeze()
            self._is_frozen = True

    def thaw(self) -> None:
        if self._is_frozen:
            gc.unfreeze()
            self._is_frozen, self._observer.calls.frozen = False, ()
