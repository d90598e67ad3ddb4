"""Turn an input into a form in which reformatting does not show."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from ..spelling import suggestion
from .tables import Mistake

Normaliser = Callable[[bytes], bytes]


def built_in(name: str) -> Normaliser:
    kind, _, dialect = name.partition(":")
    if name == "json":
        return _json
    if kind != "sql":
        raise Mistake(f"there is no normaliser {name!r}{suggestion(name, ['json', 'sql'])}")
    try:
        import sqlglot
    except ImportError as error:
        raise Mistake("the sql normaliser needs sqlglot, which the extra [sql] installs") from error
    try:
        return partial(_sql, sqlglot.Dialect.get_or_raise(dialect).tokenize)
    except ValueError as error:
        raise Mistake(str(error)) from error


def _json(content: bytes) -> bytes:
    """White space, escapes and the order of keys do not count. Numbers count as they are written."""

    def number(text: str) -> object:
        return ("number", text)

    def members(pairs: list[tuple[str, object]]) -> object:
        return ("object", sorted(pairs, key=lambda pair: pair[0]))

    return ascii(json.loads(content.decode(), object_pairs_hook=members, parse_int=number, parse_float=number)).encode()


def _sql(tokenize: Callable[[str], list[Any]], content: bytes) -> bytes:
    """Layout, comments and the case of reserved words do not count. Parsing would also merge spellings of a query."""
    tokens = tokenize(content.decode())
    words = [
        (each.token_type.name, each.text.upper() if each.token_type.name in _RESERVED else each.text) for each in tokens
    ]
    return ascii(words).encode()


# Other keywords, such as DATE, may be names, whose case shows in a result.
_RESERVED = frozenset({
    "SELECT", "DISTINCT", "FROM", "WHERE", "GROUP_BY", "HAVING", "ORDER_BY", "LIMIT", "JOIN", "INNER", "LEFT", "RIGHT",
    "FULL", "OUTER", "CROSS", "ON", "USING", "ALIAS", "AND", "OR", "NOT", "IN", "IS", "NULL", "LIKE", "BETWEEN",
    "EXISTS", "CASE", "WHEN", "THEN", "ELSE", "END", "UNION", "EXCEPT", "INTERSECT", "ALL", "WITH", "ASC", "DESC",
    "INSERT", "INTO", "VALUES", "UPDATE", "SET", "DELETE", "CREATE", "TABLE", "TRUE", "FALSE", "OVER", "PARTITION_BY",
})  # fmt: skip
