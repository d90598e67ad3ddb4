"""Leaves the project as a full run does, where a cached test's teardown would have removed what start-up made."""

import os
import shutil
from collections.abc import Iterable

from ...inputs.model import Fact, Kind
from ...inputs.places import Places


def is_removal(fact: Fact) -> bool:
    return fact.kind is Kind.REMOVES


def removed_by(facts: Iterable[Fact], places: Places) -> set[str]:
    return {places.absolute(fact.name) for fact in facts if is_removal(fact)}


def remove(paths: Iterable[str]) -> None:
    """Only for paths that this run has made."""
    for path in sorted(paths):
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        elif os.path.lexists(path):
            os.unlink(path)
