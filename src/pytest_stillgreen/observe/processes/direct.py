"""Tells when strace can start a program itself, in an eighth of the time that `boot/launch.py` takes.

The program must get its name without help, and nobody may be waiting for a descriptor that the tracer then keeps.
"""

from __future__ import annotations

import os
import stat

from ...inputs.real import entries, real, status

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

STANDARD_ERROR = 2
UNKNOWN = -1  # In place of a descriptor: the child may get any, and more than three.
_CLOSE_FROM = getattr(os, "POSIX_SPAWN_CLOSEFROM", None)


class Descriptors:
    """What a child is to get."""

    def __init__(self, errors: int = STANDARD_ERROR, *, closes_others: bool = False) -> None:
        self.errors = errors  # the one that becomes its standard error
        self.closes_others = closes_others  # all above that


def needs_no_launcher(program: str, name: str, variables: dict[str, str], given: Descriptors) -> bool:
    try:
        is_harmless = given.errors >= STANDARD_ERROR and _has_no_other_end(real.stat(given.errors))
    except OSError:
        return False
    is_found = is_harmless and _found_by_strace(name, variables) == program
    return is_found and (given.closes_others or not _hands_down_descriptors())


def descriptors_after(actions: Any) -> Descriptors:
    """For the `file_actions` of `os.posix_spawn`."""
    if not isinstance(actions, list | tuple | None):
        return Descriptors(UNKNOWN)
    given = Descriptors()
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
