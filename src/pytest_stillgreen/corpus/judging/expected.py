"""Holds what a command wrote against what was expected of it. Only a tolerance takes either into memory whole."""

import codecs
import difflib
import itertools
import os
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from hashlib import sha256
from pathlib import Path

from ..tables import encoding_of
from .tolerance import Tolerance

_PIECE = 1 << 16
_CONTEXT, _WINDOW, _SHOWN, _WIDTH = 3, 300, 60, 300
_NONE = Tolerance()
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


def difference(actual: Path, expected: Path, name: str, places: Mapping[str, str], tolerance: Tolerance = _NONE) -> str:
    """Empty if they match. `places` has the placeholder for each folder whose path differs from run to run."""
    if not expected.is_file():
        return f"{name} does not exist"
    wanted = _digest(_masked(actual, places))
    try:
        if wanted == _digest(_lines(expected)) or _digest(_as_printed(actual, places)) == _digest(_as_meant(expected)):
            return ""
        sides = (_as_meant(expected), _as_printed(actual, places))
        lines = _diff(*(sides if tolerance == _NONE else _tolerated(*sides, name, tolerance)))
    except UnicodeError as error:
        return f"{name} starts with a byte-order mark, but is not such a text: {error}"
    except ValueError as error:
        return str(error)
    return "\n".join([f"--- {name}", "+++ actual", *lines]) if lines or tolerance == _NONE else ""


def update(actual: Path, expected: Path, places: Mapping[str, str], tolerance: Tolerance = _NONE) -> None:
    expected = Path(os.path.realpath(expected))
    expected.parent.mkdir(parents=True, exist_ok=True)
    lines = _masked(actual, places)
    write_whole(expected, [_encoded(tolerance.replaced(_text(lines)))] if tolerance.replacements else lines)


def write_whole(path: Path, pieces: Iterable[bytes]) -> None:
    """Replaces a file at once, so that nobody finds it half written."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("wb") as file:
            file.writelines(pieces)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def tail(path: Path, lines: int = 30) -> str:
    with path.open("rb") as file:
        start = max(0, file.seek(0, os.SEEK_END) - lines * _WIDTH)
        file.seek(start)
        found = file.read().splitlines()
    shown = [readable(line) for line in found[-lines:]]
    return "\n".join([f"[all of it is in {path}]"] * bool(start or len(found) > lines) + shown)


def _lines(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.readline(_PIECE), b"")


def _masked(path: Path, places: Mapping[str, str]) -> Iterator[bytes]:
    pairs = [(os.fsencode(folder), os.fsencode(mark)) for folder, mark in sorted(places.items(), reverse=True)]
    for line in _lines(path):
        for folder, mark in pairs if b"/" in line or b"\\" in line else ():
            line = line.replace(folder, mark)
        yield line


def _as_printed(path: Path, places: Mapping[str, str]) -> Iterator[bytes]:
    """Without what the C library of Windows adds to each line."""
    lines = _masked(path, places)
    return (line.replace(b"\r\n", b"\n") for line in lines) if os.name == "nt" else lines


def _as_meant(path: Path) -> Iterator[bytes]:
    """Without what an editor or a checkout on Windows adds."""
    with path.open("rb") as file:
        start = file.read(4)
    encoding = encoding_of(start) if start.startswith(_MARKS) else "utf-8"
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    with path.open(encoding=encoding, errors=errors, newline="") as text:
        for line in iter(lambda: text.readline(_PIECE), ""):
            yield line.replace("\r\n", "\n").encode("utf-8", "surrogateescape")


def _tolerated(
    expected: Iterator[bytes], actual: Iterator[bytes], name: str, tolerance: Tolerance
) -> tuple[Iterator[bytes], Iterator[bytes]]:
    """Both in the form in which they are compared. A line that is close enough becomes the expected one."""
    sides, wanted, given = [], _text(expected), tolerance.replaced(_text(actual))
    wanted = wanted if wanted == given else tolerance.replaced(wanted)  # An update has replaced them already.
    for what, text in (("it", given), (name, wanted)):
        try:
            sides.append(tolerance.lines_of(text))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{what} is not JSON: {error}") from None
    right, left = sides
    close = [one if tolerance.matches(one, other) else other for one, other in zip(left, right, strict=False)]
    return map(_encoded, left), map(_encoded, close + right[len(close) :])


def _text(lines: Iterable[bytes]) -> str:
    return b"".join(lines).decode("utf-8", "surrogateescape")


def _encoded(text: str) -> bytes:
    return text.encode(
        "utf-8", "surrogatepass" if re.search("[\ud800-\udc7f\udd00-\udfff]", text) else "surrogateescape"
    )


def _digest(lines: Iterable[bytes]) -> bytes:
    hashed = sha256()
    for line in lines:
        hashed.update(line)
    return hashed.digest()


def _diff(expected: Iterator[bytes], actual: Iterator[bytes]) -> list[str]:
    """Around the first difference."""
    same: deque[bytes] = deque(maxlen=_CONTEXT)
    skipped = 0
    one = other = None
    for one, other in itertools.zip_longest(expected, actual):
        if one != other:
            break
        skipped += len(same) == _CONTEXT and same[0].endswith(b"\n")
        same.append(one or b"")
    left = [*same, *filter(None, [one]), *itertools.islice(expected, _WINDOW)]
    right = [*same, *filter(None, [other]), *itertools.islice(actual, _WINDOW)]
    shown = []
    for group in difflib.SequenceMatcher(None, left, right, autojunk=False).get_grouped_opcodes(_CONTEXT):
        shown.append(f"@@ line {skipped + group[0][1] + 1} @@")
        for tag, start, end, other_start, other_end in group:
            shown += (_shown(" " if tag == "equal" else "-", line) for line in left[start:end])
            shown += (_shown("+", line) for line in right[other_start:other_end] if tag != "equal")
    return shown[:_SHOWN] + ["…"] * (len(shown) > _SHOWN)


def _shown(sign: str, line: bytes) -> str:
    is_unended = not line.endswith(b"\n") and len(line) < _PIECE and sign != " "
    note = " [ends in CRLF]" if line.endswith(b"\r\n") else " [no line end]" if is_unended else ""
    return sign + readable(line.removesuffix(b"\n").removesuffix(b"\r")) + note


def readable(line: bytes) -> str:
    text = line[:_WIDTH].decode("utf-8", "backslashreplace") + "…" * (len(line) > _WIDTH)
    return "".join(each if each.isprintable() or each == "\t" else ascii(each)[1:-1] for each in text)
