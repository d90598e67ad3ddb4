"""Keeps the garbage collector off the objects that exist before the first item runs.

They are most of the heap, nearly all of them last, and recording would set off many more walks over them. Code that
asks the collector anything gets them all back first.
"""

import _thread
import gc
import types
from collections.abc import Callable
from itertools import chain, compress, repeat, starmap
from operator import is_not
from typing import Any

from ..observe.observer import Observer
from .objects import instances_among

_QUIET_ITEMS = 20
_FROZEN_BY_PYTHON = 1000  # 3.12 keeps its immortal objects there.


def tracked_objects() -> list[object]:
    """Beside other threads, without the tuples: a thread that is still filling one fails if anything refers to it."""
    if not _thread._count():
        return gc.get_objects()
    found: list[object] = []
    fill = map(found.extend, starmap(gc.get_objects, [()]))
    wanted = compress(found, map(is_not, map(type, found), repeat(tuple)))
    drop = starmap(found.clear, [()])
    return list(chain(filter(None, fill), wanted, filter(None, drop)))  # In one native call, no thread gets a turn.


class Heap:
    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._is_frozen = False
        self._functions: list[object] | None = None  # the frozen ones
        observer.calls.frozen = self._frozen_functions
        self._items_since_a_thaw = 0
        self._has_frozen_between_items = False
        self._may_freeze = gc.get_freeze_count() < _FROZEN_BY_PYTHON  # Otherwise the project has plans of its own.
        for name in ("collect", "freeze", "unfreeze", "get_freeze_count"):
            observer.core.stand_in(gc, name, self._after_a_thaw(getattr(gc, name)))
        audited = observer.core.audited
        audited["gc.get_objects"] = audited["gc.get_referrers"] = lambda *_: self.thaw()

    def freeze(self) -> None:
        """Young garbage is collected first. What little is older waits for the next thaw."""
        if self._may_freeze and gc.isenabled():
            gc.collect(1)
            gc.freeze()
            self._is_frozen = True

    def freeze_for_the_items(self) -> list[object]:
        """Returns the objects."""
        self.freeze()
        self.thaw()
        found = tracked_objects()
        self.freeze()
        if self._is_frozen and not self._observer.calls.sees_resumes:
            self._functions = list(instances_among(found, [types.FunctionType]))
        return found

    def end_item(self) -> None:
        """Tests that ask the collector mostly come together."""
        self._items_since_a_thaw += 1
        if self._items_since_a_thaw == _QUIET_ITEMS and not self._is_frozen:
            self.freeze()
            self._has_frozen_between_items = True

    def made_by_items(self) -> list[object]:
        """Older objects may be among them."""
        if self._has_frozen_between_items:
            self.thaw()
        return tracked_objects()

    def thaw(self) -> None:
        self._items_since_a_thaw = 0
        if self._is_frozen:
            gc.unfreeze()
            self._is_frozen, self._functions = False, None

    def _frozen_functions(self) -> list[object]:
        if self._functions is None:
            self.thaw()
        return self._functions or []

    def _after_a_thaw(self, function: Callable[..., object]) -> Callable[..., object]:
        def give_way() -> None:
            self._may_freeze &= function.__name__ != "freeze"
            self.thaw()

        def replacement(_: object, /, *args: Any, **kwargs: Any) -> object:
            __tracebackhide__ = True
            self._observer.core.guarded(give_way)
            return function(*args, **kwargs)

        return replacement
