"""The project that the command is about: its settings, its store, and what pytest would do in it."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import pytest
from tqdm import tqdm

from ..decide.saved_plan import Document
from ..inputs.places import Places
from ..session.settings import Settings, read_settings
from ..store.access import Store
from ..store.folder import INDEX
from ..store.index import Index
from .output import Failure

T = TypeVar("T")


class _Found(BaseException):
    pass


class _Finder:
    """Lets pytest find the rootdir and read the settings, and stops it before it loads any of the project's code."""

    root: Path
    settings: Settings

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_load_initial_conftests(self, early_config: pytest.Config) -> Generator[None]:
        self.root, self.settings = early_config.rootpath, read_settings(early_config)
        raise _Found
        yield


class Project:
    def __init__(self, arguments: Sequence[str]) -> None:
        self.arguments = list(arguments)
        finder = _Finder()
        sys.path.insert(0, os.getcwd())  # As under `python -m pytest`, for the plugins that `-p` names.
        try:
            raise Failure("pytest cannot start here", int(pytest.main([*arguments, "--no-incremental"], [finder])) or 1)
        except OSError as error:
            raise Failure(f"pytest cannot start here: {error}") from None
        except _Found:
            self.root, self.settings = finder.root, finder.settings
        self.places = Places(str(self.root), self.settings.ignore_paths, [str(self.settings.store)])

    @property
    def has_store(self) -> bool:
        return (self.settings.store / INDEX).exists()

    @contextlib.contextmanager
    def store(self, *, readonly: bool = True) -> Iterator[Store]:
        """What would be a warning in a run ends the command."""
        if not self.has_store:
            raise Failure(f"there is no store in {self.settings.store} yet; `pytest --incremental` makes one")
        warnings: list[str] = []
        with contextlib.closing(Store(self.settings.store, warnings.append, readonly=readonly)) as store:
            if not warnings:
                yield store
                if not warnings:
                    return
        raise Failure(
            warnings[0]
            .replace(", so every test runs and none is saved", "")
            .replace(", so the run goes on without it", "")
        )

    def read(self, query: Callable[[Index], T]) -> T:
        with self.store() as store:
            answer = store.read(lambda index: [query(index)])
        assert answer is not None
        return answer[0]

    def pytest_command(self, *more: str) -> list[str]:
        return [sys.executable, "-m", "pytest", "--incremental", *more]

    def plan(self, arguments: Sequence[str], store: Path | None = None) -> tuple[Document, dict[str, int | None]]:
        """The plan, and the trace that each item had last. Another `store` is used alone, without the remote."""
        env = {**os.environ, "STILLGREEN_DIR": str(store)} if store else None
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
            path = Path(folder, "plan.json")
            command = self.pytest_command(*arguments, "--collect-only", "-qq", f"--cache-plan-output={path}")
            command += ["--cache-remote="] if store else []
            bar = tqdm(desc="collecting", bar_format="{desc} {elapsed}", leave=False, delay=1, disable=None)
            with bar, subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=env) as child:
                while child.poll() is None:
                    time.sleep(0.02)
                    bar.update()
            log.seek(0)
            output = log.read().decode(errors="replace")
            if child.returncode not in (0, pytest.ExitCode.NO_TESTS_COLLECTED) or not path.exists():
                sys.stderr.write(output)
                raise Failure("there is no plan, as collection failed or the cache is off", child.returncode or 1)
            document, traces = json.loads(path.read_bytes())
        sys.stderr.writelines(line for line in output.splitlines(True) if line.startswith("stillgreen: warning: "))
        return {**document, "arguments": _without_the_remote(arguments)}, traces


def _without_the_remote(arguments: Sequence[str]) -> list[str]:
    """Its URL may hold a password, and a plan is passed around."""
    kept: list[str] = []
    for each in arguments:
        is_value = kept[-1:] == ["--cache-remote"] or (
            kept[-1:] in (["-o"], ["--override-ini"]) and each.startswith("incremental_remote=")
        )
        if is_value:
            kept.pop()
        elif not re.match("(--cache-|(-o|--override-ini=)incremental_)remote=", each):
            kept.append(each)
    return kept
