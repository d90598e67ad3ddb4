"""The fixture `cached_command`: one stage of its own for an ordinary test."""

import os
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pytest

from ...api import Completed
from ...corpus.jobs import Job
from ...corpus.layout import check_placeholders
from ...corpus.stage import read_stage
from ...corpus.tables import Mistake, Table
from ...inputs.model import Fact, Kind, digest_of
from .runner import Commands

Text = str | PathLike[str]


class CachedCommand:
    def __init__(self, request: pytest.FixtureRequest) -> None:
        self._config, self._nodeid = request.config, request.node.nodeid
        self._calls = 0

    def __call__(
        self,
        run: Sequence[Text],
        *,
        inputs: Sequence[Text] = (),
        tools: Sequence[Text] = (),
        cwd: Text = "",
        stdin: Text = "",
        env: Mapping[str, Text] | None = None,
        pass_env: Sequence[str] = (),
        normalise: Mapping[str, str] | None = None,
        timeout: float = 0,
        exit: int | Sequence[int] = 0,
    ) -> Completed:
        __tracebackhide__ = True
        given: dict[str, object] = {
            "run": run,
            "inputs": inputs,
            "tools": tools,
            "cwd": cwd,
            "stdin": stdin,
            "env": env or {},
        }
        given |= {"pass_env": pass_env, "normalise": normalise or {}, "timeout": timeout, "exit": exit}
        commands = Commands.of(self._config)
        try:
            stage = read_stage("command", Table("cached_command", _plain(given)), Table("", {}), ())
            check_placeholders(stage, ("out", "root", "python"), (), "cached_command.")
            for name in stage.normalise.values():
                commands.normaliser(name)
        except Mistake as mistake:
            raise ValueError(str(mistake)) from None
        with commands.unobserved():
            job = Job("", stage, str(self._config.rootpath), dict(os.environ))
            self._calls += 1
            job.name, job.copy = self._name(job, commands), f"{self._nodeid} {self._calls}"
            # A command that is told of an earlier one's outputs needs that one.
            job.needs = [
                each for each in commands.of_tests if commands.runner.workspace.folder(each).name in repr(stage)
            ]
            commands.of_tests.append(job)
            commands.runner.jobs[job.name], commands.owners[job] = job, self._nodeid
            commands.runner.settle_again(job)
            outcome, facts = commands.runner.restore(job).outcome, commands.runner.facts(job)
            folder = commands.runner.workspace.folder(job)
            facts += (fact for need in job.ancestors()[:-1] for fact in commands.runner.facts(need))
        commands.depend_on(filter(_is_beyond_the_test, facts))
        assert outcome is not None
        if outcome.problem:
            pytest.fail(outcome.problem)
        return Completed(
            returncode=outcome.exit, out=folder / "out", stdout=folder / "stdout", stderr=folder / "stderr"
        )

    def _name(self, job: Job, commands: Commands) -> str:
        """Tests that run the same command share its result."""
        text = repr((job.stage, sorted((name, job.environment.get(name)) for name in job.variables_read())))
        portable = commands.link.observation.recorder.today.places.portable_text(text) if commands.link else text
        return f"cached_command::{Path(job.stage.run[0]).name} {digest_of(portable)[:32]}"


def _plain(value: object) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, PathLike) else value


def _is_beyond_the_test(fact: Fact) -> bool:
    return fact.kind not in (Kind.STAGE, Kind.UPSTREAM)  # The test's own code decides those.
