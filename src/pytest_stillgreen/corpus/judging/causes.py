"""The cause of a stage's failure: its first error line, less what differs from item to item."""

import re
from collections.abc import Iterator
from pathlib import Path

from .expected import readable

ERROR = "error line: "  # starts a line in the message of a failure
_LOOKS_LIKE_AN_ERROR = re.compile(r"(?i)error|fatal|exception|panic|assert|fail|undefined|cannot|not found|invalid")
_TRACEBACK = "Traceback (most recent call last):"
_SUMMARY = re.compile(r"^\s|(?i:\bwarning:)|^\S+: In \w+")
_HEAD = 1 << 18  # bytes of a log
# It starts at a root, has an extension or several folders, or stands before a colon.
_PATH = re.compile(
    r"(?<![\w.-])\.{0,2}/[\w./-]+|([\w.-]+[/\\])+[\w-]+(\.\w+|[/\\][\w./\\-]+|(?=:))|[\w.-]+\.\w{1,5}(?=:\d|:\s)"
)
_POSITION = re.compile(r"(:\d+)+(?=:|\s|$)")
_NUMBER = re.compile(r"(?<![\w.])(0x[0-9a-fA-F]+|\d+(\.\d+)?)\b")


def first_error(folder: Path, pattern: str) -> str:
    """From the logs of a command. Empty if they say nothing."""
    errors, output = list(_lines(folder / "stderr")), list(_lines(folder / "stdout"))
    if pattern:
        found = next(filter(None, map(re.compile(pattern).search, (*errors, *output))), None)
        return (found[found.lastindex or 0] if found else "") or ""
    candidates = [line for line in errors + output if _LOOKS_LIKE_AN_ERROR.search(line) and not _SUMMARY.search(line)]
    if _TRACEBACK in errors:  # Its message comes after the frames.
        candidates = [line for line in errors[errors.index(_TRACEBACK) + 1 :] if not line.startswith(" ")]
    return next(iter(candidates or errors), "").strip()


def cause_of(message: str) -> str:
    lines = message.partition("\n--- stdout ---")[0].partition("\n--- stderr ---")[0].split("\n")
    error = next((line.removeprefix(ERROR) for line in lines if line.startswith(ERROR)), None)
    if error is None:
        return lines[0]
    general = _NUMBER.sub("N", _POSITION.sub("", _PATH.sub("…", error)))
    return re.sub(r"^(…:?\s*)+", "", general) or lines[0]


def _lines(log: Path) -> Iterator[str]:
    with log.open("rb") as file:
        text = re.sub(rb"\x1b\[[0-9;]*[mK]", b"", file.read(_HEAD))
    return (readable(line) for line in text.splitlines() if line.strip())
