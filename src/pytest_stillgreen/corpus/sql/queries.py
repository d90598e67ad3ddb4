"""One SQL file: the tables that it reads, the columns that it gives, and what each of those comes from."""

import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError
from sqlglot.optimizer.pushdown_projections import pushdown_projections
from sqlglot.optimizer.qualify import qualify
from sqlglot.optimizer.scope import traverse_scope

Columns = frozenset[str] | None  # None stands for all, or for unknown ones.
_CANNOT_BE_READ = (SqlglotError, RecursionError, AssertionError, ValueError, LookupError, AttributeError, TypeError)
_PICK_COLUMNS_UNSEEN = (exp.Columns, exp.Pivot, exp.PositionalColumn, exp.TableColumn)
_MAKES_ROWS = re.compile(r"(?i)unnest|explode|generate|_each|_to_table|_elements|_matches")


class Query:
    def __init__(self, text: str, dialect: str) -> None:
        self.text, self._dialect = text, dialect
        try:
            self._statements = [each for each in sqlglot.parse(text, read=dialect) if each is not None]
        except _CANNOT_BE_READ:
            self._statements = []
        self._schema: dict[str, Any] = {}

    @property
    def created(self) -> list[str]:
        """The tables and views that it names itself."""
        tables = (each.this.find(exp.Table) for each in self._statements if isinstance(each, exp.Create))
        return [each.name.lower() for each in tables if each]

    @cached_property
    def tables(self) -> list[str]:
        """Those that it reads. Where it cannot be parsed, any of its words may be one."""
        if not self._statements or any(each.find(exp.Command) for each in self._statements):
            return list(dict.fromkeys(re.findall(r"\w+", self.text.lower())))
        found = (table for each in self._statements for table in _tables_in(each))
        return list(dict.fromkeys(each.name.lower() for each in found))

    def resolve(self, known: Mapping[str, list[str] | None]) -> None:
        """Gives it the columns of the tables that it reads. Call it before anything below."""
        self._known = known
        self._schema = {table: dict.fromkeys(columns, "unknown") for table, columns in known.items() if columns}

    @cached_property
    def columns(self) -> list[str] | None:
        """None if they cannot be told, or cannot be told apart."""
        names = self._qualified.named_selects if self._qualified else []
        is_clear = names and len(set(names)) == len(names) and "*" not in names
        return [each.lower() for each in names] if is_clear else None

    def definition(self, columns: Collection[str]) -> str:
        """All that decides these columns and the rows, in a form that layout and comments do not change."""
        pruned = self._pruned(columns)
        if pruned is None:
            return self.text
        whole = self._statements[0]
        spellings = {each.name for each in whole.find_all(exp.Identifier) if each.name.lower() in columns}
        places = {each.sql(self._dialect, comments=False).lower() for each in whole.find_all(exp.Table) if each.db}
        return repr((pruned.sql(self._dialect, comments=False), sorted(spellings), sorted(places)))

    def reads(self, columns: Collection[str] | None) -> dict[str, Columns]:
        """What these columns and the rows come from, for each of the tables that `resolve` was given."""
        pruned = self._pruned(self.columns or () if columns is None else columns)
        if pruned is None:
            return dict.fromkeys(self._known)
        tables = [each for each in _tables_in(pruned) if each.name.lower() in self._known]
        found: dict[str, Columns] = {}
        for table in tables:
            name = table.name.lower()
            of_it = (each for each in pruned.find_all(exp.Column) if each.table in ("", table.alias_or_name))
            used = {each.name.lower() for each in of_it}
            is_whole = self._known[name] is None or "*" in used or table.alias_column_names or _has_a_star(table)
            so_far = found.get(name, frozenset())
            found[name] = None if is_whole or so_far is None else so_far | used
        return found

    @cached_property
    def _qualified(self) -> Any:
        """With each column's table named, and each star spelt out. None if its columns cannot be taken apart."""
        whole = self._statements[0] if len(self._statements) == 1 else None
        query = whole.expression if isinstance(whole, exp.Create) and isinstance(whole.this, exp.Table) else whole
        if not isinstance(query, exp.Query) or _ties_its_columns(query):
            return None
        query = query.copy()
        for table in _tables_in(query):
            table.set("db", None)
            table.set("catalog", None)
        try:
            query = self._qualify(query)
        except _CANNOT_BE_READ:
            return None
        return None if query.find(*_PICK_COLUMNS_UNSEEN) else query

    def _pruned(self, columns: Collection[str]) -> Any:
        if self.columns is None:
            return None
        names = [name for name in self._qualified.named_selects if name.lower() in columns]
        wanted: list[Any] = [exp.column(name, quoted=True) for name in names] or [exp.Literal.number(1)]
        try:
            outer = self._qualify(exp.select(*wanted).from_(self._qualified.subquery("model")))
            return pushdown_projections(outer)
        except _CANNOT_BE_READ:
            return None

    def _qualify(self, query: Any) -> Any:
        return qualify(query, dialect=self._dialect, schema=self._schema, validate_qualify_columns=False)


def _tables_in(statement: Any) -> list[exp.Table]:
    """Less the names of its own common table expressions, and what it creates."""
    try:
        scopes = traverse_scope(statement)
    except _CANNOT_BE_READ:
        scopes = []
    own = {
        id(node)
        for scope in scopes
        for node, source in scope.selected_sources.values()
        if not isinstance(source, exp.Table)
    }
    return [
        each
        for each in statement.find_all(exp.Table)
        if id(each) not in own and not isinstance(each.parent, exp.Create)
    ]


def _has_a_star(table: exp.Table) -> bool:
    """One that could not be spelt out, in the query that reads the table."""
    select = table.parent_select
    return select is None or any(not isinstance(each.parent, exp.Count) for each in select.find_all(exp.Star))


def _ties_its_columns(query: exp.Query) -> bool:
    """Whether a column may decide the rows or their order without being named for that."""
    projections = (each for select in query.find_all(exp.Select) for each in select.expressions)
    calls = (each for projection in projections for each in projection.find_all(exp.Func))
    return (
        any(_MAKES_ROWS.search(each.name if isinstance(each, exp.Anonymous) else each.key) for each in calls)
        or any(each.args.get("all") for each in query.find_all(exp.Group))
        or any(each.this.name.upper() == "ALL" for each in query.find_all(exp.Ordered))
        or any(each.method == "NATURAL" for each in query.find_all(exp.Join))
    )
