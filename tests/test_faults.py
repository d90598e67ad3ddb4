"""A fault in the plugin's own code costs a warning and time, never the verdict."""

import pytest

BREAK = """
import importlib
def broken(*args, **kwargs):
    raise ZeroDivisionError("planted")
setattr(getattr(importlib.import_module("pytest_stillgreen.{}"), "{}"), "{}", broken)
"""


@pytest.mark.parametrize(
    "place",
    [
        "record.sites:Sites:of",
        "record.recorder:Recorder:event",
        "record.recorder:Recorder:end_collection",
        "record.recorder:Recorder:reach",
        "decide.planner:Planner:judge",
        "decide.bookkeeper:Bookkeeper:enter",
        "decide.bookkeeper:Bookkeeper:fails",
        "decide.bookkeeper:Bookkeeper:begin",
        "store.index:Index:add_hints",
        "record.imports.steps:Steps:state",
        "record.imports.steps:Steps:seen",
        "shortcuts.surveys:Surveys:enter",
        "session.output.summary:Summary:_totals",
    ],
)
def test_verdict_survives(project, place):
    project.write("conftest.py", BREAK.format(*place.split(":")))
    project.write("data.txt", "one")
    project.write(
        "test_it.py", "def test_good():\n    assert open('data.txt').read() == 'one'\ndef test_bad():\n    assert 0"
    )
    outcome = project.run()
    assert (outcome.exit, outcome.failed, len(outcome.ran)) == (1, {"test_it.py::test_bad"}, 2)
    assert "ZeroDivisionError: planted" in outcome.output
    assert "INTERNALERROR" not in outcome.output and "Traceback" not in outcome.output
    project.write("data.txt", "two")
    assert len(project.run().failed) == 2
