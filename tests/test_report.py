import itertools
import json

import pytest

TESTS = """
import os, pytest, lib
def test_passes():
    assert lib.one() == 1 and not os.getenv("MODE_OF_ANOTHER_KIND")
def test_skips():
    pytest.skip("not here")
def test_fails():
    assert 1 == 2
"""


@pytest.fixture
def report(project):
    project.write("lib.py", "def one():\n    return 1\n")
    project.write("test_it.py", TESTS)

    def run(*arguments):
        project.pytest("--cache-report=../out/report.json", *arguments)
        return json.loads((project.home / "out/report.json").read_text())

    return run


@pytest.mark.parametrize("arguments", [(), ("-p", "xdist", "-n", "2")], ids=["alone", "xdist"])
def test_every_decision_is_reported(report, arguments):
    first, second = report(*arguments), report(*arguments)
    assert second["version"] == 1
    assert second["violations"] == []
    assert second["summary"] | {"seconds_saved": 0, "seconds_net": 0} == {
        "selected": 3,
        "ran": 1,
        "cached": 2,
        "hits": 2,
        "seconds_saved": 0,
        "seconds_net": 0,
    }
    assert [(each["nodeid"], each["cached"], each["outcome"], each["reasons"]) for each in second["items"]] == [
        ("test_it.py::test_passes", True, "passed", ["passed with the same inputs"]),
        ("test_it.py::test_skips", True, "skipped", ["skipped with the same inputs"]),
        ("test_it.py::test_fails", False, "failed", ["failed last time"]),
    ]
    assert [each["key"] for each in first["items"]] == [each["key"] for each in second["items"]]
    assert [len(each["key"] or "") for each in second["items"]] == [64, 64, 0]


def test_each_change_moves_its_own_part_of_the_key(project, report):
    report()  # Making the store loads more of the standard library than opening it does.
    states = [report("--cache-validate")]
    project.replace("lib.py", "return 1", "return abs(-1)")
    states.append(report())
    project.env["MODE_OF_ANOTHER_KIND"] = ""
    states.append(report())
    states.append(report("-W", "ignore"))
    project.write("../tools/site-packages/probe.py", (project.home / "tools/site-packages/probe.py").read_text() + "#")
    states.append(report("-W", "ignore"))
    parts = [state["items"][0]["parts"] for state in states]
    moved = [[name for name in old if old[name] != new[name]] for old, new in itertools.pairwise(parts)]
    assert moved == [["source"], ["env"], ["config"], ["toolchain"]]


def test_unwritable_report_is_a_warning(project, report):
    project.write("file", "")
    outcome = project.run("--cache-report=file/report.json", "-k", "passes")
    assert outcome.exit == 0
    assert "the report cannot be written" in outcome.output
