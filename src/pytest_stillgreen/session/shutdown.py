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
from functools import cache
from time import process_time

_LONG_RUN = 60  # seconds of work. It gains little, and the list of its objects would raise its peak of memory.
# Some finalisers are only there to break a cycle, with `del self.attribute` or `self.table.clear()`.
_IDLE = ("RESUME", "NOP", "LOAD_FAST", "LOAD_CONST", "PRECALL", "POP_TOP", "RETURN_CONST", "RETURN_VALUE")
_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_TABLES = (dict, list, set)
_FLUSH_NOTHING = (io.BytesIO.close, io.StringIO.close)
_WRAPPERS = {io.TextIOWrapper: "buffer", io.BufferedWriter: "raw", io.BufferedRandom: "raw", io.BufferedReader: "raw"}


def exit_quickly() -> None:
    """Handlers run in reverse, so this one comes after those of the project."""
    atexit.unregister(_leave_the_heap)
    atexit.register(_leave_the_heap)


def _leave_the_heap() -> None:
    gc.unfreeze()
    if process_time() > _LONG_RUN:
        return
    found = gc.get_objects()
    try:
        kinds = {kind for kind in set(map(type, found)) if any("__del__" in vars(base) for base in kind.__mro__)}
        is_done = all(map(is_finished, itertools.compress(found, map(kinds.__contains__, map(type, found)))))
    except Exception:  # A metaclass or a property of the project has raised.
        return
    if is_done:
        gc.freeze()


def is_finished(value: object) -> bool:
    """For an object with a finaliser: whether that would leave no trace outside the process."""
    if type(value) is types.GeneratorType:
        return not value.gi_suspended
    if type(value) is types.CoroutineType:
        return value.cr_frame is None
    if type(finaliser := getattr(type(value), "__del__", None)) is types.FunctionType:
        return _only_forgets(finaliser, value)
    if type(value) is sqlite3.Connection:
        return _has_no_file(value)
    return isinstance(value, io.IOBase) and _closes_idly(value)


def _only_forgets(method: types.FunctionType, value: object) -> bool:
    if (found := _forgotten_by(method.__code__)) is None:
        return False
    deleted, cleared = found
    has_a_deleter = any(isinstance(_of_its_class(value, name), property) for name in deleted)
    return not has_a_deleter and all(_is_a_table(value, name) for name in cleared)


@cache
def _forgotten_by(code: types.CodeType) -> tuple[list[str], list[str]] | None:
    """The attributes of `self` that it deletes, and those that it clears. None if it does more."""
    written = (each for each in dis.get_instructions(code) if each.positions and each.positions.lineno)  # No probe
    steps = [each for each in written if each.opname not in _IDLE]
    deleted, cleared = [], []
    while steps:
        match [(each.opname, each.argval) for each in steps[:3]]:
            case [("DELETE_ATTR", name), *_]:
                deleted.append(name)
                del steps[0]
            case [("LOAD_ATTR", name), (load, "clear"), ("CALL", 0)] if load in _LOADS:
                cleared.append(name)
                del steps[:3]
            case _:
                return None
    return (deleted, cleared) if len(code.co_varnames) == 1 else None


def _is_a_table(value: object, name: str) -> bool:
    """A descriptor may make it on first use. If its code names nothing else, it can only give a literal."""
    if name in vars(value):
        return type(vars(value)[name]) in _TABLES
    maker = getattr(type(_of_its_class(value, name)), "__get__", None)
    return type(maker) is types.FunctionType and maker.__code__.co_names == (name,) and not maker.__closure__


def _of_its_class(value: object, name: str) -> object:
    return next((vars(each)[name] for each in type(value).__mro__ if name in vars(each)), None)


def _closes_idly(stream: io.IOBase) -> bool:
    if not _are_native(stream, "closed"):
        return False
    if type(close := type(stream).close) is types.FunctionType:
        return "close" not in vars(stream) and _only_forgets(close, stream)
    if close in _FLUSH_NOTHING:
        return _are_native(stream, "close")
    if not _are_native(stream, "close", "flush"):
        return False
    # A file that it wraps is asked in its turn. A stream that is written in Python may still get data from it.
    inner = next((getattr(stream, name) for kind, name in _WRAPPERS.items() if isinstance(stream, kind)), None)
    if inner is not None and not (_are_native(inner, "write", "flush", "close") or stream.closed):
        return False
    return not isinstance(stream, io.FileIO) or stream.closed or _is_standard(stream)


def _are_native(value: object, *methods: str) -> bool:
    is_replaced = not getattr(value, "__dict__", {}).keys().isdisjoint(methods)
    found = (getattr(type(value), name, None) for name in methods)
    return not (is_replaced or any(isinstance(each, types.FunctionType | property) for each in found))


def _has_no_file(connection: sqlite3.Connection) -> bool:
    try:
        connection.total_changes  # noqa: B018  It raises once the connection is closed.
    except sqlite3.ProgrammingError:
        return True
    connection.set_trace_callback(None)
    cursor = connection.cursor()
    cursor.row_factory = None
    return not any(file for _, _, file in cursor.execute("PRAGMA database_list"))


def _is_standard(file: io.IOBase) -> bool:
    """The interpreter flushes these itself."""
    layers = [sys.__stdin__, sys.__stdout__, sys.__stderr__]
    for name in ("buffer", "raw"):
        layers += [getattr(each, name, None) for each in layers]
    return any(file is each for each in layers)
