"""pytest-django keeps its test databases under `--reuse-db`, and then only applies the migrations that are new."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import pytest

from ..inputs.model import digest_of
from .protocol import Adapter, Databases

_REMEDY = "run once with --create-db"


class PytestDjango(Adapter):
    def __init__(self, config: pytest.Config) -> None:
        super().__init__(config)
        self._reuses = getattr(config.option, "reuse_db", False)

    def needs_every_test(self) -> str:
        is_asked = self._reuses and self.config.option.create_db
        return "--create-db builds the kept database again" if is_asked else ""

    def has_set_up(self, fixture: str, databases: Databases) -> None:
        if fixture == "django_db_setup" and self._reuses:
            blocker = self.config.stash[import_module("pytest_django.plugin").blocking_manager_key]
            with blocker.unblock():
                for connection in _test_databases():
                    databases.is_kept(connection.settings_dict["NAME"], _stamp(connection), _REMEDY)


def _test_databases() -> Iterator[Any]:
    """Those on a server that Django has switched to. A project's own fixture may keep it on a real database."""
    for connection in import_module("django.db").connections.all():
        name, settings = str(connection.settings_dict["NAME"]), connection.settings_dict["TEST"]
        is_for_tests = name == settings.get("NAME") or name.startswith("test_")
        if is_for_tests and connection.vendor != "sqlite" and connection.connection is not None:
            yield connection


def _stamp(connection: Any) -> str:
    """The times at which its migrations were applied tell one build from another, as does PostgreSQL's number."""
    tables = connection.introspection.table_names()
    queries = []
    if "django_migrations" in tables:
        queries.append("SELECT app, name, applied FROM django_migrations ORDER BY id")
    if connection.vendor == "postgresql":
        queries.append("SELECT oid FROM pg_database WHERE datname = current_database()")
    rows = []
    with connection.cursor() as cursor:
        for query in queries:
            cursor.execute(query)
            rows += [list(map(str, row)) for row in cursor.fetchall()]
    return digest_of(tables, rows)
