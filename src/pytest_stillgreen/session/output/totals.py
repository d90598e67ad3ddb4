"""The last lines of a run."""

import types
from collections.abc import Iterable

import pytest

UNTRACED = (
    "without strace, a command's key holds only its item, its declared inputs, its tools, "
    "the files that its arguments name, and what Python imports and reads"
)


def totals(ran: int, cached: int, seconds_net: float) -> str:
    return f"{ran} ran, {cached} cached, {balance(seconds_net)}"


def balance(seconds_net: float) -> str:
    if round(seconds_net, 1) < 0:
        return f"the cache cost {duration(-seconds_net)} more than it saved"
    return f"{duration(abs(seconds_net))} saved"


def write_last_lines(
    terminal: "pytest.TerminalReporter", remarks: Iterable[str], warnings: Iterable[str], totals: str
) -> None:
    for note in (*remarks, *(f"warning: {each}" for each in warnings)):
        terminal.write_line(printable(f"stillgreen: {note}"), yellow=True)
    terminal.write_line(f"stillgreen: {totals}", bold=True)


def counted(number: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{number} {noun if number == 1 else plural}"


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if abs(seconds) < 120 else f"{seconds / 60:.1f} min"


def count_as_deselected(terminal: "pytest.TerminalReporter", count: int) -> None:
    """So that pytest's last line reads the same whether or not the cached items were collected."""
    if count:
        terminal.stats.setdefault("deselected", []).extend([types.SimpleNamespace(nodeid="")] * count)


def printable(text: str) -> str:
    """Names of files and tests must not act on the terminal."""
    return text if text.isprintable() else "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
