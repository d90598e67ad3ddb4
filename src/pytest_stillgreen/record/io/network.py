"""Tells the servers and databases that the run made from services outside it, about which nothing is known."""

import ipaddress
import re
import socket
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ...inputs.model import ABSENT, Fact, Kind, service, unseen
from ...inputs.places import Matcher
from ...inputs.real import entries, link_target, read_bytes
from ...observe import events
from ...observe.libraries.databases import FOR_ADMINISTRATION
from ..names.nodes import Scope, Vertex, give

_LOCAL_NAMES = ("", "localhost", "localhost.localdomain", "ip6-localhost")
_LISTENING = re.compile(rb"^ *\d+: \w+:(\w{4}) \w+:0000 0[A7](?: +\S+){5} +(\d+)", re.MULTILINE)
_EMPTY_TEMPLATES = ("", "template0", "template1")
_ANY_PORT = "?"  # The host was only looked up.


class Target(NamedTuple):
    """What a connection goes to. A socket's path has no port."""

    host: str
    port: str
    database: str | None = None
    dialect: str = ""

    @classmethod
    def of(cls, op: str, subject: str, detail: str) -> "Target":
        """For a CONNECT or DATABASE event."""
        return cls(subject, detail) if op == events.CONNECT else cls(*subject.split("\0"), *detail.split("\0"))

    @property
    def address(self) -> str:
        if self.port in ("", _ANY_PORT, events.THROUGH):
            return self.host.replace("\0", "@")
        return f"{self.host}:{self.port}"


class Network:
    def __init__(
        self,
        trusted: Iterable[str],
        pids: Callable[[], list[int]],
        is_made: Callable[[str], bool],
        fact: Callable[[Kind, str, str], Fact] | None = None,
    ) -> None:
        self._trusted = Matcher(pattern for each in trusted for pattern in (each, f"{each}:*"))
        self._pids, self._is_made, self._fact = pids, is_made, fact
        self._hostname = socket.gethostname()
        self._own: set[str] = set()  # ports and socket paths
        self._open_questions: dict[Target, set[Scope]] = {}
        self._builders: dict[tuple[str, str], Scope] = {}  # by server and database
        self._administered: set[str] = set()  # the servers on which the current scope has made or dropped one
        self.created: set[str] = set()  # the names of the databases that the run has started from nothing
        self.outside: dict[Target, Fact] = {}

    def bound(self, host: str, port: str) -> None:
        self._own.add(port or host)

    def resolves(self, host: str, owners: Sequence[Scope]) -> None:
        if not self._is_local(host) and _address(host) is None:
            self._open_questions.setdefault(Target(host, _ANY_PORT), set()).update(owners)

    def connects(self, target: Target, owners: Sequence[Scope]) -> None:
        self._look_for_a_listener(target)
        self._open_questions.setdefault(target, set()).update(owners)

    def creates(self, server: Target, database: str, origin: str, builder: Scope) -> None:
        """`origin` is the database that the new one is a copy of."""
        key = self._server(server)
        self._administered.add(key)
        if (key, origin) in self._builders:
            builder.add(self._builders[key, origin].as_inputs())
        elif origin not in _EMPTY_TEMPLATES:
            return
        self._builders[key, database] = builder
        self.created.add(database)

    def drops(self, server: Target, database: str) -> None:
        self._administered.add(self._server(server))
        self._builders.setdefault((self._server(server), database), Scope())  # Its old contents are gone.

    def adopt(self, database: str, inputs: Iterable[Vertex]) -> None:
        """The current scope has connected to a database of an earlier run, which these inputs stand for."""
        for target in self._open_questions:
            if target.database == database:
                self._administered.add(self._server(target))
                self._builders.setdefault((self._server(target), database), Scope()).add(inputs)

    def settle(self) -> None:
        """Judged late, because clients often knock before their server is up."""
        questions, self._open_questions = self._open_questions, {}
        has_address = any(each.port.isdigit() and not self._is_local(each.host) for each in questions)
        for target, owners in questions.items():
            if target.port != _ANY_PORT or not has_address:
                give(owners, *self._inputs(target))
        self._administered.clear()

    def _inputs(self, target: Target) -> list[Vertex]:
        self._look_for_a_listener(target)
        builder = self._builders.get((self._server(target), target.database or ""))
        inputs = list(builder.as_inputs()) if builder else []
        if self._is_own(target) or self._is_trusted(target):
            return inputs
        is_for_administration = target.database in FOR_ADMINISTRATION and self._server(target) in self._administered
        if self._fact and (builder or is_for_administration):
            version = self._fact(Kind.SERVER, target.address, target.dialect)
            if version.digest == ABSENT:
                return [unseen(f"the version of the server {target.address} cannot be read", declarable=True)]
            return [*inputs, version]
        through = "through " if target.port == events.THROUGH else ""
        self.outside[target] = service(through + target.address, target.database or "")
        return [self.outside[target]]

    def _is_own(self, target: Target) -> bool:
        if target.port:
            return self._is_local(target.host) and target.port in self._own
        return target.host in self._own or self._is_made(target.host)

    def _is_trusted(self, target: Target) -> bool:
        if target.port == _ANY_PORT:
            return self._trusted.match(target.host) or self._trusted.match(f"{target.host}:*")
        hosts = ("localhost", "127.0.0.1", "::1") if target.port and self._is_local(target.host) else ()
        return any(map(self._trusted.match, [target.address, *(f"{host}:{target.port}" for host in hosts)]))

    def _server(self, target: Target) -> str:
        return f"localhost:{target.port}" if target.port and self._is_local(target.host) else target.address

    def _look_for_a_listener(self, target: Target) -> None:
        is_known = target.port in self._own or target in self.outside
        if target.port.isdigit() and self._is_local(target.host) and not is_known:
            self._own |= _ports_of(self._pids())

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
