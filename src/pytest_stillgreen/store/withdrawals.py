"""Bad news that stores pass on: violations, which withdraw an item's results everywhere, and failures."""

import sqlite3
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from .rows import FAILED, VALIDATIONS_TO_REGAIN_TRUST, Malformed, Trouble, as_text, as_time, checked, to_blob, to_text

if TYPE_CHECKING:
    from .index import Index


class Withdrawals:
    def __init__(self, connection: sqlite3.Connection, index: "Index") -> None:
        self._execute, self._index = connection.execute, index

    def all(self) -> list[tuple[str, str, float]]:
        """The item, key and time of each."""
        with checked():
            return [(to_text(item), key, +at) for item, key, at in self._execute("SELECT * FROM withdrawals")]

    def times(self) -> dict[str, float]:
        return {item: at for item, _, at in self.all()}

    def note(self, item: str, key: str, found_at: float) -> bool:
        """Returns whether it is news."""
        update = "UPDATE SET key = excluded.key, found_at = excluded.found_at WHERE found_at < excluded.found_at"
        row = (to_blob(item), key, found_at)
        statement = f"INSERT INTO withdrawals VALUES (?, ?, ?) ON CONFLICT (item) DO {update}"
        return bool(self._execute(statement, row).rowcount)

    def take_in(self, rows: Any) -> int:
        """Returns how many were news. Later results go too: they were made without knowing of it."""
        try:
            found = [(as_text(item), as_text(key), as_time(at)) for item, key, at in rows]
        except (ValueError, TypeError, OverflowError) as error:
            raise Malformed(str(error)) from None
        news = [row for row in found if self.note(*row)]
        for item, key, at in news:
            self._drop(item, Trouble("", None, VALIDATIONS_TO_REGAIN_TRUST))
            self._index.history.add_violation(item, key, [], at)
        return len(news)

    def fail(self, items: Iterable[str]) -> None:
        """They have failed elsewhere, in a state that may be one which is stored here."""
        troubles = self._index.troubles()
        for item in items:
            self._drop(item, troubles.get(item, Trouble("", None, 0))._replace(reason=FAILED))

    def _drop(self, item: str, trouble: Trouble) -> None:
        self._index.remove_passes(item)
        self._execute("DELETE FROM actions WHERE name = ?", (to_blob(item),))
        self._index.set_trouble(item, trouble)
