"""What the processes of an xdist run tell each other, as JSON."""

import dataclasses
import json
from typing import Any

from ...decide.bookkeeper import Result
from ...decide.planner import Verdict
from ...inputs.imported import Imported
from ...inputs.model import Fact, Trace
from ...shortcuts.forecast import Forecast
from ...shortcuts.surveys import Draft, NewSheet
from ...store.rows import Covered, Pass, Trouble


def encode(value: object) -> bytes:
    return json.dumps(value, default=_plain).encode("ascii")


def _plain(value: Any) -> object:
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, frozenset):
        return list(value)
    return [getattr(value, field.name) for field in dataclasses.fields(value)]


def portable_trace(trace: Trace | None) -> object:
    """JSON has a limit on the digits of a number."""
    return trace and (hex(trace.shared), trace.own)


def portable_result(result: Result) -> object:
    return (*_plain(result)[:4], portable_trace(result.trace), result.trouble, result.covered)  # type: ignore[index]


def portable_draft(draft: Draft) -> object:
    sheets = {name: (*map(portable_trace, sheet[:2]), *sheet[2:]) for name, sheet in draft.sheets.items()}
    return (draft.stamp, portable_trace(draft.frame), draft.steps, sheets, *draft[4:])


def result(row: list[Any]) -> Result:
    nodeid, identity, outcome, seconds, trace, trouble, covered = row
    return Result(
        nodeid,
        bytes.fromhex(identity),
        outcome,
        seconds,
        _trace(trace),
        trouble,
        covered and Covered.from_json(covered),
    )


def verdict(row: list[Any]) -> Verdict:
    nodeid, reasons, cached, matches, trouble, last_trace, states, is_latest, is_spared, waiting, *rest = row
    known = (list(map(_pass, matches)), trouble and Trouble(*trouble), last_trace, states, is_latest)
    return Verdict(nodeid, tuple(reasons), cached, *known, is_spared, waiting and _pass(waiting), *rest)


def forecast(row: list[Any]) -> Forecast:
    plain = Forecast(*row)
    spared = {name: list(map(verdict, rows)) for name, rows in row[2].items()}
    unimported, intact = frozenset(plain.unimported), frozenset(plain.intact)
    return plain._replace(spared=spared, unimported=unimported, intact=intact, facts=list(map(Fact.from_json, row[-1])))


def draft(row: list[Any]) -> Draft:
    stamp, frame, steps, rows, imported, state, covers, facts = row
    sheets = {name: _sheet(*each) for name, each in rows.items()}
    facts = facts and list(map(Fact.from_json, facts))
    return Draft(stamp, _trace(frame), steps, sheets, Imported(*imported), state, covers, facts)


def _sheet(actions: Any, origin: Any, rows: list[list[str]], is_apart: bool) -> NewSheet:
    items = [(nodeid, bytes.fromhex(identity)) for nodeid, identity in rows]
    return NewSheet(actions and _trace(actions), origin and _trace(origin), items, is_apart)


def _pass(row: list[Any]) -> Pass:
    return Pass(row[0], bytes.fromhex(row[1]), *row[2:])


def _trace(row: list[Any]) -> Trace:
    return Trace(int(row[0], 16), frozenset(map(Fact.from_json, row[1])))
