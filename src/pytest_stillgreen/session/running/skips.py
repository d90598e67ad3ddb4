"""Tells the skips that a test owes to itself from those that other tests may have caused."""

import traceback
import unittest
from collections.abc import Set

import pytest

AFTER_A_FAILURE = "it was skipped after another test had failed"
FOR_LACK_OF_ANOTHER = "it was skipped for lack of another test"
MARKS = ("skip", "skipif", "xfail")
_RAISED_TO_SKIP = (pytest.skip.Exception, pytest.xfail.Exception, unittest.SkipTest)


def is_raised_in(call: pytest.CallInfo[None], packages: Set[str]) -> bool:
    return any(module.partition(".")[0] in packages for module, _ in _frames(call))


def is_its_own(call: pytest.CallInfo[None], *, is_marked: bool) -> bool:
    """Whether a skip or expected failure comes from the test's body, or from a mark that it had at collection."""
    if call.excinfo is None or not isinstance(call.excinfo.value, _RAISED_TO_SKIP):
        return is_marked
    modules, functions = map(set, zip(*_frames(call), strict=True))
    if "_pytest.skipping" in modules and call.when == "setup" and "_pytest.fixtures" not in modules:
        return is_marked
    return "_pytest.unittest" in modules or ("runtest" in functions and "_pytest.fixtures" not in modules)


def _frames(call: pytest.CallInfo[None]) -> list[tuple[str, str]]:
    """The module and function of each frame that the exception has passed."""
    frames = traceback.walk_tb(call.excinfo.tb) if call.excinfo else ()
    return [(str(frame.f_globals.get("__name__")), frame.f_code.co_name) for frame, _ in frames]
