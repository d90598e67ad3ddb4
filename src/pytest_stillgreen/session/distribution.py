"""xdist. The first worker to finish collecting makes the plan for all; only the controller writes the store.

They talk through files in the run's own folder, so results arrive even from a worker that then crashes.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pytest

from ..decide.bookkeeper import Result
from ..decide.forecast import Forecast
from ..decide.planner import Verdict
from ..decide.surveys import Draft
from ..inputs.model import Fact
from ..inputs.real import Tail, append_bytes
from . import messages
from .controller import Controller, Findings
from .notices import Notices
from .selection import MakeForecast, MakePlan

BRIEFING = "stillgreen"
_FORECAST, _PLAN = "forecast.json", "plan.json"


def unsupported(config: pytest.Config) -> str:
    """Why this kind of distributed run cannot use the cache."""
    if config.getoption("dist") == "each":
        return "--dist=each runs each test several times"
    specs = (spec.rpartition("*")[2] for spec in config.getoption("tx"))
    return "" if all(spec == "popen" for spec in specs) else "--tx workers may differ from this environment"


class Worker:
    def __init__(self, folder: Path, name: str) -> None:
        self._folder = folder
        self._spool = str(folder / f"{name}.spool")

    def agree_on_forecast(self, make: MakeForecast) -> Forecast | None:
        row = json.loads(self._once(_FORECAST, make).read_bytes())
        return messages.forecast(row) if row else None

    def agree(self, make: MakePlan) -> Sequence[Verdict]:
        def plan_or_mistake() -> object:
            try:
                return make()
            except pytest.UsageError as error:
                return str(error)  # The controller raises it.

        try:
            return _read_plan(self._once(_PLAN, plan_or_mistake))
        except pytest.UsageError:
            return []

    def enter(self, process: str, new_facts: Mapping[int, Fact], results: Sequence[Result]) -> None:
        self._send("results", list(new_facts.items()), list(map(messages.portable_result, results)))

    def withdraw(self, nodeid: str, reason: str) -> None:
        self._send("withdraw", nodeid, reason)

    def cached_after_all(self, nodeid: str) -> None:
        self._send("cached", nodeid)

    def enter_survey(self, process: str, new_facts: Mapping[int, Fact], draft: Draft) -> None:
        self._send("survey", list(new_facts.items()), messages.portable_draft(draft))

    def finish(self, findings: Findings, warnings: Sequence[str]) -> None:
        self._send("finish", *findings, warnings)

    def _once(self, name: str, make: Callable[[], object]) -> Path:
        """The first worker to ask makes it for all."""
        from filelock import FileLock

        path = self._folder / name
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                path.with_suffix(".draft").write_bytes(messages.encode(make()))
                path.with_suffix(".draft").replace(path)
        return path

    def _send(self, *message: object) -> None:
        append_bytes(self._spool, messages.encode(message) + b"\n")


class Workers:
    """The controller's end."""

    def __init__(self, controller: Controller, notices: Notices, folder: Path, briefing: Mapping[str, object]) -> None:
        self._controller, self._folder, self._briefing = controller, folder, briefing
        self._notices = notices
        self._spools: list[Tail] = []
        self._finished = 0

    @pytest.hookimpl(optionalhook=True)
    def pytest_configure_node(self, node: Any) -> None:
        node.workerinput[BRIEFING] = {**self._briefing, "folder": str(self._folder)}
        self._spools.append(Tail(str(self._folder / f"{node.workerinput['workerid']}.spool")))

    @pytest.hookimpl(optionalhook=True)
    def pytest_xdist_node_collection_finished(self) -> None:
        if self._controller.verdicts is None and (self._folder / _PLAN).exists():
            self._controller.adopt(_read_plan(self._folder / _PLAN))

    def pytest_runtest_logstart(self) -> None:
        self.receive()

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self) -> None:
        self.receive()

    @property
    def have_all_finished(self) -> bool:
        return self._finished == len(self._spools)

    def receive(self) -> None:
        for spool in self._spools:
            for line in spool.new_lines():
                with self._notices.guard("a worker's result was not saved"):
                    self._handle(spool.path, json.loads(line))

    def _handle(self, process: str, message: Any) -> None:
        controller = self._controller
        match message:
            case ["results", facts, rows]:
                controller.enter(process, _ledger(facts), list(map(messages.result, rows)))
            case ["withdraw", nodeid, reason]:
                controller.withdraw(nodeid, reason)
            case ["cached", nodeid]:
                controller.cached_after_all(nodeid)
            case ["survey", facts, draft]:
                controller.enter_survey(process, _ledger(facts), messages.draft(draft))
            case ["finish", hints, analyses, contents, warnings]:
                analyses = {name: (version, bytes.fromhex(text)) for name, (version, text) in analyses.items()}
                controller.take(Findings(hints, analyses, contents))
                self._finished += 1
                for warning in warnings:
                    self._notices.warn(warning)


def _ledger(entries: list[Any]) -> dict[int, Fact]:
    return {place: messages.fact(row) for place, row in entries}


def _read_plan(path: Path) -> list[Verdict]:
    plan = json.loads(path.read_bytes())
    if isinstance(plan, str):
        raise pytest.UsageError(plan)
    return list(map(messages.verdict, plan))
