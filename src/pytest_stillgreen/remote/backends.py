"""Places that keep objects by name. An object never changes, so writers need not know of one another."""

import contextlib
import os
import shutil
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol
from urllib.parse import parse_qsl, unquote, urlsplit

_AT_ONCE = 8
_TABLE = "stillgreen_objects"


class Unusable(Exception):
    """The remote cannot be used as it is set up."""


class Listed(NamedTuple):
    name: str  # a kind and a digest, with a slash between them
    size: int
    written_at: float


class Backend(Protocol):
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
            return Folder(Path(unquote(urlsplit(url).path) if scheme else url))
        return Postgres(url, timeout) if scheme in ("postgres", "postgresql") else ObjectStore(url)
    except ImportError as error:
        extra = "postgres" if scheme.startswith("postgres") else "s3" if scheme == "s3" else "fsspec"
        raise Unusable(f"{error}; the extra [{extra}] installs what {scheme}:// needs") from None


class Folder:
    def __init__(self, root: Path) -> None:
        self._root = root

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
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"draft-{os.urandom(8).hex()}")
        try:
            with draft.open("wb") as file:
                shutil.copyfileobj(source, file)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def delete(self, names: Sequence[str]) -> None:
        for name in names:
            (self._root / name).unlink(missing_ok=True)


class ObjectStore:
    """Through fsspec. The URL's query holds the options of its file system, such as `endpoint_url`."""

    def __init__(self, url: str) -> None:
        import fsspec  # type: ignore[import-untyped,import-not-found,unused-ignore]

        address, _, query = url.partition("?")
        options: dict[str, Any] = {
            name: {"true": True, "false": False}.get(each, each) for name, each in parse_qsl(query)
        }
        self._files, root = fsspec.core.url_to_fs(address, use_listings_cache=False, **options)
        self._root = root.rstrip("/")

    def list(self, kind: str) -> Sequence[Listed]:
        try:
            rows = self._files.ls(f"{self._root}/{kind}", detail=True)
        except FileNotFoundError:
            return []
        files = (row for row in rows if row["type"] == "file")
        return [Listed(f"{kind}/{row['name'].rpartition('/')[2]}", row["size"], _time_of(row)) for row in files]

    def get(self, objects: Sequence[Listed]) -> Iterator[tuple[str, bytes]]:
        def one(listed: Listed) -> tuple[str, bytes] | None:
            with contextlib.suppress(FileNotFoundError):
                return listed.name, self._files.cat_file(f"{self._root}/{listed.name}", start=0, end=listed.size)
            return None

        with ThreadPoolExecutor(_AT_ONCE) as pool:
            yield from filter(None, pool.map(one, objects))

    def download(self, name: str, target: IO[bytes]) -> None:
        with self._files.open(f"{self._root}/{name}", "rb") as file:
            shutil.copyfileobj(file, target)

    def put(self, name: str, source: IO[bytes]) -> None:
        if "s3" not in self._files.protocol:  # There it would make the bucket.
            self._files.makedirs(f"{self._root}/{name}".rpartition("/")[0], exist_ok=True)
        with self._files.open(f"{self._root}/{name}", "wb") as file:
            shutil.copyfileobj(source, file)

    def delete(self, names: Sequence[str]) -> None:
        if names:
            self._files.rm([f"{self._root}/{name}" for name in names])


class Postgres:
    """One table, which the first push makes."""

    def __init__(self, url: str, timeout: float) -> None:
        import psycopg

        self._connection = psycopg.connect(url, autocommit=True, connect_timeout=max(2, int(timeout)))
        self._execute = self._connection.execute
        self._has_table = self._execute("SELECT to_regclass(%s) IS NOT NULL", (_TABLE,)).fetchall()[0][0]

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


def _time_of(row: dict[str, Any]) -> float:
    """Each file system has a word of its own for it."""
    found: Any = next((row[key] for key in ("LastModified", "mtime", "last_modified", "created") if row.get(key)), None)
    return float(
        found.timestamp() if hasattr(found, "timestamp") else found if isinstance(found, int | float) else time.time()
    )
