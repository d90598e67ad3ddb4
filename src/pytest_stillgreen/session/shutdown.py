"""Spares the interpreter its last collections, which take a fifth of a short run.

They free memory that the system is about to take back anyway, and they call finalisers. So they are left out only if
no finaliser has anything left to do.
"""

import atexit
import dis
import gc
import io
import itertools
import sqlite3
import sys
import types

# Some finalisers are only there to break a cycle, with `del self.attribute`.
_ONLY_FORGET = ("RESUME", "LOAD_FAST", "DELETE_ATTR", "LOAD_CONST", "RETURN_CONST", "RETURN_VALUE")


def exit_quickly() -> None:
    """Handlers run in reverse, so this one comes after those of the project."""
    atexit.unregister(_leave_the_heap)
    atexit.register(_leave_the_heap)


def _leave_the_heap() -> None:
    gc.unfreeze()
    found = gc.get_objects()
    try:
        kinds = {kind for kind in set(map(type, found)) if any("__del__" in vars(base) for base in kind.__mro__)}
        is_done = all(map(_is_finished, itertools.compress(found, map(kinds.__contains__, map(type, found)))))
    except Exception:  # A metaclass or a property of the project has raised.
        return
    if is_done:
        gc.freeze()


def _is_finished(value: object) -> bool:
    if type(value) is types.GeneratorType:
        return not value.gi_suspended
    if type(value) is types.CoroutineType:
        return value.cr_frame is None
    if type(finaliser := getattr(type(value), "__del__", None)) is types.FunctionType:
        return all(each.opname in _ONLY_FORGET for each in dis.get_instructions(finaliser))
    if type(value) is sqlite3.Connection:
        return _is_closed(value)
    if issubclass(type(value), io.IOBase) and _are_native(type(value), "close", "flush", "closed"):
        # Whatever it wraps is asked in its turn.
        return not isinstance(value, io.FileIO) or value.closed or _is_standard(value)
    return False


def _are_native(kind: type, *methods: str) -> bool:
    return not any(isinstance(getattr(kind, name), types.FunctionType | property) for name in methods)


def _is_closed(connection: sqlite3.Connection) -> bool:
    try:
        return connection.total_changes < 0
    except sqlite3.ProgrammingError:
        return True


def _is_standard(file: io.IOBase) -> bool:
    """The interpreter flushes these itself."""
    layers = [sys.__stdin__, sys.__stdout__, sys.__stderr__]
    for name in ("buffer", "raw"):
        layers += [getattr(each, name, None) for each in layers]
    return any(file is each for each in layers)
