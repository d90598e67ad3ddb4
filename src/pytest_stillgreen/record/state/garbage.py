"""Removes garbage before it is taken for state.

What an item has made is mostly still young when it ends, so collecting the young objects then is quick and enough.
"""

import gc


class Garbage:
    def __init__(self) -> None:
        self._collections = 0  # of more than the youngest objects, when the last item ended

    def collect_young(self) -> bool:
        """Returns whether Python has made objects old since the last call. Their garbage is still there."""
        if not gc.isenabled():
            return False
        has_aged = _collections() != self._collections
        gc.collect(1)
        self._collections = _collections()
        return has_aged

    def collect_all(self) -> None:
        if gc.isenabled():
            gc.collect()
            self._collections = _collections()


def _collections() -> int:
    return sum(each["collections"] for each in gc.get_stats()[1:])
