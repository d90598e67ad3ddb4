"""The version of a database server, as far as it tells one who has no password."""

import _socket
import struct
from collections.abc import Iterator

from .model import ABSENT

_TIMEOUT = 3
_LONGEST_MESSAGE = 1 << 16
_POSTGRES_PROTOCOL, _NO_SUCH_PROTOCOL = 3 << 16, 99 << 16
_MYSQL_CAPABILITIES = 0x1 | 0x200 | 0x8000 | 0x80000  # long passwords, protocol 4.1, its login, and plugins for that


def version_of(address: str, dialect: str) -> str:
    """`address` is HOST:PORT or a socket's path. `dialect` is "mysql", or "postgresql" and a user's name."""
    kind, _, user = dialect.partition(" ")
    try:
        return _of_mysql(address) if kind == "mysql" else _of_postgres(address, user)
    except (OSError, ValueError, struct.error):
        return ABSENT


def _of_postgres(address: str, user: str) -> str:
    """Where a password is needed, the place in the server's source from which it refuses a client stands in."""
    options = f"user\0{user}\0database\0postgres\0application_name\0stillgreen\0\0".encode()
    for kind, body in _postgres_messages(address, _POSTGRES_PROTOCOL, options):
        if kind == b"S" and body.startswith(b"server_version\0"):
            return body.split(b"\0")[1].decode()
        if kind != b"S" and body != b"\0\0\0\0":
            break
    _, body = next(_postgres_messages(address, _NO_SUCH_PROTOCOL, options))
    return " ".join(field.decode(errors="replace") for field in body.split(b"\0") if field[:1] in (b"F", b"L", b"M"))


def _postgres_messages(address: str, protocol: int, options: bytes) -> Iterator[tuple[bytes, bytes]]:
    server = _connect(address)
    try:
        server.sendall(struct.pack("!II", len(options) + 8, protocol) + options)
        while True:
            kind, length = struct.unpack("!cI", _receive(server, 5))
            body = _receive(server, length - 4)
            if kind == b"R" and body == b"\0\0\0\0":  # It has let us in, and would log a sudden end.
                server.sendall(b"X\0\0\0\4")
            yield kind, body
    finally:
        server.close()


def _of_mysql(address: str) -> str:
    """It greets with its version. A login must follow, since it blocks hosts that keep hanging up before that."""
    server = _connect(address)
    try:
        _, greeting = _mysql_packet(server)
        if greeting[:1] != b"\x0a":
            return ABSENT
        number, reply = 0, struct.pack("<IIB23x", _MYSQL_CAPABILITIES, 1 << 24, 33) + b"stillgreen\0\0\0"
        for _ in range(3):
            server.sendall(struct.pack("<I", len(reply) | (number + 1) << 24) + reply)
            number, answer = _mysql_packet(server)
            if answer[:1] != b"\xfe":  # Otherwise it asks for the password in another way.
                break
            reply = b""
        return greeting[1:].partition(b"\0")[0].decode()
    finally:
        server.close()


def _mysql_packet(server: _socket.socket) -> tuple[int, bytes]:
    (header,) = struct.unpack("<I", _receive(server, 4))
    return header >> 24, _receive(server, header & 0xFFFFFF)


def _connect(address: str) -> _socket.socket:
    """Below the `socket` module, which tests and gevent patch."""
    host, _, port = address.rpartition(":")
    if address.startswith("/"):
        targets: list[tuple[int, object]] = [(_socket.AF_UNIX, address)]
    else:
        targets = [(each[0], each[4]) for each in _socket.getaddrinfo(host, int(port), 0, _socket.SOCK_STREAM)]
    for family, target in targets:
        server = _socket.socket(family, _socket.SOCK_STREAM)
        server.settimeout(_TIMEOUT)
        if server.connect_ex(target) == 0:  # type: ignore[arg-type]
            return server
        server.close()
    raise ConnectionError(address)


def _receive(server: _socket.socket, size: int) -> bytes:
    if not 0 <= size <= _LONGEST_MESSAGE:
        raise ValueError("not a database server")
    data = b""
    while len(data) < size:
        more = server.recv(size - len(data))
        if not more:
            raise ConnectionError("the server hung up")
        data += more
    return data
