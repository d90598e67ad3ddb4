"""Sees which database a client of PostgreSQL or MySQL connects to, and which ones it creates and drops."""

from __future__ import annotations

import os
from sys import _getframe

from ...inputs.real import real, status
from .. import events
from ..core import like

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from types import FrameType
    from typing import Any

    from ..core import Core
    from .clients import Clients

# A client must connect to one of these before it can create a database of its own.
FOR_ADMINISTRATION = ("", "postgres", "template1", "mysql")
_MYSQL_SOCKETS = ("/run/mysqld/mysqld.sock", "/var/lib/mysql/mysql.sock", "/tmp/mysql.sock")
_POSTGRES_SOCKETS = ("/var/run/postgresql", "/tmp")
_HEAD = 400  # of a statement


class Databases:
    def __init__(self, core: Core, clients: Clients) -> None:
        self._core, self._clients = core, clients

    def patchers(self) -> dict[str, Callable[[Any], None]]:
        return {
            "psycopg": self._psycopg,
            "psycopg2": self._psycopg2,
            "MySQLdb.connections": lambda module: self._mysql(module.Connection, "__init__", "MySQLdb"),
            "pymysql.connections": lambda module: self._mysql(module.Connection, "connect", "pymysql"),
        }

    def _psycopg(self, module: Any) -> None:
        core, parse = self._core, module.conninfo.conninfo_to_dict
        connect, connect_async = module.Connection.connect.__func__, module.AsyncConnection.connect.__func__
        execute, execute_async = module.Cursor.execute, module.AsyncCursor.execute

        def has_tried(frame: FrameType, connection: object, conninfo: str, options: dict[str, Any]) -> None:
            try:
                given = parse(conninfo) | options
            except module.Error:
                return
            self._connects_to_postgres(frame, "psycopg", connection, given)

        def has_run(frame: FrameType, cursor: Any, query: Any) -> None:
            statement = query if isinstance(query, str | bytes) else module.sql.Composed([query]).as_string(cursor)
            self._has_run(frame, _postgres_server(cursor.connection.info), statement)

        def watched_connect(kind: Any, /, conninfo: str = "", **options: Any) -> object:
            __tracebackhide__ = True
            connection = None
            try:
                return (connection := connect(kind, conninfo, **options))
            finally:
                core.guarded(has_tried, _getframe(1), connection, conninfo, options)

        async def watched_connect_async(kind: Any, /, conninfo: str = "", **options: Any) -> object:
            __tracebackhide__ = True
            connection = None
            try:
                return (connection := await connect_async(kind, conninfo, **options))
            finally:
                core.guarded(has_tried, _getframe(), connection, conninfo, options)

        def watched_execute(cursor: Any, query: Any, *args: Any, **kwargs: Any) -> object:
            __tracebackhide__ = True
            result = execute(cursor, query, *args, **kwargs)
            if _may_administer(cursor.statusmessage):
                core.guarded(has_run, _getframe(1), cursor, query)
            return result

        async def watched_execute_async(cursor: Any, query: Any, *args: Any, **kwargs: Any) -> object:
            __tracebackhide__ = True
            result = await execute_async(cursor, query, *args, **kwargs)
            if _may_administer(cursor.statusmessage):
                core.guarded(has_run, _getframe(), cursor, query)
            return result

        core.patch(module.Connection, "connect", classmethod(like(connect, watched_connect)))
        core.patch(module.AsyncConnection, "connect", classmethod(like(connect_async, watched_connect_async)))
        core.patch(module, "connect", module.Connection.connect)
        core.patch(module.Cursor, "execute", like(execute, watched_execute))
        core.patch(module.AsyncCursor, "execute", like(execute_async, watched_execute_async))

    def _psycopg2(self, module: Any) -> None:
        core, connect, parse = self._core, module._connect, module.extensions.parse_dsn

        def execute(cursor: Any, *args: Any, **kwargs: Any) -> object:
            __tracebackhide__ = True
            result = _base_of(cursor).execute(cursor, *args, **kwargs)
            if _may_administer(cursor.query or b""):
                core.guarded(self._has_run, _getframe(1), _postgres_server(cursor.connection.info), cursor.query)
            return result

        def new_cursor(connection: Any, *args: Any, **kwargs: Any) -> object:
            if len(args) < 2:
                kind = kwargs.get("cursor_factory") or connection.cursor_factory or module.extensions.cursor
                if isinstance(kind, type):
                    kwargs["cursor_factory"] = type(kind.__name__, (kind,), {"execute": execute})
            return _base_of(connection).cursor(connection, *args, **kwargs)

        def _connect(dsn: str, connection_factory: Any = None, **options: Any) -> object:
            """Its classes are native, so only connections for administration get subclasses that show statements."""
            __tracebackhide__ = True
            connection, given = None, parse(dsn)
            kind = connection_factory or module.extensions.connection
            if given.get("dbname", "") in FOR_ADMINISTRATION and isinstance(kind, type):
                connection_factory = type(kind.__name__, (kind,), {"cursor": new_cursor})
            try:
                connection = connect(dsn, connection_factory=connection_factory, **options)
                return connection
            finally:
                core.guarded(self._connects_to_postgres, _getframe(1), "psycopg2", connection, given)

        core.patch(module, "_connect", _connect)

    def _connects_to_postgres(self, frame: FrameType, package: str, connection: Any, given: Mapping[str, Any]) -> None:
        self._clients.report(frame, (events.GETENV, "PG*", ""))  # libpq reads them.
        if connection is None:
            options = {name: given.get(name) or os.environ.get(f"PG{name.upper()}") for name in ("host", "port")}
            host = str(options["host"] or next(filter(status, _POSTGRES_SOCKETS), "localhost"))
            server = _address(host, options["port"] or 5432)
            database = f"{given.get('dbname', '')}\0postgresql {given.get('user', '')}"
        else:
            server = _postgres_server(connection.info)
            database = f"{connection.info.dbname}\0postgresql {connection.info.user}"
        self._clients.report(frame, (events.DATABASE, server, database), package, connection)

    def _mysql(self, kind: Any, connects: str, package: str) -> None:
        core, connect, query = self._core, getattr(kind, connects), kind.query

        def watched_connect(connection: Any, *args: Any, **kwargs: Any) -> object:
            __tracebackhide__ = True
            if package == "pymysql":  # It is written in Python. Its socket alone would not tell the database.
                given = vars(connection)
            else:
                given = dict(zip(("host", "user", "passwd", "db", "port"), args, strict=False)) | kwargs
            connection._stillgreen_server = server = _mysql_server(given, prefers_a_socket=package != "pymysql")
            name = real.fsdecode(given.get("database") or given.get("db") or "")
            try:
                return core.covering(connect, connection, *args, **kwargs)
            finally:
                event = (events.DATABASE, server, f"{name}\0mysql")
                core.guarded(self._clients.report, _getframe(1), event, package, connection)

        def watched_query(connection: Any, statement: Any, *args: Any, **kwargs: Any) -> object:
            __tracebackhide__ = True
            result = query(connection, statement, *args, **kwargs)
            if _may_administer(statement) and hasattr(connection, "_stillgreen_server"):
                core.guarded(self._has_run, _getframe(1), connection._stillgreen_server, statement)
            return result

        core.patch(kind, connects, like(connect, watched_connect))
        core.patch(kind, "query", like(query, watched_query))

    def _has_run(self, frame: FrameType, server: str, statement: str | bytes) -> None:
        import re  # Each of these clients has loaded it.

        name = r"""(?:"([^"]+)"|`([^`]+)`|([\w$]+))"""
        text = real.fsdecode(statement[:_HEAD])
        found = re.match(rf"\s*(create|drop)\s+database\s+(if\s+(?:not\s+)?exists\s+)?{name}", text, re.IGNORECASE)
        if found is None:
            return
        database = found[3] or found[4] or found[5]
        template = re.search(rf"\stemplate\b\s*=?\s*{name}", text[found.end() :], re.IGNORECASE)
        if found[1].lower() == "drop":
            self._clients.report(frame, (events.DROP_DATABASE, server, database))
        else:
            # With IF NOT EXISTS, it starts from whatever was there under its own name.
            origin = "".join(template.groups("")) if template else database if found[2] else ""
            self._clients.report(frame, (events.CREATE_DATABASE, server, f"{database}\0{origin}"))


def _base_of(instance: object) -> Any:
    return type(instance).__base__


def _may_administer(statement: object) -> bool:
    if isinstance(statement, str):
        return "DATABASE" in statement[:40].upper()
    return isinstance(statement, bytes | bytearray) and b"DATABASE" in statement[:40].upper()


def _postgres_server(info: Any) -> str:
    return _address(info.host, info.port)


def _address(host: str, port: object) -> str:
    """A server's host and port, joined by NUL. A socket's path has an empty port."""
    return f"{real.join(host, f'.s.PGSQL.{port}')}\0" if host.startswith("/") else f"{host}\0{port}"


def _mysql_server(given: Mapping[str, Any], *, prefers_a_socket: bool) -> str:
    host, socket = given.get("host") or "localhost", given.get("unix_socket")
    if not socket and prefers_a_socket and host == "localhost":
        socket = next(filter(status, [os.environ.get("MYSQL_UNIX_PORT", ""), *_MYSQL_SOCKETS]), "")
    return f"{socket}\0" if socket else f"{host}\0{given.get('port') or 3306}"
