"""Remotes in object stores, through fsspec."""

import contextlib
import inspect
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any
from urllib.parse import parse_qsl

from ..spelling import suggestion
from .backends import Listed, Unusable

_AT_ONCE = 8
_OF_A_TEXT = re.compile("key|secret|token|pass|user|name|account|project|profile")  # even if it is all digits
_OF_BOTO = {
    "client_kwargs": ("region_name", "verify", "api_version"),
    "config_kwargs": ("connect_timeout", "read_timeout", "max_pool_connections", "signature_version"),
}


class ObjectStore:
    """The URL's query holds the options of its file system, such as `endpoint_url`."""

    def __init__(self, url: str) -> None:
        import fsspec  # type: ignore[import-untyped,import-not-found,unused-ignore]

        address, _, query = url.partition("?")
        options = self._arranged({name: _value_of(name, text) for name, text in parse_qsl(query)})
        self._files, root = fsspec.core.url_to_fs(address, use_listings_cache=False, **options)
        self._root = root.rstrip("/")

    def exists(self) -> bool:
        return True  # An object store has no folders to make.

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
        self._files.makedirs(f"{self._root}/{name}".rpartition("/")[0], exist_ok=True)
        with self._files.open(f"{self._root}/{name}", "wb") as file:
            shutil.copyfileobj(source, file)

    def delete(self, names: Sequence[str]) -> None:
        if names:
            self._files.rm([f"{self._root}/{name}" for name in names])

    def _arranged(self, options: dict[str, Any]) -> dict[str, Any]:
        return options


class S3(ObjectStore):
    """s3fs moves a file in blocks of 50 MB, with no sign of life between. Here a blob is one stream."""

    def list(self, kind: str) -> Sequence[Listed]:
        found = super().list(kind)
        if not found:
            bucket, _, prefix = self._root.partition("/")
            try:
                self._files.call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{prefix}/{kind}/".lstrip("/"), MaxKeys=1)
            except FileNotFoundError:
                raise Unusable(f"there is no bucket {bucket}") from None
        return found

    def download(self, name: str, target: IO[bytes]) -> None:
        from fsspec.callbacks import Callback  # type: ignore[import-untyped,import-not-found,unused-ignore]

        alive = Callback(hooks={"alive": lambda *_, **__: target.write(b"")})
        with tempfile.TemporaryDirectory(prefix="stillgreen-") as folder:
            self._files.get_file(f"{self._root}/{name}", path := os.path.join(folder, "blob"), callback=alive)
            with open(path, "rb") as file:
                shutil.copyfileobj(file, target)

    def put(self, name: str, source: IO[bytes]) -> None:
        bucket, _, key = f"{self._root}/{name}".partition("/")
        self._files.call_s3("put_object", Bucket=bucket, Key=key, Body=source)

    def _arranged(self, options: dict[str, Any]) -> dict[str, Any]:
        """Some are botocore's, and s3fs wants those in tables of their own."""
        import s3fs  # type: ignore[import-untyped,import-not-found,unused-ignore]

        tables = {
            table: {name: options.pop(name) for name in names if name in options} for table, names in _OF_BOTO.items()
        }
        known = {*inspect.signature(s3fs.S3FileSystem.__init__).parameters, "profile"} - {"self", "kwargs"}
        for name in options.keys() - known:
            choices = sorted(known.union(*_OF_BOTO.values()))
            raise Unusable(f"its URL has the unknown option {name}{suggestion(name, choices)}")
        return options | {table: values for table, values in tables.items() if values}


def _value_of(name: str, text: str) -> object:
    if _OF_A_TEXT.search(name):
        return text
    if re.fullmatch(r"\d+(\.\d+)?", text):
        return float(text) if "." in text else int(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _time_of(row: dict[str, Any]) -> float:
    """Each file system has a word of its own for it."""
    found: Any = next((row[key] for key in ("LastModified", "mtime", "last_modified", "created") if row.get(key)), None)
    return float(
        found.timestamp() if hasattr(found, "timestamp") else found if isinstance(found, int | float) else time.time()
    )
