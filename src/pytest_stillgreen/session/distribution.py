"""xdist. The first worker to finish collecting makes the plan for all; only the controller writes the store.

They talk through files in the run's own folder, so results arrive even from a worker that then crashes.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pytest

from ..decide.bookkeeper import Result
from ..decide.planner import Verdict
from ..inputs.disk import Hint
from ..inputs.model import Fact, Kind, Trace
from ..inputs.real import Tail, append_bytes
from ..store.access import Store
from ..store.index import SourceDigests
from ..store.rows import Pass, Trouble
from .controller import Controller
from .notices import Notices
from .selection import MakePlan

BRIEFING = "stillgreen"
_PLAN = "plan.json"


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

    def agree(self, make: MakePlan) -> Sequence[Verdict]:
        from filelock import FileLock

        path = self._folder / _PLAN
        with FileLock(self._folder / "plan.lock"):
            if not path.exists():
                try:
                    plan: object = [_encode_verdict(verdict) for verdict in make()]
                except pytest.UsageError as error:
                    plan = str(error)  # The controller raises it.
                draft = path.with_suffix(".draft")
                draft.write_text(json.dumps(plan), encoding="ascii")
                draft.replace(path)
        try:
            return _read_plan(self._folder)
        except pytest.UsageError:
            return []

    def enter(self, process: str, new_facts: Mapping[int, Fact], results: Sequence[Result]) -> None:
        rows = [
            (
                each.nodeid,
                each.identity.hex(),
                each.outcome,
                each.seconds,
                hex(each.trace.shared),
                list(each.trace.own),
                each.trouble,
            )
            for each in results
        ]
        self._send("results", list(new_facts.items()), rows)

    def withdraw(self, nodeid: str, reason: str) -> None:
        self._send("withdraw", nodeid, reason)

    def finish(self, hints: Mapping[str, Hint], sources: SourceDigests, warnings: Sequence[str]) -> None:
        self._send("finish", hints, sources, warnings)

    def _send(self, *message: object) -> None:
        append_bytes(self._spool, json.dumps(message).encode("ascii") + b"\n")


class Workers:
    """The controller's end."""

    def __init__(
        self, controller: Controller, store: Store, notices: Notices, folder: Path, briefing: Mapping[str, object]
    ) -> None:
        self._controller, self._store, self._folder, self._briefing = controller, store, folder, briefing
        self._notices = notices
        self._spools: list[Tail] = []

    @pytest.hookimpl(optionalhook=True)
    def pytest_configure_node(self, node: Any) -> None:
        node.workerinput[BRIEFING] = {**self._briefing, "folder": str(self._folder)}
        self._spools.append(Tail(str(self._folder / f"{node.workerinput['workerid']}.spool")))

    @pytest.hookimpl(optionalhook=True)
    def pytest_xdist_node_collection_finished(self) -> None:
        if self._controller.verdicts is None and (self._folder / _PLAN).exists():
            self._controller.adopt(_read_plan(self._folder))

    def pytest_runtest_logstart(self) -> None:
        self.receive()

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self) -> None:
        self.receive()

    def receive(self) -> None:
        for spool in self._spools:
            for line in spool.new_lines():
                with self._notices.guard("a worker's result was not saved"):
                    self._handle(spool.path, json.loads(line))

    def _handle(self, process: str, message: Any) -> None:
        bookkeeper = self._controller.bookkeeper
        match message:
            case ["results", facts, rows]:
                bookkeeper.enter(process, {place: _fact(fact) for place, fact in facts}, list(map(_result, rows)))
            case ["withdraw", nodeid, reason]:
                bookkeeper.withdraw(nodeid, reason)
            case ["finish", hints, sources, warnings]:
                self._store.write(lambda index: index.add_hints(hints, sources))
                for warning in warnings:
                    self._notices.warn(warning)


def _fact(row: list[str]) -> Fact:
    return Fact(Kind(row[0]), *row[1:])


def _result(row: list[Any]) -> Result:
    nodeid, identity, outcome, seconds, shared, own, trouble = row
    trace = Trace(int(shared, 16), frozenset(map(_fact, own)))
    return Result(nodeid, bytes.fromhex(identity), outcome, seconds, trace, trouble)


def _encode_verdict(verdict: Verdict) -> dict[str, object]:
    fields = {field.name: getattr(verdict, field.name) for field in dataclasses.fields(verdict)}
    return {**fields, "matches": [(each.trace, each.identity.hex(), *each[2:]) for each in verdict.matches]}


def _read_plan(folder: Path) -> list[Verdict]:
    plan = json.loads((folder / _PLAN).read_text(encoding="ascii"))
    if isinstance(plan, str):
        raise pytest.UsageError(plan)
    for row in plan:
        row["reasons"] = tuple(row["reasons"])
        row["matches"] = [Pass(trace, bytes.fromhex(identity), *rest) for trace, identity, *rest in row["matches"]]
        row["trouble"] = row["trouble"] and Trouble(*row["trouble"])
    return [Verdict(**row) for row in plan]
