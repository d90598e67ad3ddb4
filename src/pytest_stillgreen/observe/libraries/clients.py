"""Sees the connections of clients that open their sockets in native code, where no audit event is raised."""

from __future__ import annotations

import _weakref
from sys import _getframe

from ...inputs.real import real
from .. import events
from ..askers import CODE
from ..core import like

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from types import FrameType
    from typing import Any

    from ..core import Core
    from ..events import Event

    # From the arguments of a call, to what it does
    Reader = Callable[[tuple[Any, ...], dict[str, Any]], Event | None]

_PORTS = {"http": 80, "ws": 80, "https": 443, "wss": 443, "ftp": 21, "sftp": 22, "scp": 22, "smtp": 25}
# Their addresses are hidden in a data source or a list of brokers, so a call of one of these counts under the name
# of the client.
_CONNECT_TO_SOMEWHERE = {
    "pyodbc": ("connect",),
    "pymssql": ("connect",),
    "mariadb": ("connect", "ConnectionPool"),
    "oracledb": ("connect", "create_pool"),
    "cx_Oracle": ("connect", "Connection", "SessionPool"),
    "confluent_kafka": ("Producer", "Consumer", "SerializingProducer", "DeserializingConsumer"),
    "confluent_kafka.admin": ("AdminClient",),
    "pylibmc": ("Client",),
}


