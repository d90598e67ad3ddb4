"""xdist. The first worker to finish collecting makes the plan for all; only the controller writes the store."""

import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from ...decide.bookkeeper import Result
from ...decide.planner import Verdict
from ...decide.savings import Overhead
from ...inputs.model import Fact
from ...shortcuts.forecast import Forecast
from ...shortcuts.surveys import Draft
from ...store.access import Store
from ..collecting.configuration import Digests
from ..controller import Controller, Findings
from ..output.notices import Notices
from ..selection import MakeForecast, MakePlan
from . import messages
from .channels import ControllerChannel, ControllerEnd, ControllerFiles, worker_end_at

BRIEFING = "stillgreen"
_FORECAST, _PLAN = "forecast.json", "plan.json"


class Briefing(NamedTuple):
    """A worker on this machine shares the controller's view, as xdist has changed its own. One elsewhere does not."""

    store: str | bytes  # the folder of the index, or its image for a worker elsewhere
    keys: list[str] | None = None
    configuration: Digests = {}  # noqa: RUF012
    environment: dict[str, str] = {}  # noqa: RUF012

    @property
    def is_far(self) -> bool:
        return isinstance(self.store, bytes)


def are_elsewhere(config: pytest.Config) -> bool:
    """Whether any worker may have another disk, checkout or environment."""
    return any(spec.rpartition("*")[2] != "popen" for spec in config.getoption("tx"))


class Worker:
    def __init__(self, workerinput: Mapping[str, Any]) -> None:
        address, index, rest = workerinput[BRIEFING]
        self._channel = worker_end_at(address, workerinput["workerid"])
        self.briefing = Briefing(zlib.decompress(index) if isinstance(index, bytes) else index, *json.loads(rest))

    def agree_on_forecast(self, make: MakeForecast) -> Forecast | None:
        row = json.loads(self._once(_FORECAST, make))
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

    def end_ledger(self, process: str) -> None:
        self._send("ledger")

    def discard(self, nodeid: str, reason: str) -> None:
        self._send("discard", nodeid, reason)

    def cached_after_all(self, nodeid: str) -> None:
        self._send("cached", nodeid)

    def enter_survey(self, process: str, new_facts: Mapping[int, Fact], draft: Draft) -> None:
        self._send("survey", list(new_facts.items()), messages.portable_draft(draft))

    def finish(self, findings: Findings, store: Store, warnings: Sequence[str]) -> None:
        if self.briefing.is_far:
            findings = findings._replace(hints={}, made_at_start=[])
            if pack := store.read(lambda index: index.packs.export(index.packs.latest_commands())):
                self._send("commands", pack)
        self._send("finish", *findings, warnings)

    def _once(self, name: str, make: Callable[[], object]) -> bytes:
        return self._channel.once(name, lambda: messages.encode(make()))

    def _send(self, *message: object) -> None:
        self._channel.send(messages.encode(message))


class Workers:
    """The controller's end."""

    def __init__(self, controller: Controller, notices: Notices, folder: Path, briefing: Briefing) -> None:
        self._controller, self._notices = controller, notices
        self._channels: ControllerEnd = ControllerChannel() if briefing.is_far else ControllerFiles(folder)
        index, *rest = briefing
        self._briefing = (zlib.compress(index, 1) if isinstance(index, bytes) else index, json.dumps(rest))
        self._started = self._finished = 0

    @pytest.hookimpl(optionalhook=True)
    def pytest_configure_node(self, node: Any) -> None:
        node.workerinput[BRIEFING] = (self._channels.add(node), *self._briefing)
        self._started += 1

    @pytest.hookimpl(optionalhook=True)
    def pytest_xdist_node_collection_finished(self) -> None:
        if self._controller.verdicts is not None:
            return
        if plan := self._channels.made(_PLAN):
            self._controller.adopt(_read_plan(plan))
        elif isinstance(self._channels, ControllerChannel):
            self._notices.warn("a worker runs without the cache; it needs the plugin, and --incremental as an argument")

    def pytest_runtest_logstart(self) -> None:
        self.receive()

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self) -> None:
        self.receive()

    @property
    def have_all_finished(self) -> bool:
        return self._finished == self._started

    def receive(self) -> None:
        for worker, message in self._channels.arrivals():
            with self._notices.guard("a worker's result was not saved"):
                self._handle(worker, json.loads(message))

    def _handle(self, process: str, message: Any) -> None:
        controller = self._controller
        match message:
            case ["results", facts, rows]:
                controller.enter(process, _ledger(facts), list(map(messages.result, rows)))
            case ["ledger"]:
                controller.end_ledger(process)
            case ["discard", nodeid, reason]:
                controller.discard(nodeid, reason)
            case ["cached", nodeid]:
                controller.cached_after_all(nodeid)
            case ["survey", facts, draft]:
                controller.enter_survey(process, _ledger(facts), messages.draft(draft))
            case ["commands", pack]:
                controller.take_in(pack)
            case ["finish", hints, analyses, contents, made, overhead, warnings]:
                analyses = {name: (version, bytes.fromhex(text)) for name, (version, text) in analyses.items()}
                controller.take(Findings(hints, analyses, contents, made, Overhead(*overhead)))
                self._finished += 1
                for warning in warnings:
                    self._notices.warn(warning)


def _ledger(entries: list[Any]) -> dict[int, Fact]:
    return {place: Fact.from_json(row) for place, row in entries}


def _read_plan(text: bytes) -> list[Verdict]:
    plan = json.loads(text)
    if isinstance(plan, str):
        raise pytest.UsageError(plan)
    return list(map(messages.verdict, plan))
