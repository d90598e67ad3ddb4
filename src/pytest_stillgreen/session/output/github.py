"""The step summary of GitHub Actions."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from .totals import printable

_LISTED = 10


def write_step_summary(totals: str, causes: Iterable[str] = (), alarms: Sequence[str] = ()) -> None:
    """`causes` has one entry for each item and each of its reasons."""
    path = os.environ.get("GITHUB_STEP_SUMMARY")
    if not path:
        return
    lines = [f"### stillgreen: {totals}", ""]
    lines += (f"- **{_plain(each)}**" for each in alarms[:_LISTED])
    if ranked := Counter(causes).most_common(_LISTED):
        lines += [
            "",
            "| why tests ran | tests |",
            "| --- | ---: |",
            *(f"| {_plain(text)} | {count} |" for text, count in ranked),
        ]
    with contextlib.suppress(OSError), open(path, "a", encoding="utf-8") as file:
        file.write("\n".join(lines) + "\n\n")


def _plain(text: str) -> str:
    """Names of files and tests stay text."""
    return re.sub(
        r"[!-/:-@\[-`{-~]",
        lambda found: f"&#{ord(found[0])};" if found[0] in "<>&|" else f"\\{found[0]}",
        printable(text[:300]),
    )
