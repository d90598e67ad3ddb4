"""Which finalisers have nothing left to do at exit."""

import contextlib
import io
import sqlite3
import types

import pytest

from pytest_stillgreen.session import shutdown
from pytest_stillgreen.session.shutdown import is_finished


class Table:
    def __get__(self, instance, owner=None):
        made = instance.cache = {}
        return made


class Elsewhere:
    def clear(self):
        pass

    def __get__(self, instance, owner=None):
        return Elsewhere()


class Clears:
    def __init__(self, **state):
        vars(self).update(state)

    def __del__(self):
        self.cache.clear()


class ClearsALazyTable(Clears):
    cache = Table()


class ClearsALazyObject(Clears):
    cache = Elsewhere()


class Empties(Clears):
    def __del__(self):
        self.cache.pop()


class Releases:
    lock = property(fdel=lambda _: None)

    def __del__(self):
        del self.lock


class Copies(io.BytesIO):
    def flush(self):
        pass


class LeavesOpen(io.TextIOWrapper):
    def close(self):
        """The buffer belongs to another."""


class Sends(io.RawIOBase):
    def writable(self):
        return True

    def write(self, data):
        return len(data)


class Reports(io.BytesIO):
    def close(self):
        super().close()


def with_another_close():
    stream = io.BytesIO()
    stream.close = lambda: None
    return stream


def detached():
    stream = io.TextIOWrapper(io.BytesIO())
    stream.detach()
    return stream


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: Clears(cache={}), True),
        (ClearsALazyTable, True),
        (Copies, True),
        (lambda: LeavesOpen(Copies()), True),
        (lambda: io.TextIOWrapper(io.BytesIO()), True),
        (detached, True),
        (lambda: Clears(cache=Elsewhere()), False),
        (ClearsALazyObject, False),
        (lambda: Empties(cache=[1]), False),
        (lambda: io.TextIOWrapper(Copies()), False),
        (lambda: io.BufferedWriter(Sends()), False),
        (Reports, False),
        (Releases, False),
        (with_another_close, False),
    ],
)
def test_object(make, expected):
    assert is_finished(make()) is expected


def test_database(tmp_path):
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        connection.row_factory = lambda *_: None
        connection.set_trace_callback((traced := []).append)
        assert is_finished(connection)
        assert not traced
        connection.execute("ATTACH ? AS other", (str(tmp_path / "db"),))
        assert not is_finished(connection)
    assert is_finished(connection)


@pytest.mark.parametrize(("seconds", "expected"), [(1, ["frozen"]), (1000, [])])
def test_only_a_short_run_leaves_its_heap(monkeypatch, seconds, expected):
    done = []
    collector = types.SimpleNamespace(unfreeze=lambda: None, get_objects=list, freeze=lambda: done.append("frozen"))
    monkeypatch.setattr(shutdown, "gc", collector)
    monkeypatch.setattr(shutdown, "process_time", lambda: seconds)
    shutdown._leave_the_heap()
    assert done == expected