class Clients:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._connections: list[tuple[Callable[[], object], str, Event]] = []

    def patchers(self) -> dict[str, Callable[[Any], None]]:
        return {
            **dict.fromkeys(_CONNECT_TO_SOMEWHERE, self._without_an_address),
            "pycurl": self._pycurl,
            "curl_cffi.curl": self._curl_cffi,
            "zmq.sugar.socket": self._zmq,
            "grpc._channel": self._grpc,
            "grpc.aio._channel": self._grpc_aio,
            "uvloop": self._uvloop,
        }

    def report(self, frame: FrameType | None, event: Event | None, package: str = "", holder: object = None) -> None:
        """`holder` is the object that keeps the connection open for later calls, which go unseen."""
        if event is None or self._core.askers.of(frame) != CODE:
            return
        self._core.emit(frame, *event)
        if holder is not None:
            get = _weakref.ref(holder) if type(holder).__weakrefoffset__ else lambda: True
            self._connections.append((get, package, event))

    def lasting(self) -> Iterator[tuple[str, Event]]:
        """The connections that were open at some time since `forget_closed`, each with its package."""
        return ((package, event) for _, package, event in self._connections)

    def forget_closed(self) -> None:
        self._connections = [each for each in self._connections if _is_open(each[0]())]

    def _watch(self, owner: Any, name: str, read: Reader, package: str = "") -> None:
        """With a package, the call leaves a connection in the object that it returns or is a method of."""
        original, core, is_method = getattr(owner, name), self._core, isinstance(owner, type)

        def watched(*args: Any, **kwargs: Any) -> Any:
            __tracebackhide__ = True
            event = core.guarded(_read, read, args, kwargs)
            if not package:
                core.guarded(self.report, _getframe(1), event)
                return original(*args, **kwargs)
            result = None
            try:
                result = original(*args, **kwargs)
                return result
            finally:
                core.guarded(self.report, _getframe(1), event, package, args[0] if is_method else result)

        core.patch(owner, name, like(original, watched))

    def _open_to_patches(self, module: Any, name: str) -> Any:
        """A native class cannot be changed, so a subclass takes its name."""
        kind = getattr(module, name)
        if not kind.__flags__ & 1 << 9 or kind.__flags__ & 1 << 8:  # It is static, or immutable.
            kind = type(kind.__name__, (kind,), {"__module__": kind.__module__, "__doc__": kind.__doc__})
            self._core.patch(module, name, kind)
        return kind

    def _without_an_address(self, module: Any) -> None:
        package = module.__name__.partition(".")[0]
        for name in _CONNECT_TO_SOMEWHERE[module.__name__]:
            is_class = isinstance(getattr(module, name), type)
            place = (self._open_to_patches(module, name), "__init__") if is_class else (module, name)
            self._watch(*place, lambda *_: (events.CONNECT, package, events.THROUGH), package)

    def _pycurl(self, module: Any) -> None:
        curl = self._open_to_patches(module, "Curl")
        target = self._follow_options(curl, module.URL, module.PROXY, module.UNIX_SOCKET_PATH)
        for name in ("perform", "perform_rb", "perform_rs"):
            self._watch(curl, name, lambda args, _: target(args[0]))
        self._watch(self._open_to_patches(module, "CurlMulti"), "add_handle", lambda args, _: target(args[1]))
        if "_pycurl" in vars(module):  # Its asynchronous handle was built on the native class.
            for kind in module.CurlMulti.__base__.__subclasses__():
                if kind is not module.CurlMulti:
                    self._watch(kind, "add_handle", lambda args, _: target(args[1]))

    def _curl_cffi(self, module: Any) -> None:
        options = module.CurlOpt
        self._follow_options(module.Curl, options.URL, options.PROXY, options.UNIX_SOCKET_PATH, at_once=True)

    def _follow_options(
        self, curl: Any, url: int, proxy: int, socket: int, *, at_once: bool = False
    ) -> Callable[[object], Event]:
        """Returns what tells where a handle of libcurl is about to connect. `at_once` reports each URL as it is set."""
        given: Any = __import__("weakref").WeakKeyDictionary()

        def target(handle: object) -> Event:
            options = given.get(handle, {})
            if options.get(socket):
                return events.CONNECT, options[socket], ""
            return _of_url(options.get(proxy) or options.get(url) or "", "libcurl")

        def note(args: tuple[Any, ...], _: object) -> Event | None:
            handle, option, value = args[:3]
            if option in (url, proxy, socket) and isinstance(value, str | bytes):
                given.setdefault(handle, {})[option] = real.fsdecode(value)
            return target(handle) if at_once and option == url else None

        self._watch(curl, "setopt", note)
        return target

    def _zmq(self, module: Any) -> None:
        def endpoint(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Event | None:
            address = real.fsdecode(kwargs.get("addr") or args[1])
            return None if address.startswith("inproc:") else _of_url(address, "zmq")

        def bound(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Event | None:
            is_left_open = real.fsdecode(kwargs.get("addr") or args[1]).endswith("*")  # /proc shows the port later.
            event = None if is_left_open else endpoint(args, kwargs)
            return event and (events.BIND, *event[1:])

        self._watch(module.Socket, "connect", endpoint, "zmq")
        self._watch(module.Socket, "bind", bound)

    def _grpc(self, module: Any) -> None:
        """A channel connects only when it is used."""
        for shape in ("UnaryUnary", "UnaryStream", "SingleThreadedUnaryStream", "StreamUnary", "StreamStream"):
            kind = getattr(module, f"_{shape}MultiCallable")
            for name in vars(kind).keys() & {"__call__", "with_call", "future"}:
                self._watch(kind, name, lambda args, _: _of_target(args[0]._channel.target()))
        self._watch(module.Channel, "subscribe", lambda args, _: _of_target(args[0]._channel.target()))

    def _grpc_aio(self, module: Any) -> None:
        self._watch(module.Channel, "__init__", lambda args, _: _of_target(args[1]), "grpc")

    def _uvloop(self, module: Any) -> None:
        def host_and_port(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Event | None:
            given = dict(zip(("host", "port"), args[2:], strict=False)) | kwargs
            return (events.CONNECT, str(given["host"]), str(given["port"])) if given.get("host") else None

        def path(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Event | None:
            given = kwargs.get("path") or (args[2] if len(args) > 2 else None)
            return given and (events.CONNECT, real.fsdecode(given), "")

        def datagrams(*_: object) -> Event:
            return events.CONNECT, "uvloop", events.THROUGH

        def program(*_: object) -> Event:
            return events.UNSEEN, "runs a program through uvloop, which cannot be traced", events.DECLARABLE

        readers: dict[str, Reader] = {
            "create_connection": host_and_port,
            "create_unix_connection": path,
            "create_datagram_endpoint": datagrams,
            "subprocess_exec": program,
            "subprocess_shell": program,
        }
        for name, read in readers.items():
            self._watch(module.Loop, name, read)


def _read(read: Reader, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Event | None:
    try:
        return read(args, kwargs)
    except (AttributeError, LookupError, TypeError, ValueError):  # The client may know better what they mean.
        return events.CONNECT, "native-client", events.THROUGH


def _is_open(connection: object) -> bool:
    if connection is None:
        return False
    return not getattr(connection, "closed", False) and bool(getattr(connection, "open", True))


def _of_url(url: str, client: str) -> Event:
    from urllib.parse import unquote, urlsplit

    parts = urlsplit(url if "://" in url else f"http://{url}")
    if parts.scheme == "file":
        return events.READ, unquote(parts.path), ""
    if parts.scheme == "ipc":
        return events.CONNECT, real.join(real.getcwd(), url.partition("://")[2]), ""
    port = parts.port or _PORTS.get(parts.scheme)
    return (
        (events.CONNECT, parts.hostname, str(port))
        if parts.hostname and port
        else (events.CONNECT, client, events.THROUGH)
    )


def _of_target(target: str | bytes) -> Event:
    """gRPC's, such as `dns:///host:port` or `unix:path`."""
    text = real.fsdecode(target)
    if text.startswith("unix:"):
        return _of_url(f"ipc://{text.removeprefix('unix:').removeprefix('//')}", "grpc")
    return _of_url(f"https://{text.rpartition('/')[2].removeprefix('ipv4:').removeprefix('ipv6:')}", "grpc")
