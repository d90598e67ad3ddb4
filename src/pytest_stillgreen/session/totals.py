"""The last lines of a run."""

import types

import pytest


def totals(ran: int, cached: int, seconds: float) -> str:
    return f"{ran} ran, {cached} cached, {duration(seconds)} saved"


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 120 else f"{seconds / 60:.1f} min"


def count_as_deselected(terminal: "pytest.TerminalReporter", count: int) -> None:
    """So that pytest's last line reads the same whether or not the cached items were collected."""
    if count:
        terminal.stats.setdefault("deselected", []).extend([types.SimpleNamespace(nodeid="")] * count)
