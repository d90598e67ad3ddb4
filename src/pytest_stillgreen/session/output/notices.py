"""Warnings for the summary. They bypass Python's warnings, which a project may have turned into errors."""

import contextlib
import os
import traceback
from collections.abc import Iterator

import pytest

# A hook raises these to end the run on purpose.
DELIBERATE = (pytest.UsageError, pytest.exit.Exception)


class Notices:
    def __init__(self) -> None:
        self._waiting: list[str] = []
        self.has_warned = False

    def warn(self, text: str) -> None:
        self.inform(text)
        self.has_warned = True

    def inform(self, text: str) -> None:
        """A warning that casts no doubt on what the run has recorded, and that an idle run would give too."""
        self._waiting.append(text)

    def take(self) -> list[str]:
        waiting, self._waiting = self._waiting, []
        return list(dict.fromkeys(waiting))

    @contextlib.contextmanager
    def guard(self, consequence: str) -> Iterator[None]:
        """Turns a fault into a warning."""
        try:
            yield
        except DELIBERATE:
            raise
        except Exception as error:
            self.fault(consequence, error)

    def fault(self, consequence: str, error: Exception) -> None:
        frames = traceback.extract_tb(error.__traceback__)[-2:]
        places = " > ".join(f"{os.path.basename(each.filename)}:{each.lineno} in {each.name}" for each in frames)
        self.warn(f"{consequence} after a fault: {type(error).__name__}: {error} (at {places})")
