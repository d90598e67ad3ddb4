"""Opens, creates and repairs the store's folder."""

import contextlib
import os
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .mounts import is_on_the_network
from .schema import APPLICATION_ID, MIGRATIONS, VERSION

INDEX = "index.db"
_WAIT_SECONDS = 30
_PAGES_PER_CHECKPOINT = 4000  # Each checkpoint waits for the disk.
_DRAFT = "draft-"
_OLDEST_SQLITE = (3, 31)
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_COLUMNS = """
    SELECT tables.name, columns.cid, columns.name, columns.pk
    FROM sqlite_master AS tables, pragma_table_info(tables.name) AS columns
    WHERE tables.type = 'table' AND tables.name NOT LIKE 'sqlite_stat%'
"""
_MARKS = {
    ".gitignore": "# The test cache of pytest-stillgreen.\n*\n",
    "CACHEDIR.TAG": "Signature: 8a477f597d28d172789f06886806bc55\n# The test cache of pytest-stillgreen.\n",
}


class Damaged(Exception):
    pass


class TooNew(Exception):
    pass


def is_sqlite_too_old() -> bool:
    return sqlite3.sqlite_version_info < _OLDEST_SQLITE


def is_damage(error: BaseException, folder: Path, mode: str = "mode=rw") -> bool:
    """Whether the error comes from a damaged index. If it may as well be the plugin's fault, the file is examined."""
    if isinstance(error, Damaged) or _code_of(error) in _DAMAGE:
        return True
    if not _may_be_damage(error):
        return False
    try:
        with contextlib.closing(_open(folder / INDEX, mode)) as connection:
            if connection.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
                return True
            version, _ = _stamps(connection)
            columns = set(connection.execute(_COLUMNS))
    except (sqlite3.Error, UnicodeDecodeError) as failure:
        return _may_be_damage(failure)
    return version <= VERSION and columns != _columns_of_format(version)


def connect(folder: Path, warn: Callable[[str], None]) -> sqlite3.Connection:
    """For writing. Creates, upgrades or replaces the index as needed."""
    _check_library()
    with contextlib.suppress(Damaged):
        if (connection := _open_current(folder)) is not None:
            return _fit_for_its_drive(connection, folder)
    folder.mkdir(parents=True, exist_ok=True)
    if not any(folder.iterdir()):  # The usual first run does without `filelock`, which takes long to import.
        _create(folder, has_lock=False)
        if (connection := _open_current(folder)) is not None:
            return connection
    with _lock(folder):  # Another run may have done it while we waited.
        try:
            if (connection := _open_current(folder)) is not None:
                return connection
        except Damaged as error:
            _set_aside(folder, error, warn)
        return _upgrade(folder)


def connect_to_read(folder: Path) -> sqlite3.Connection | None:
    """None if there is nothing to read."""
    _check_library()
    is_writable = os.access(folder, os.W_OK) and os.access(folder / INDEX, os.W_OK)
    # Without write access SQLite cannot make the files through which readers of a WAL take turns.
    has_log = (folder / f"{INDEX}-wal").exists()
    mode = "mode=rw" if is_writable else "mode=ro" if has_log else "immutable=1"
    connection = _open_current(folder, mode) or _upgraded_copy(folder, mode)
    if connection is not None:
        connection.execute("PRAGMA query_only = ON")
    return connection


def unfold(image: bytes, folder: Path) -> None:
    """Makes a store in a new folder from `Index.image`, or an empty one from no bytes."""
    folder.mkdir(exist_ok=True)
    if image:
        (folder / INDEX).write_bytes(image)


def replace_damaged(folder: Path, inode: int, error: BaseException, warn: Callable[[str], None]) -> None:
    """`inode` is that of the index in which the damage showed."""
    with _lock(folder):
        if inode_of(folder) == inode:
            _set_aside(folder, error, warn)


def inode_of(folder: Path) -> int:
    try:
        return (folder / INDEX).stat().st_ino
    except OSError:
        return -1


def _journal_for(folder: Path) -> str:
    return "delete" if is_on_the_network(folder) else "wal"


def _fit_for_its_drive(connection: sqlite3.Connection, folder: Path) -> sqlite3.Connection:
    """It may have been copied there. One that does without a WAL stays so: its own host sees no network."""
    if connection.execute("PRAGMA journal_mode").fetchone() == ("wal",) and _journal_for(folder) != "wal":
        try:
            connection.execute("PRAGMA journal_mode = delete")
        except sqlite3.Error:
            connection.close()
            raise
    return connection


def _check_library() -> None:
    if is_sqlite_too_old():
        oldest = ".".join(map(str, _OLDEST_SQLITE))
        raise sqlite3.NotSupportedError(f"it needs SQLite {oldest} or later, and Python has {sqlite3.sqlite_version}")


def _code_of(error: BaseException) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _may_be_damage(error: BaseException) -> bool:
    """A lost table and bad SQL share one code. A message that quotes a damaged schema may not decode."""
    return isinstance(error, UnicodeDecodeError) or _code_of(error) in (*_DAMAGE, sqlite3.SQLITE_ERROR)


def _columns_of_format(version: int) -> set[Any]:
    with contextlib.closing(sqlite3.connect(":memory:")) as fresh:
        fresh.executescript(" ".join(MIGRATIONS[:version]))
        return set(fresh.execute(_COLUMNS))


