"""The entry point. Every pytest run loads it, so it imports the rest only when the cache is on.

PYTEST_DONT_REWRITE
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable, Generator, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from typing import TYPE_CHECKING

import pytest

from . import hookspecs
from .corpus import is_manifest_name

if TYPE_CHECKING:
    from pathlib import Path

    from .api import Completed

_FLAGS = ("explain", "validate", "force", "readonly", "order", "push")
_WITH_A_VALUE = ("sample", "report", "plan", "shard", "remote")
_FIRST_RUN_AT = time.time_ns()  # A process may serve several runs, and keeps the modules of the earlier ones.


def pytest_addhooks(pluginmanager: pytest.PytestPluginManager) -> None:
    pluginmanager.add_hookspecs(hookspecs)


def pytest_addoption(parser: pytest.Parser) -> None:
    option = parser.getgroup("stillgreen", "test cache (stillgreen)").addoption
    option("--incremental", action="store_true", help="Run only the tests that a change can reach.")
    option("--no-incremental", action="store_true", help="Switch the cache off, whatever the other options say.")
    option("--cache-explain", action="store_true", help="Say why tests ran, by cause; with -v, test by test.")
    option("--cache-validate", action="store_true", help="Run everything, and report cached tests that fail.")
    option("--cache-sample", type=_percent, metavar="PERCENT", help="Validate this share of the cached tests.")
    option(
        "--cache-force",
        action="append",
        default=[],
        metavar="PATTERN",
        help="Run the tests whose node id contains PATTERN, in which * and ? are wildcards. May be repeated.",
    )
    option("--cache-readonly", action="store_true", help="Use the store and leave it unchanged.")
    option("--cache-report", metavar="FILE", help="Write every decision to FILE, as JSON.")
    option("--cache-order", action="store_true", help="Run the files with likely failures first.")
    option("--cache-plan", metavar="FILE", help="Run exactly what `stillgreen plan --save FILE` has planned.")
    option("--cache-shard", type=_shard, metavar="I/N", help="Run part I of N of the saved plan.")
    option("--cache-remote", metavar="URL", help="Start from the results in this shared cache.")
    option("--cache-push", action="store_true", help="Send this run's results and violations to the shared cache.")
    option("--cache-plan-output", help=argparse.SUPPRESS)  # How the `stillgreen` command gets a plan.
    option("--corpus-update", action="store_true", help="Write what stages give into their files of expected output.")
    option("--corpus-baseline", action="store_true", help="List the stages that fail as known, beside the manifest.")
    option("--corpus-outputs", metavar="FOLDER", help="Copy the outputs and logs of the selected stages into FOLDER.")
    option("--corpus-since", type=_date, metavar="DATE", help="Leave out the dated items before DATE.")
    option("--corpus-until", type=_date, metavar="DATE", help="Leave out the dated items after DATE.")
    for name, text in {
        "files": "Glob patterns of files that every test depends on.",
        "env": "Environment variables that every test depends on.",
        "tools": "Programs that every test depends on.",
        "ignore_paths": "Glob patterns of paths that are no test's input.",
        "ignore_env": "Patterns of environment variables that are no test's input.",
        "ignore_state": "Patterns of globals and attributes, by dotted name, whose contents are no test's input.",
        "ignore_services": "HOST:PORT patterns of services that do not keep a test from being cached.",
        "always_collect": "Patterns of test files that are collected in every run, even if nothing has changed.",
        "disable_observers": "Observers to do without: strace, fanotify, inotify, children.",
        "public_keys": "Take from the shared cache only what was signed for one of these keys.",
    }.items():
        parser.addini(f"incremental_{name}", text, type="args", default=[])
    parser.addini("incremental_remote", "The URL or folder of a shared cache.", default="")
    parser.addini("incremental_remote_timeout", "How long to wait for the shared cache.", default="15s")
    parser.addini("incremental_junit", "List cached tests in the JUnit XML too.", type="bool", default=False)
    parser.addini("incremental_max_size", "The store is trimmed daily to this size.", default="10GB")
    parser.addini(
        "incremental_max_age", "The store is trimmed daily of what was not used for this long.", default="30d"
    )


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config, args: list[str]) -> Generator[None]:
    """Observing starts before the first conftest.py is imported."""
    if _is_on(early_config.known_args_namespace):
        began = time.perf_counter()
        sys.meta_path.insert(0, finder := _OwnModules())
        early_config.add_cleanup(lambda: sys.meta_path.remove(finder) if finder in sys.meta_path else None)
        from .session.start import start

        start(early_config, args, _FIRST_RUN_AT, began)
    return (yield)


def pytest_configure(config: pytest.Config) -> None:
    since, until = config.option.corpus_since, config.option.corpus_until
    if since and until and since[: len(until)] > until:
        raise pytest.UsageError("--corpus-since is later than --corpus-until")
    config.pluginmanager.register(_Stages(config), "stillgreen-stage-reports")
    config.addinivalue_line("markers", "always_run(reason=None): never answer for this test from the cache.")
    config.addinivalue_line("markers", "cache_expires(rule): run this test again after an age, or at a tick of cron.")
    config.addinivalue_line(
        "markers", "cache_inputs(files=(), env=(), tools=()): inputs of this test that cannot be observed."
    )


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    if not is_manifest_name(file_path.name):
        return None
    from .session.commands.stages import CorpusFile

    return CorpusFile.from_parent(parent, path=file_path)


@pytest.fixture
def cached_command(request: pytest.FixtureRequest) -> Callable[..., Completed]:
    """Runs a command as a stage of a corpus would: with the cache on, only if its inputs have changed."""
    from .session.commands.cached_command import CachedCommand

    return CachedCommand(request)


class _OwnModules:
    """Keeps them from pytest's rewriting of assertions, which compiles them in each run that cannot save bytecode."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, path) if name.startswith("pytest_stillgreen.") else None


class _Stages:
    """An xdist controller collects nothing, and learns of a corpus from its first report."""

    def __init__(self, config: pytest.Config) -> None:
        self._config = config

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if hasattr(report, "stillgreen_stage"):
            from .session.output.corpus_summary import CorpusSummary

            CorpusSummary.of(self._config).add(report)


def _is_on(options: argparse.Namespace) -> bool:
    given = vars(options)
    has_value = any(given.get(f"cache_{name}") is not None for name in _WITH_A_VALUE)
    has_flag = given.get("incremental") or any(given.get(f"cache_{name}") for name in _FLAGS)
    return not given.get("no_incremental") and bool(has_value or has_flag)


def _percent(text: str) -> float:
    try:
        if 0 <= (share := float(text.removesuffix("%"))) <= 100:
            return share
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a percentage from 0 to 100")


def _shard(text: str) -> tuple[int, int]:
    number, _, count = text.partition("/")
    if number.isdecimal() and count.isdecimal() and 1 <= int(number) <= int(count) <= 10_000:
        return int(number), int(count)
    raise argparse.ArgumentTypeError(f"{text!r} is not I/N, with I from 1 to N")


def _date(text: str) -> str:
    """It stays text, which xdist can hand to its workers."""
    from .corpus.dates import normal_date

    try:
        return normal_date(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
