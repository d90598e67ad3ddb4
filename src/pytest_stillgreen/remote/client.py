"""Talks to a remote through a process of its own.

That process can be killed when its time is up, whatever a library is waiting for. And the libraries, with their
threads, stay out of the process that runs the tests, where they would be inputs.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import IO, Any

from .address import Remote


class Failed(Exception):
    """The text is fit to be shown."""


class TooSlow(Failed):
    """It has answered, and has not finished."""


class Client:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._child: subprocess.Popen[bytes] | None = None

    def ask(
        self, *request: object, at_most: float = float("inf"), on_progress: Callable[[], object] = lambda: None
    ) -> dict[str, Any]:
        """Gives up after `at_most` seconds, or when the remote has been silent for its timeout."""
        remote, deadline = self._remote, time.monotonic() + at_most
        lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        child = self._child = self._child or self._start()
        reader = threading.Thread(target=_read_answer, args=(child.stdout, lines), daemon=True)
        reader.start()
        kind, line = Failed, b""
        try:
            _send(child, request)
            while (line := lines.get(timeout=max(0, min(remote.timeout, deadline - time.monotonic())))) == b"\n":
                on_progress()
            answer: dict[str, Any] = json.loads(line)
        except queue.Empty:
            child.kill()
            is_late = time.monotonic() >= deadline
            kind = TooSlow if is_late and line else Failed
            answer = {
                "error": f"it took more than {at_most:g} s" if is_late else f"it was silent for {remote.timeout:g} s"
            }
        except (OSError, ValueError):
            child.kill()
            answer = {"error": "its process ended"}
        except BaseException:
            child.kill()
            raise
        finally:
            reader.join(5)
        if "error" in answer:
            self.close()
            raise kind(f"the remote {remote.name} failed: {remote.without_secrets(answer['error'])}")
        return answer

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.kill()
            with contextlib.suppress(OSError), child:
                pass

    def _start(self) -> subprocess.Popen[bytes]:
        command, pipe = [sys.executable, "-P", "-m", __package__], subprocess.PIPE
        child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
        remote = self._remote
        signing_key = os.environ.get("STILLGREEN_SIGNING_KEY", "") if remote.may_sign else ""
        _send(child, (remote.url, signing_key, remote.public_keys, remote.timeout))
        return child


def refusals(answer: dict[str, Any], remote: Remote) -> str:
    """One warning for all that a pull has refused, or nothing."""
    counts = ", ".join(f"{count} {what}" for what, count in sorted(answer["refused"].items()))
    return counts and f"entries of the remote {remote.name} were refused: {counts}"


def _send(child: subprocess.Popen[bytes], message: object) -> None:
    assert child.stdin is not None
    child.stdin.write(json.dumps(message).encode() + b"\n")
    child.stdin.flush()


def _read_answer(source: IO[bytes], lines: queue.SimpleQueue[bytes]) -> None:
    while (line := source.readline()) in (b"\n", b"\r\n"):
        lines.put(b"\n")
    lines.put(line)
