"""Chooses the quickest way to start a program under strace: directly, through `sh`, or through `boot/launch.py`.

The tracer keeps its standard error, and all descriptors above it, until the last descendant ends. Nobody may be
waiting for those. If only the standard error is a pipe, the tracer gets none, and `sh` opens it again through /proc.
The launcher serves all other cases, in eight times the time.
"""

from __future__ import annotations

import os
import stat

from ...inputs.real import entries, real, status
from .. import events

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

STANDARD_ERROR = 2
UNKNOWN = -1  # In place of a descriptor: the child may get any, and more than three.
_SET_BY_A_SHELL = ("PWD", "OLDPWD", "SHLVL", "_")
_MEAN_MORE_TO_A_SHELL = ("IFS", "OPTIND", "PPID", "LINENO", "PS1", "PS2", "PS4", "SHELLOPTS", "BASHOPTS", "RANDOM")
_CLOSE_FROM = getattr(os, "POSIX_SPAWN_CLOSEFROM", None)


class Descriptors:
    """What a child is to get."""

    def __init__(self, errors: int = STANDARD_ERROR, *, closes_others: bool = False, can_wait: bool = False) -> None:
        self.can_wait = can_wait  # The parent keeps them open until the program has started.
        self.errors = errors  # the one that becomes its standard error
        self.closes_others = closes_others  # all above that


def quickest_way(program: str, name: str, variables: dict[str, str], given: Descriptors) -> str:
    errors = status(given.errors) if given.errors >= STANDARD_ERROR else None  # type: ignore[arg-type]
    if errors is None or _found_by_strace(name, variables) != program:
        return events.LAUNCHED
    if not given.closes_others and _hands_down_descriptors():
        return events.LAUNCHED
    if _has_no_other_end(errors):
        return events.TRACED
    is_plain = all(each.isascii() and each.isidentifier() and each not in _MEAN_MORE_TO_A_SHELL for each in variables)
    can_reopen = given.can_wait and stat.S_ISFIFO(errors.st_mode) and not name.startswith("-")
    return events.REOPENED if is_plain and can_reopen else events.LAUNCHED


def through_a_shell(words: list[str], variables: dict[str, str], errors: int) -> list[str]:
    """The command that gives a program this process's pipe as its standard error, and leaves its variables alone."""
    restored = (
        f"{name}={quoted(variables[name])}" if name in variables else f"unset {name}" for name in _SET_BY_A_SHELL
    )
    script = "; ".join([f"exec 2>>/proc/{real.getpid()}/fd/{errors}", *restored, 'exec "$@"'])
    return ["/bin/sh", "-c", script, "sh", *words]


def quoted(word: str) -> str:
    """A child must not be seen to import `shlex`."""
    return "'" + word.replace("'", "'\\''") + "'"


def descriptors_after(actions: Any) -> Descriptors:
    """For the `file_actions` of `os.posix_spawn`."""
    if not isinstance(actions, list | tuple | None):
        return Descriptors(UNKNOWN)
    given = Descriptors(can_wait=True)
    for action in actions or ():
        match action:
            case (os.POSIX_SPAWN_DUP2, int(source), 2) if source > STANDARD_ERROR:
                given.errors = source
            case (os.POSIX_SPAWN_DUP2, _, 0 | 1):
                pass
            case (kind, int(descriptor)) if kind != os.POSIX_SPAWN_DUP2 and descriptor != STANDARD_ERROR:
                given.closes_others |= (kind, descriptor) == (_CLOSE_FROM, STANDARD_ERROR + 1)  # It closes something.
            case _:
                return Descriptors(UNKNOWN)
    return given


def _has_no_other_end(found: os.stat_result) -> bool:
    return stat.S_ISREG(found.st_mode) or found[:3] == real.stat(os.devnull)[:3]


def _found_by_strace(name: str, variables: dict[str, str]) -> str:
    if "/" in name:
        return name
    for folder in variables.get("PATH", "").split(os.pathsep):
        if not real.isabs(folder):
            break
        found = status(path := real.join(folder, name))
        if found and stat.S_ISREG(found.st_mode) and found.st_mode & 0o111:
            return path
    return ""


def _hands_down_descriptors() -> bool:
    listed = [int(each) for each in entries("/proc/self/fd")]
    return not listed or any(each > STANDARD_ERROR and _is_inheritable(each) for each in listed)


def _is_inheritable(descriptor: int) -> bool:
    try:
        return real.get_inheritable(descriptor)
    except OSError:  # It was that of the listing.
        return False
