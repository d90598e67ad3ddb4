"""The store as a run uses it: whatever goes wrong costs one warning, and the run goes on without."""

import os
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ..inputs.real import real
from . import folder
from .folder import Damaged, TooNew
from .index import Index

T = TypeVar("T")
_FAILURES = (OSError, sqlite3.Error, UnicodeDecodeError, Damaged, TooNew)


class Store:
    def __init__(self, path: Path, warn: Callable[[str], None], *, readonly: bool) -> None:
        self.path = path
        self._warn = warn
        self._readonly = readonly
        self._pid = real.getpid()
        self._index: Index | None = None
        self._inode = -1
        if not readonly and not all(os.access(each, os.W_OK) for each in (path, path / folder.INDEX) if each.exists()):
            warn(f"the store {path} is not writable, so this run's results are not saved")
            self._readonly = True
        self._open()

    @property
    def can_write(self) -> bool:
        return self._index is not None and not self._readonly

    def read(self, query: Callable[[Index], T]) -> T | None:
        """None if there is no store to answer."""
        if self._index is None:
            return None
        try:
            with self._index.reading():
                return query(self._index)
        except _FAILURES as error:
            if self._give_up(error):
                self._open()
            return None

    def write(self, change: Callable[[Index], object]) -> None:
        # A test's forked child may run on into pytest's hooks, and must not share the connection.
        if self._index is not None and not self._readonly and real.getpid() == self._pid:
            try:
                with self._index.writing():
                    change(self._index)
            except Exception as error:  # What the writer remembers may have been rolled back.
                self._give_up(error)

    def shrink(self) -> None:
        if self._index is not None and not self._readonly:
            self._index.upkeep.shrink()

    def close(self) -> None:
        index, self._index = self._index, None
        if index is not None and real.getpid() == self._pid:
            try:
                index.close(checkpoint=not self._readonly)
            except _FAILURES as error:
                self._give_up(error)

    def reopen(self) -> None:
        self.close()
        self._open()

    def _open(self) -> None:
        try:
            connection = folder.connect_to_read(self.path) if self._readonly else folder.connect(self.path, self._warn)
        except _FAILURES as error:
            self._warn(f"the store {self.path} cannot be used, so every test runs and none is saved: {error}")
        else:
            self._index = None if connection is None else Index(connection)
            self._inode = folder.inode_of(self.path)

    def _give_up(self, error: BaseException) -> bool:
        """Closes the index and warns. Returns whether it was damaged, and has made way for a new one."""
        index, self._index = self._index, None
        try:
            if index is not None:
                index.close(checkpoint=False)
            if not self._readonly and folder.is_damage(error, self.path):
                folder.replace_damaged(self.path, self._inode, error, self._warn)
                return True
        except _FAILURES:
            pass
        self._warn(f"the store {self.path} failed, so the run goes on without it: {type(error).__name__}: {error}")
        return False
