"""The net saving of a run."""

import json

import pytest

from pytest_stillgreen.decide.savings import Overhead, savings


def test_first_run_only_costs():
    assert savings(0, 10, Overhead(total=7, in_tests=6), 0) == (-7, 0.6)


def test_cached_tests_save_their_plain_time():
    assert savings(10, 0, Overhead(total=1), 0.6) == pytest.approx((3, 0.6))


def test_run_of_few_tests_can_be_a_loss():
    assert savings(1, 9, Overhead(total=6, in_tests=5.4), 0.6).net == pytest.approx(-5.6)


def test_summary_report_and_stats_agree(project):
    project.write("test_it.py", "def test_quick():\n    assert True\n")
    output = project.run("--cache-report=report.json").output
    summary = json.loads((project.root / "report.json").read_text())["summary"]
    assert summary["seconds_saved"] == 0 and summary["seconds_net"] < 0
    assert "more than it saved" in output
    assert json.loads(project.command("stats", "--json").stdout)["seconds_net"] == summary["seconds_net"]
    assert "more than it saved" in project.command("stats").stdout
