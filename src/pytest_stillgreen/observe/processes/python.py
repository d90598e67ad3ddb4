"""Tells a child of this very Python, and gives it the variables through which it loads the observers."""

from __future__ import annotations

import os
import sys

from ...inputs.real import follow_links, real, shebang

_BOOT_VARIABLE = "STILLGREEN_BOOT"
BOOT_FOLDER = os.path.join(os.path.dirname(os.path.dirname(os.path.abspath(__file__))), "boot")
# With these flags Python ignores `sitecustomize`, or would show that it was loaded.
_HIDING_FLAGS, _FLAGS_WITH_VALUE = "IESv", "WX"


class Setup:
    """Handed down to children."""

    def __init__(self, logs: str, strace: str, python: bool) -> None:
        self.logs = logs  # a folder
        self.strace = strace  # its path, or "" to do without
        self.python = python
        self.count = 0  # of the logs so far


def new_log(setup: Setup) -> str:
    setup.count += 1
    return real.join(setup.logs, f"{real.getpid()}-{real.time_ns()}-{setup.count}.log")


def booting(variables: dict[str, str], log: str, setup: Setup) -> dict[str, str]:
    """These variables, with those that `boot/sitecustomize.py` reads and removes."""
    boot = (log, setup.logs, setup.strace, variables.get("PYTHONPATH"))
    packed = ",".join("" if each is None else "=" + real.fsencode(each).hex() for each in boot)
    search = os.pathsep.join(filter(None, [BOOT_FOLDER, variables.get("PYTHONPATH")]))
    return {**variables, "PYTHONPATH": search, _BOOT_VARIABLE: packed}


def is_our_python(program: str, arguments: list[str], variables: dict[str, str]) -> bool:
    runner = shebang(program)
    if runner:
        program, arguments = runner[0], runner[1:]
    ours = (sys.executable, getattr(sys, "_base_executable", sys.executable) if os.name == "nt" else sys.executable)
    is_ours = os.path.normcase(follow_links(program)) in [os.path.normcase(follow_links(each)) for each in ours]
    if not is_ours or "PYTHONVERBOSE" in variables:
        return False
    words = iter(arguments)
    for word in words:
        if not word.startswith("-") or word == "-":
            break
        for place, flag in enumerate(word[1:], 2):
            if flag in _HIDING_FLAGS or flag in "-Vh":
                return False
            if flag in "cm":
                return True
            if flag in _FLAGS_WITH_VALUE:
                if (word[place:] or next(words, "")).startswith("importtime"):
                    return False
                break
    return True
