"""The tables of a manifest, with a message for each value of the wrong type."""

import codecs
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from ..spelling import suggestion

T = TypeVar("T")


class Mistake(Exception):
    """In a manifest. The text starts with the key."""


class Table:
    def __init__(self, where: str, values: Mapping[str, Any], keys: Iterable[str] | None = None) -> None:
        self.where, self.values = where, values
        for key in values if keys is not None else ():
            if keys is not None and key not in keys:
                raise self.mistake(key, f"unknown key{suggestion(key, keys)}")

    def mistake(self, key: str, text: str) -> Mistake:
        return Mistake(f"{self._key(key)}: {text}")

    def table(self, key: str, keys: Iterable[str] | None = None) -> "Table":
        return Table(self._key(key), self._typed(key, Mapping, {}, "a table"), keys)

    def text(self, key: str) -> str:
        return self._without_nul(key, self._typed(key, str, "", "a text"))

    def texts(self, key: str, *, required: bool = False) -> tuple[str, ...]:
        given = self._typed(key, str | list | tuple, [], "a text or a list of texts")
        found = (given,) if isinstance(given, str) else tuple(given)
        for each in found:
            if not isinstance(each, str):
                raise self.mistake(key, f"{each!r} is no text; put it in quotes")
        if required and not (found and found[0]):
            raise self.mistake(key, "it is empty" if key in self.values else "it is missing")
        return tuple(self._without_nul(key, each) for each in found)

    def mapping(self, key: str) -> dict[str, str]:
        table = self.table(key)
        return {name: table.text(name) for name in table.values}

    def flag(self, key: str) -> bool:
        return bool(self._typed(key, bool, False, "true or false"))

    def number(self, key: str, *, whole: bool = False) -> float:
        value = self.values.get(key, 0)
        if type(value) not in ((int,) if whole else (int, float)) or not 0 <= value < 1e9:
            raise self.mistake(key, f"it must be a {'whole ' * whole}number from 0 up, and is {value!r}")
        return float(value)

    def parsed(self, key: str, parse: Callable[[str], T]) -> T:
        """A text, through a function that raises ValueError."""
        try:
            return parse(self.text(key))
        except (ValueError, re.error) as error:
            raise self.mistake(key, str(error)) from None

    def _typed(self, key: str, kind: Any, default: object, wanted: str) -> Any:
        value = self.values.get(key, default)
        if not isinstance(value, kind):
            raise self.mistake(key, f"it must be {wanted}, and is {value!r}")
        return value

    def _without_nul(self, key: str, text: str) -> str:
        if "\0" in text:
            raise self.mistake(key, "it holds a NUL character")
        return text

    def _key(self, key: str) -> str:
        spelt = key if re.fullmatch(r"[\w-]+", key) else f'"{key}"'
        return f"{self.where}.{spelt}" if self.where else spelt


def encoding_of(start: bytes) -> str:
    """Of a text that an editor or a shell may have saved."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig"
