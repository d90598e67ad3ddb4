"""The SQL items of a corpus as tables that read one another, column by column."""

import json
import os
from collections.abc import Iterable, Sequence
from functools import lru_cache
from hashlib import sha256

import sqlglot

from ...inputs.model import ABSENT, COLUMN_NAMES, ROWS, digest_of
from ...inputs.real import read_bytes
from ..tables import Mistake, encoding_of
from .queries import Columns, Query

_SQLGLOT = getattr(sqlglot, "__version__", "")


class Lineage:
    """An item is the table of its stem, and of whatever it creates. Ask for columns only if `needs` has no cycle."""

    def __init__(self, root: str, items: Iterable[str], dialect: str) -> None:
        try:
            sqlglot.Dialect.get_or_raise(dialect)
        except ValueError as error:
            raise Mistake(f"corpus.sql.dialect: {error}") from None
        self._dialect = dialect
        texts = {item: read_bytes(os.path.join(root, item)) or b"" for item in items if item.endswith(".sql")}
        self.contents = {item: sha256(raw).hexdigest() for item, raw in texts.items()}
        self._queries = {item: Query(raw.decode(encoding_of(raw), "replace"), dialect) for item, raw in texts.items()}
        self._by_table: dict[str, str] = {}
        for item, query in self._queries.items():
            for table in (os.path.basename(item).removesuffix(".sql").lower(), *query.created):
                if self._by_table.setdefault(table, item) != item:
                    raise Mistake(f"corpus.sql: {self._by_table[table]} and {item} are both the table {table}")
        self.needs = {item: list(dict.fromkeys(self._sources_of(item).values())) for item in self._queries}
        self._resolved: set[str] = set()
        self._versions: dict[str, str] = {}
        self._reads = lru_cache(None)(lambda item, columns: self._query(item).reads(columns))

    def version(self, item: str) -> str:
        """While it stays the same, so do the item's digests."""
        if item not in self._versions:
            sources = list(map(self.version, self.needs[item]))
            self._versions[item] = digest_of(_SQLGLOT, self._dialect, self.contents[item], sources)
        return self._versions[item]

    def parts(self, item: str) -> Sequence[str]:
        """What `digest` can be asked about. Nothing, if its columns are not known."""
        columns = self._query(item).columns
        return [] if columns is None else [COLUMN_NAMES, ROWS, *columns]

    def digest(self, item: str, part: str) -> str:
        query = self._query(item)
        if query.columns is None:
            return f"unusable {self.contents[item]}"
        if part == COLUMN_NAMES:
            return json.dumps(query.columns)
        if part != ROWS and part not in query.columns:
            return ABSENT
        return digest_of(query.definition([] if part == ROWS else [part]))

    def used_by(self, item: str) -> dict[str, Columns]:
        """The columns of other items that it relies on, directly or not."""
        found: dict[str, Columns] = {}
        pending: list[tuple[str, Columns]] = [(item, None)]
        for reader, wanted in pending:
            for table, columns in self._reads(reader, wanted).items():
                source = self._by_table[table]
                so_far = found.get(source, frozenset())
                now = None if columns is None or so_far is None else so_far | columns
                if source not in found or now != so_far:
                    found[source] = now
                    pending.append((source, now))
        return found

    def users(self, item: str, part: str) -> list[str]:
        """Of a column, or of the rows."""
        uses = ((each, self.used_by(each).get(item, False)) for each in self._queries)
        return [each for each, used in uses if used is None or (used is not False and part in (ROWS, *used))]  # type: ignore[misc]

    def _sources_of(self, item: str) -> dict[str, str]:
        return {
            table: self._by_table[table]
            for table in self._queries[item].tables
            if self._by_table.get(table, item) != item
        }

    def _query(self, item: str) -> Query:
        if item not in self._resolved:
            self._resolved.add(item)
            self._queries[item].resolve(
                {table: self._query(each).columns for table, each in self._sources_of(item).items()}
            )
        return self._queries[item]
