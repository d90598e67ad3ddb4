"""A run's use of the remote. Whatever goes wrong costs one warning, and the run then does without it."""

import dataclasses
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pytest

from ..remote.client import Client, Failed, TooSlow, refusals
from ..store.access import Store
from ..store.folder import unfold
from .invocation import runs_no_test
from .output.totals import counted
from .settings import Settings

_TIMEOUTS_PER_TRANSFER = 10


class Sharing:
    def __init__(self, config: pytest.Config, settings: Settings, warn: Callable[[str], None]) -> None:
        self._config, self._remote, self._warn = config, settings.remote, warn
        self._client, self._has_failed = Client(settings.remote), False
        self._remarks: list[str] = []
        self.settings = settings
        config.add_cleanup(self._client.close)

    def pull(self) -> None:
        """A run that must leave the store unchanged gets `settings` with a copy of the index."""
        options = self._config.known_args_namespace
        if getattr(options, "cacheclear", False):
            return
        if options.cache_readonly:
            self._copy_index()
        answer = self._ask("pull", self.settings.index, at_most=self._remote.timeout)
        self._client.close()
        if answer and (warning := refusals(answer, self._remote)):
            self._warn(warning)
        if answer.get("is_missing") and not options.cache_push:
            self._warn(f"the remote {self._remote.name} does not exist; is it mounted, and has anyone pushed to it?")
        elif answer.get("is_empty") and not options.cache_push:
            self._remarks.append(f"the remote {self._remote.name} holds no results")

    def finish(self) -> list[str]:
        """Pushes, if the run was asked to. Returns what to say of the remote."""
        is_due = self._config.option.cache_push and not runs_no_test(self._config.option)
        if is_due and (
            answer := self._ask("push", self.settings.index, at_most=self._remote.timeout * _TIMEOUTS_PER_TRANSFER)
        ):
            self._remarks.append(f"pushed {transferred(answer)} to {self._remote.name}")
        return self._remarks

    def fetch(self, blobs: Path, digests: Sequence[str]) -> None:
        self._ask("fetch", blobs, digests, at_most=self._remote.timeout * _TIMEOUTS_PER_TRANSFER)
        self._client.close()  # A test must not find a child that it has not started.

    def _copy_index(self) -> None:
        folder = Path(tempfile.mkdtemp(prefix="stillgreen-"))
        self._config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        store = Store(self.settings.store, self._warn, readonly=True)
        unfold(store.read(lambda index: index.image()) or b"", folder)
        store.close()
        self.settings = dataclasses.replace(self.settings, index=folder)

    def _ask(self, request: str, folder: Path, *arguments: object, at_most: float) -> dict[str, Any]:
        try:
            return {} if self._has_failed else self._client.ask(request, str(folder), *arguments, at_most=at_most)
        except (Failed, OSError) as failure:
            self._has_failed = not (request == "pull" and isinstance(failure, TooSlow))
            self._warn(str(failure))
            self._warn = self._remarks.append
            return {}


def transferred(answer: dict[str, Any]) -> str:
    withdrawn = f" and {counted(answer['withdrawals'], 'withdrawal')}" if answer["withdrawals"] else ""
    return counted(answer["results"], "result") + withdrawn
