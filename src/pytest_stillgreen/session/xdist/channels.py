"""How xdist's workers reach the controller: through files if they share its disk, and else through a channel."""

import queue
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

from ...inputs.real import Tail, append_bytes

_ASK, _MADE, _MESSAGE = "ask", "made", "message"


class WorkerEnd(Protocol):
    """A worker's end."""

    def send(self, message: bytes) -> None: ...

    def once(self, name: str, make: Callable[[], bytes]) -> bytes:
        """The first worker to ask makes it for all."""


class ControllerEnd(Protocol):
    """The controller's end."""

    def add(self, node: Any) -> object:
        """Returns the address, for the worker's `worker_end_at`."""

    def arrivals(self) -> Iterator[tuple[str, bytes]]:
        """Each with its worker."""

    def made(self, name: str) -> bytes | None: ...


def worker_end_at(address: Any, worker: str) -> WorkerEnd:
    return _WorkerFiles(Path(address), worker) if isinstance(address, str) else _WorkerChannel(address)


class ControllerFiles:
    """Results arrive even from a worker that then crashes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._spools: list[Tail] = []

    def add(self, node: Any) -> object:
        self._spools.append(Tail(str(self._folder / f"{node.workerinput['workerid']}.spool")))
        return str(self._folder)

    def arrivals(self) -> Iterator[tuple[str, bytes]]:
        return ((spool.path, line) for spool in self._spools for line in spool.new_lines())

    def made(self, name: str) -> bytes | None:
        return (self._folder / name).read_bytes() if (self._folder / name).exists() else None


class _WorkerFiles:
    def __init__(self, folder: Path, worker: str) -> None:
        self._folder, self._spool = folder, str(folder / f"{worker}.spool")

    def send(self, message: bytes) -> None:
        append_bytes(self._spool, message + b"\n")

    def once(self, name: str, make: Callable[[], bytes]) -> bytes:
        from filelock import FileLock

        path = self._folder / name
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                path.with_suffix(".draft").write_bytes(make())
                path.with_suffix(".draft").replace(path)
        return path.read_bytes()


class ControllerChannel:
    """execnet calls back in a thread for each worker."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._channels: list[Any] = []
        self._arrivals: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
        self._made: dict[str, bytes] = {}
        self._asking: dict[str, list[Any]] = {}  # The first is making it.

    def add(self, node: Any) -> object:
        channel, worker = node.gateway.newchannel(), node.workerinput["workerid"]
        channel.setcallback(lambda message: self._hear(channel, worker, message), endmarker=None)
        self._channels.append(channel)
        return channel

    def arrivals(self) -> Iterator[tuple[str, bytes]]:
        while not self._arrivals.empty():
            yield self._arrivals.get()

    def made(self, name: str) -> bytes | None:
        return self._made.get(name)

    def _hear(self, channel: Any, worker: str, message: Any) -> None:
        with self._lock:
            match message:
                case None:
                    for asking in (each for each in self._asking.values() if channel in each):
                        was_making = asking[0] is channel
                        asking.remove(channel)
                        if was_making and asking:
                            asking[0].send(None)
                case (kind, name) if kind == _ASK:
                    if name in self._made or not self._asking.setdefault(name, []):
                        channel.send(self._made.get(name))
                    self._asking.get(name, []).append(channel)
                case (kind, name, content) if kind == _MADE:
                    self._made[name] = content
                    for waiting in self._asking.pop(name)[1:]:
                        waiting.send(content)
                case (_, content):
                    self._arrivals.put((worker, content))


class _WorkerChannel:
    def __init__(self, channel: Any) -> None:
        self._channel = channel

    def send(self, message: bytes) -> None:
        self._channel.send((_MESSAGE, message))

    def once(self, name: str, make: Callable[[], bytes]) -> bytes:
        self._channel.send((_ASK, name))
        content: bytes | None = self._channel.receive()
        if content is None:
            try:
                content = make()
            except BaseException:
                self._channel.close()  # The next worker takes over.
                raise
            self._channel.send((_MADE, name, content))
        return content
