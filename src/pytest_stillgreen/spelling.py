"""Helps with a mistyped name."""

from collections.abc import Iterable

_LISTED = 20


def suggestion(word: str, valid: Iterable[str]) -> str:
    import difflib  # Every run loads this module.

    valid = list(valid)
    if nearest := difflib.get_close_matches(word, valid, n=1):
        return f"; did you mean {nearest[0]}?"
    return f"; choose from {', '.join(valid)}" if 0 < len(valid) <= _LISTED else ""
