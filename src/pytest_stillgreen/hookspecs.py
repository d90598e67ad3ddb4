"""The hooks that other plugins and conftest.py files can implement."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from collections.abc import Callable

    from .api import Inputs, Plan, Violation


@pytest.hookspec
def pytest_stillgreen_inputs(item: pytest.Item) -> Inputs | None:
    """Add inputs to an item's key. Called once for each selected item, before the plan is made."""


@pytest.hookspec(firstresult=True)
def pytest_stillgreen_veto(item: pytest.Item) -> str | None:
    """Return a reason to run an item that would be cached."""


@pytest.hookspec
def pytest_stillgreen_plan(config: pytest.Config, plan: Plan) -> None:
    """Receive every decision, before the first item runs. Under xdist, only the controller calls this."""


@pytest.hookspec
def pytest_stillgreen_violation(config: pytest.Config, violation: Violation) -> None:
    """Receive a soundness violation. Under xdist, only the controller calls this."""


@pytest.hookspec(firstresult=True)
def pytest_stillgreen_normaliser(name: str) -> Callable[[bytes], bytes] | None:
    """Return the normaliser of this name: a function from a file's content to what counts of it."""
