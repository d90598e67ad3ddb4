"""Lets a worker start from the same variables as a run without workers.

Plugins set some while pytest starts. A worker inherits those, and its own plugins then set them again.
"""

import json
import os
from collections.abc import Iterable, Mapping

_ORIGINALS = "STILLGREEN_ORIGINAL_VARIABLES"


def hand_down(names: Iterable[str], initial: Mapping[str, str]) -> None:
    """In the controller."""
    os.environ[_ORIGINALS] = json.dumps({name: initial.get(name) for name in names})


def at_start() -> dict[str, str]:
    merged = {**os.environ, **json.loads(os.environ.get(_ORIGINALS, "{}"))}
    return {name: value for name, value in merged.items() if value is not None and name != _ORIGINALS}


def forget() -> None:
    os.environ.pop(_ORIGINALS, None)


def take() -> dict[str, str]:
    """In a worker."""
    found = at_start()
    forget()
    return found
