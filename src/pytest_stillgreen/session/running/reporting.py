"""Keeps what hooks read only to report out of the inputs of tests."""

from collections.abc import Generator
from contextlib import AbstractContextManager

import pytest

from ..collecting.hooks import installed_hooks, project_hooks
from .observation import Observation

_FOR_EACH_TEST = ("pytest_runtest_logstart", "pytest_runtest_logreport", "pytest_runtest_logfinish")
_READ_NOTHING = {"_pytest", "xdist", "pytest_stillgreen"}


class RunReports:
    """Wraps the hooks that report once in a run."""

    def __init__(self, observation: Observation) -> None:
        self._observation = observation

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_report_header(self) -> Generator[None, object, object]:
        with self._observation.aside():
            return (yield)

    pytest_report_collectionfinish = pytest_report_header

    @pytest.hookimpl(tryfirst=True)
    def pytest_collection_finish(self, session: pytest.Session) -> None:
        """All hooks are known by now. Most runs have none for each test, and are spared the wrappers."""
        config, names = session.config, (*_FOR_EACH_TEST, "pytest_report_teststatus")
        in_project = any(project_hooks(config, name) for name in names)
        is_needed = in_project or any(installed_hooks(config, name) - _READ_NOTHING for name in names)
        if is_needed and not config.pluginmanager.has_plugin("stillgreen-item-reports"):
            config.pluginmanager.register(_ItemReports(self._observation, in_project), "stillgreen-item-reports")


class _ItemReports:
    """Wraps those that report on each test. A project's hook stays observed, since it may fill a cache of the tests."""

    def __init__(self, observation: Observation, in_project: bool) -> None:
        self._observation, self._in_project = observation, in_project

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_logreport(self) -> Generator[None, object, object]:
        with self._apart():
            return (yield)

    pytest_runtest_logstart = pytest_runtest_logfinish = pytest_runtest_logreport

    def _apart(self) -> AbstractContextManager[None]:
        return self._observation.aside() if self._in_project else self._observation.paused()
