"""Tells servers that the run started from services outside it, about which nothing is known."""

import ipaddress
import re
import socket
from collections.abc import Callable, Iterable, Sequence

from ..inputs.model import Fact, unseen
from ..inputs.places import Matcher
from ..inputs.real import entries, link_target, read_bytes
from .nodes import Scope, give

_LOCAL_NAMES = ("", "localhost", "localhost.localdomain", "ip6-localhost")
_LISTENING = re.compile(rb"^ *\d+: \w+:(\w{4}) \w+:0000 0[A7](?: +\S+){5} +(\d+)", re.MULTILINE)
# They open their sockets in native code, where no audit event is raised.
NATIVE_CLIENTS = frozenset({
    "psycopg2", "psycopg", "MySQLdb", "mariadb", "pyodbc", "pymssql", "oracledb", "cx_Oracle", "grpc", "pycurl",
    "confluent_kafka", "zmq", "pylibmc", "curl_cffi", "uvloop",
})  # fmt: skip


def through_a_client(package: str) -> Fact:
    return unseen(f"network through {package}", declarable=True)


class Network:
    def __init__(self, trusted: Iterable[str], pids: Callable[[], list[int]], is_made: Callable[[str], bool]) -> None:
        self._trusted = Matcher(pattern for each in trusted for pattern in (each, f"{each}:*"))
        self._pids, self._is_made = pids, is_made
        self._hostname = socket.gethostname()
        self._own: set[str] = set()  # ports and socket paths
        self._open_questions: dict[tuple[str, str], set[Scope]] = {}

    def bound(self, host: str, port: str) -> None:
        self._own.add(port or host)

    def resolves(self, host: str, owners: Sequence[Scope]) -> None:
        if not self._is_local(host) and _address(host) is None:
            self._open_questions.setdefault((host, "?"), set()).update(owners)

    def connects(self, host: str, port: str, owners: Sequence[Scope]) -> None:
        if port and self._is_local(host) and port not in self._own:
            self._own |= _ports_of(self._pids())
        self._open_questions.setdefault((host, port), set()).update(owners)

    def settle(self) -> None:
        """Judged late, because clients often knock before their server is up."""
        questions, self._open_questions = self._open_questions, {}
        has_address = any(port not in ("", "?") and not self._is_local(host) for host, port in questions)
        for (host, port), owners in questions.items():
            if port == "?":
                name = host
                is_known = has_address or bool(self._trusted.match(f"{host}:*"))
            elif port:
                name = f"{host}:{port}"
                is_known = self._is_local(host) and port in self._own
            else:
                name = host.replace("\0", "@")
                is_known = host in self._own or self._is_made(host)
            if not is_known and not self._trusted.match(name):
                give(owners, unseen(f"network {name}", declarable=True))

    def _is_local(self, host: str) -> bool:
        address = _address(host)
        return host in (*_LOCAL_NAMES, self._hostname) or bool(
            address and (address.is_loopback or address.is_unspecified)
        )


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _ports_of(pids: list[int]) -> set[str]:
    """The ports on which these processes listen, where /proc shows that."""
    held = {link_target(f"/proc/{pid}/fd/{name}") for pid in pids for name in entries(f"/proc/{pid}/fd")}
    tables = (read_bytes(f"/proc/net/{table}") or b"" for table in ("tcp", "tcp6", "udp", "udp6") if held)
    listening = (found for table in tables for found in _LISTENING.findall(table))
    return {str(int(port, 16)) for port, inode in listening if f"socket:[{inode.decode()}]" in held}
