"""A copy of this process, for imports that the tests must not notice."""

import contextlib
import os
import pickle
import select
import signal
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

from ..source.sources import Sources

_PATIENCE = 120  # seconds for one reply


class Fork:
    def __init__(self, reply: Callable[[Any], object], sources: Sources) -> None:
        """`reply` runs in the copy, for each request. Raises OSError if there can be none."""
        if not hasattr(os, "fork"):
            raise OSError("this system cannot fork")
        (from_parent, to_copy), (from_copy, to_parent) = os.pipe(), os.pipe()
        with warnings.catch_warnings(action="ignore"):  # Beside threads it may hang, and is then given up.
            self._pid = os.fork()
        if not self._pid:
            os.close(to_copy)
            sources.recall = lambda *_: None  # SQLite must not be used across a fork.
            _serve(from_parent, to_parent, reply)
        os.close(from_parent)
        os.close(to_parent)
        self._requests, self._replies = os.fdopen(to_copy, "wb", buffering=0), os.fdopen(from_copy, "rb")
        self._is_lost = False

    def request(self, request: object) -> Any:
        """None if the copy has failed, now or before."""
        with contextlib.suppress(OSError, ValueError, EOFError, pickle.PickleError):
            if not self._is_lost:
                self._requests.write(pickle.dumps(request))
                if select.select([self._replies], [], [], _PATIENCE)[0]:
                    return pickle.load(self._replies)
        self._is_lost = True
        return None

    def close(self) -> None:
        self._requests.close()
        self._replies.close()
        with contextlib.suppress(OSError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)


def _serve(from_parent: int, to_parent: int, reply: Callable[[Any], object]) -> NoReturn:
    try:
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(nowhere, stream)
        requests, replies = os.fdopen(from_parent, "rb"), os.fdopen(to_parent, "wb")
        while True:
            pickle.dump(reply(pickle.load(requests)), replies)
            replies.flush()
    finally:
        os._exit(0)
