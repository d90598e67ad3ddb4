"""Answers the requests of `client.py`, one line of JSON for each. An empty line says that the work goes on."""

import json
import sys
from pathlib import Path
from typing import Any, NoReturn

from ..store.access import Store
from ..store.blobs import Blobs
from .backends import Unusable, open_backend
from .envelopes import Keyring
from .exchange import Exchange, merge


def _fail(text: str) -> NoReturn:
    raise Unusable(text)


class _Server:
    def __init__(self, url: str, private_key: str, public_keys: list[str], timeout: float) -> None:
        self._url, self._keys, self._timeout = url, (private_key, public_keys), timeout
        self._exchange: Exchange | None = None

    def answer(self, request: str, *arguments: Any) -> dict[str, Any]:
        if request == "trim":
            self._keys = ("", [])  # A pack that others trust needs its blobs too.
            return self._connected().trim(*arguments)
        folder = Path(arguments[0])
        if request == "fetch":
            return self._connected().fetch(Blobs(folder), arguments[1])
        store = Store(folder, _fail, readonly=False)
        try:
            if request == "merge":
                return merge(store, Store(Path(self._url), _fail, readonly=True))
            exchange = self._connected()
            return (exchange.push if request == "push" else exchange.pull)(store, *arguments[1:])
        finally:
            store.close()

    def _connected(self) -> Exchange:
        if self._exchange is None:
            keys = Keyring(*self._keys)
            self._exchange = Exchange(open_backend(self._url, self._timeout), keys, lambda: print(flush=True))
        return self._exchange


def main() -> None:
    server = _Server(*json.loads(sys.stdin.readline()))
    for line in sys.stdin:
        try:
            answer = server.answer(*json.loads(line))
        except Exception as error:
            answer = {
                "error": str(error) if isinstance(error, Unusable | OSError) else f"{type(error).__name__}: {error}"
            }
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
