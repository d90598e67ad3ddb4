"""How the command speaks."""

import json
import os
import sys
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from tqdm import tqdm

from ..session.output.totals import printable

T = TypeVar("T")
_STYLES = {"bold": "1", "dim": "2", "red": "31", "green": "32", "yellow": "33"}


class Failure(Exception):
    def __init__(self, text: str, code: int = 1) -> None:
        super().__init__(text)
        self.code = code


def say(*parts: str | tuple[str, str]) -> None:
    """Each part is a text, or a text and its style."""
    has_colour = sys.stdout.isatty() and "NO_COLOR" not in os.environ and os.environ.get("TERM") != "dumb"
    pairs = ((part, "") if isinstance(part, str) else part for part in parts)
    line = "".join(
        f"\x1b[{_STYLES[style]}m{printable(text)}\x1b[0m" if style and has_colour else printable(text)
        for text, style in pairs
    )
    print(line.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))


def heading(text: str) -> None:
    say()
    say((text, "bold"))


def as_json(document: dict[str, object]) -> None:
    print(json.dumps({"version": 1, **document}, indent=1))


def save(name: str, text: str) -> None:
    """Whole, or not at all."""
    path = Path(name).expanduser()
    draft = path.with_name(f".{path.name or 'draft'}.{os.getpid()}") if path.name else path / ".draft"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise Failure(f"{name} cannot be written: {error.strerror}") from None


def progress(things: list[T], title: str) -> Iterable[T]:
    """A bar on a terminal, once the work has taken a moment."""
    return tqdm(things, title, leave=False, delay=0.5, disable=None)


def size(count: float) -> str:
    return next(
        (f"{count / 1000**power:.1f} {unit}" for power, unit in ((3, "GB"), (2, "MB")) if count >= 1000**power),
        f"{count / 1000:.0f} kB",
    )


def moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).strftime("%Y-%m-%d %H:%M")