def _open_current(folder: Path, mode: str = "mode=rw") -> sqlite3.Connection | None:
    """None if the index is missing or of an older version."""
    path = folder / INDEX
    if inode_of(folder) < 0:
        return None
    # A first look that cannot change the file. Not through `open`: closing that would drop this process's locks.
    with (
        contextlib.suppress(sqlite3.DatabaseError, UnicodeDecodeError),
        contextlib.closing(_open(path, "immutable=1")) as look,
    ):
        _check_version(*_stamps(look))
        if path.with_name(f"{INDEX}-wal").exists():
            _check_log(path, look)
    connection = _open(path, mode)
    try:
        version, application = _stamps(connection)
        _check_version(version, application)
        if version == VERSION:
            connection.execute("PRAGMA synchronous = NORMAL")
            connection.execute(f"PRAGMA wal_autocheckpoint = {_PAGES_PER_CHECKPOINT}")
            return connection
    except BaseException as error:
        connection.close()
        if not isinstance(error, Damaged) and is_damage(error, folder, mode):
            raise Damaged(str(error)) from error
        raise
    connection.close()
    return None


def _check_log(path: Path, without_log: sqlite3.Connection) -> None:
    """SQLite applies any WAL that it finds, even another store's or an older one, and a writer does so for good."""
    for writer in without_log.execute("SELECT token, commits FROM writers ORDER BY id DESC LIMIT 1").fetchall():
        with contextlib.closing(_open(path, "mode=ro")) as with_log:
            if not with_log.execute("SELECT 1 FROM writers WHERE token = ? AND commits >= ?", writer).fetchone():
                raise Damaged(f"{INDEX}-wal does not belong to it")


def _stamps(connection: sqlite3.Connection) -> list[int]:
    return [connection.execute(f"PRAGMA {each}").fetchone()[0] for each in ("user_version", "application_id")]


def _check_version(version: int, application: int) -> None:
    if version > VERSION:
        raise TooNew(f"it has format {version}, from a newer pytest-stillgreen; this one knows up to {VERSION}")
    if version and application != APPLICATION_ID:
        raise Damaged("it is some other database")


def _open(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?{mode}"
    return sqlite3.connect(uri, uri=True, timeout=_WAIT_SECONDS, isolation_level=None, check_same_thread=False)


def _create(folder: Path, *, has_lock: bool) -> None:
    """A new index is built aside, so that no other run sees it half made. A link never replaces another run's."""
    draft = folder / f"{_DRAFT}{os.getpid()}-{time.time_ns()}"
    _mark(folder)
    try:
        _build(draft, is_new=True)
        try:
            os.link(draft, folder / INDEX)
        except OSError:
            if has_lock and inode_of(folder) < 0:  # The file system has no links.
                draft.replace(folder / INDEX)
    finally:
        draft.unlink(missing_ok=True)


def _mark(folder: Path) -> None:
    # In a folder that holds other things too, a .gitignore would hide them.
    if all(entry.name.startswith((INDEX, _DRAFT, "lock", "damaged-", *_MARKS)) for entry in folder.iterdir()):
        for name, text in _MARKS.items():
            (folder / name).write_text(text, encoding="ascii")


def _build(path: Path, *, is_new: bool) -> None:
    with contextlib.closing(_open(path, "mode=rwc")) as connection:
        connection.execute("PRAGMA synchronous = OFF" if is_new else "PRAGMA synchronous = FULL")
        _migrate(connection)
        connection.execute(f"PRAGMA journal_mode = {_journal_for(path.parent)}")


def _upgrade(folder: Path) -> sqlite3.Connection:
    _mark(folder)
    path, leftovers = folder / INDEX, list(folder.glob(f"{INDEX}*"))
    if path.exists() and path.stat().st_size:
        _build(path, is_new=False)
    else:
        for leftover in leftovers:
            leftover.unlink()
        _create(folder, has_lock=True)
    opened = _open_current(folder)
    if opened is None:
        raise Damaged("it vanished while it was made")
    return opened


def _upgraded_copy(folder: Path, mode: str) -> sqlite3.Connection | None:
    """Lets a run that must not write read an older index."""
    if inode_of(folder) < 0:
        return None
    copy = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    with contextlib.closing(_open(folder / INDEX, mode)) as older:
        older.backup(copy)
    _migrate(copy)
    return copy


def _migrate(connection: sqlite3.Connection) -> None:
    steps = MIGRATIONS[connection.execute("PRAGMA user_version").fetchone()[0] :]
    stamp = f"PRAGMA user_version = {VERSION}; PRAGMA application_id = {APPLICATION_ID};"
    connection.executescript(f"BEGIN IMMEDIATE; {' '.join(steps)} {stamp} COMMIT;")


def _set_aside(folder: Path, error: BaseException, warn: Callable[[str], None]) -> None:
    target = f"damaged-{time.time_ns()}"
    for ending in ("-shm", "-wal", ""):
        with contextlib.suppress(FileNotFoundError):
            (folder / f"{INDEX}{ending}").rename(folder / f"{target}.db{ending}")
    warn(f"the store {folder} is damaged ({error}); it is set aside as {target}.db and a new one takes its place")


def _lock(folder: Path) -> contextlib.AbstractContextManager[Any]:
    from filelock import FileLock  # Slow to import, and seldom needed.

    return FileLock(folder / "lock", timeout=_WAIT_SECONDS)
