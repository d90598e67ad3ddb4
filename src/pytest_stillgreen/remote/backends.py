"""Places that keep objects by name. An object never changes, so writers need not know of one another."""

import contextlib
import os
import shutil
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple, Protocol
from urllib.parse import urlsplit

_TABLE = "stillgreen_objects"


class Unusable(Exception):
    """The remote cannot be used as it is set up."""


class Listed(NamedTuple):
    name: str  # a kind and a digest, with a slash between them
    size: int
    written_at: float


class Backend(Protocol):
    def exists(self) -> bool:
        """False if the first push has yet to make it."""

    def list(self, kind: str) -> Sequence[Listed]: ...

    def get(self, objects: Sequence[Listed]) -> Iterator[tuple[str, bytes]]:
        """No more of each than was listed. Those that are gone are left out."""

    def download(self, name: str, target: IO[bytes]) -> None: ...

    def put(self, name: str, source: IO[bytes]) -> None:
        """Whole or not at all."""

    def delete(self, names: Sequence[str]) -> None: ...


def open_backend(url: str, timeout: float) -> Backend:
    scheme = urlsplit(url).scheme if "://" in url else ""
    try:
        if scheme in ("", "file"):
            return Folder(_path_in(url) if scheme else Path(url))
        return Postgres(url, timeout) if scheme in ("postgres", "postgresql") else _object_store(url)
    except ImportError as error:
        extra = "postgres" if scheme.startswith("postgres") else "s3" if scheme == "s3" else "fsspec"
        raise Unusable(f"{error}; the extra [{extra}] installs what {scheme}:// needs") from None


def _path_in(url: str) -> Path:
    from urllib.request import url2pathname

    _, host, path, *_ = urlsplit(url)
    if host.lower() in ("", "localhost"):
        return Path(url2pathname(path))
    if os.name != "nt":
        raise Unusable(f"it names the host {host}; mount its folder and give that path, or write file:///{host}{path}")
    return Path(url2pathname(f"/{host}{path}" if host.endswith(":") else f"//{host}{path}"))


def _object_store(url: str) -> Backend:
    from .object_stores import S3, ObjectStore

    return S3(url) if urlsplit(url).scheme in ("s3", "s3a") else ObjectStore(url)


class Folder:
    """What it makes gets the permissions of the remote's folder, so that no writer's umask locks the others out."""

    def __init__(self, root: Path) -> None:
        if not root.absolute().parent.is_dir():
            raise Unusable(f"there is no folder {root.parent}; is the share mounted?")
        self._root = root

    def exists(self) -> bool:
        return self._root.is_dir()

    def list(self, kind: str) -> Sequence[Listed]:
        found = []
        with contextlib.suppress(FileNotFoundError), os.scandir(self._root / kind) as listing:
            for entry in (each for each in listing if each.is_file()):
                with contextlib.suppress(FileNotFoundError):
                    found.append(Listed(f"{kind}/{entry.name}", entry.stat().st_size, entry.stat().st_mtime))
        return found

    def get(self, objects: Sequence[Listed]) -> Iterator[tuple[str, bytes]]:
        for name, size, _ in objects:
            with contextlib.suppress(FileNotFoundError), (self._root / name).open("rb") as file:
                yield name, file.read(size)

    def download(self, name: str, target: IO[bytes]) -> None:
        with (self._root / name).open("rb") as file:
            shutil.copyfileobj(file, target)

    def put(self, name: str, source: IO[bytes]) -> None:
        path = self._root / name
        for folder in (self._root, path.parent):
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                mode = folder.parent.stat().st_mode
                if folder != self._root or not mode & stat.S_IWOTH:  # A folder in /tmp is not for everyone.
                    _allow(folder, mode)
        draft = path.with_name(f"draft-{os.urandom(8).hex()}")
        try:
            with draft.open("wb") as file:
                shutil.copyfileobj(source, file)
            _allow(draft, self._root.stat().st_mode & 0o666)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def delete(self, names: Sequence[str]) -> None:
        for name in names:
            (self._root / name).unlink(missing_ok=True)


def _allow(path: Path, mode: int) -> None:
    with contextlib.suppress(OSError):  # Some shares have no modes.
        path.chmod(stat.S_IMODE(path.stat().st_mode) | (mode & 0o2077))


class Postgres:
    """One table, which the first push makes."""

    def __init__(self, url: str, timeout: float) -> None:
        import psycopg

        # Behind a pooler, each transaction may get another session, which lacks a prepared statement.
        self._connection = psycopg.connect(
            url, autocommit=True, prepare_threshold=None, connect_timeout=max(2, int(timeout))
        )
        self._execute = self._connection.execute
        self._has_table = self._execute("SELECT to_regclass(%s) IS NOT NULL", (_TABLE,)).fetchall()[0][0]

    def exists(self) -> bool:
        return bool(self._has_table)

    def list(self, kind: str) -> Sequence[Listed]:
        query = (
            f"SELECT name, octet_length(data), extract(epoch FROM written_at)::float8 FROM {_TABLE} WHERE name LIKE %s"
        )
        return [Listed(*row) for row in self._execute(query, (f"{kind}/%",))] if self._has_table else []

    def get(self, objects: Sequence[Listed]) -> Iterator[tuple[str, bytes]]:
        query = f"SELECT name, substring(data FOR %s::int) FROM {_TABLE} WHERE name = ANY(%s)"
        if objects:
            yield from self._execute(
                query, (max(each.size for each in objects), [each.name for each in objects]), binary=True
            )

    def download(self, name: str, target: IO[bytes]) -> None:
        for (data,) in self._execute(f"SELECT data FROM {_TABLE} WHERE name = %s", (name,), binary=True):
            target.write(data)

    def put(self, name: str, source: IO[bytes]) -> None:
        if not self._has_table:
            columns = "name text PRIMARY KEY, data bytea NOT NULL, written_at timestamptz NOT NULL DEFAULT now()"
            with self._connection.transaction():
                self._execute("SELECT pg_advisory_xact_lock(hashtext(%s))", (_TABLE,))
                self._execute(f"CREATE TABLE IF NOT EXISTS {_TABLE} ({columns})")
            self._has_table = True
        again = "ON CONFLICT (name) DO UPDATE SET written_at = now()"
        self._execute(f"INSERT INTO {_TABLE} VALUES (%s, %b) {again}", (name, source.read()))

    def delete(self, names: Sequence[str]) -> None:
        if names:
            self._execute(f"DELETE FROM {_TABLE} WHERE name = ANY(%s)", ([*names],))
