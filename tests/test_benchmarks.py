"""The benchmarks measure a project in which a test always fails. No time is checked."""

import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parent.parent / "benchmarks"
TESTS = """
import os, pytest
from shop import rate
def test_rate():
    assert rate() == int(os.environ["RATE"])
def test_broken():
    assert abs(0)
def test_skipped():
    pytest.skip()
@pytest.mark.always_run
def test_always():
    assert abs(1)
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


@pytest.fixture
def measure(project):
    project.write("shop/__init__.py", "def rate():\n    return 1\n")
    project.write("tests/test_it.py", TESTS)

    def run(script, *arguments):
        variables = ["RATE=1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1", "PYTEST_PLUGINS=pytest_stillgreen.plugin"]
        command = [sys.executable, BENCHMARKS / script, project.root, "--python", sys.executable, *arguments]
        command += [f"--env={each}" for each in variables]
        done = subprocess.run(command, capture_output=True, text=True, timeout=180)
        assert not done.stderr
        return done.returncode, done.stdout

    return run


def test_speed_reports_outcomes_reruns_and_memory(measure):
    code, output = measure("speed.py", "--rounds=1", "--edit=shop/__init__.py:rate")
    assert code == 0
    assert "outcomes equal plain pytest's: 2 passed, 1 skipped, 1 failed" in output
    assert "ran 1, 1, 1 of 4 tests" in output
    assert "peak memory" in output
    assert "exit 1, 2 tests ran" in output


def test_quick_mode_notices_a_lost_failure(measure):
    code, output = measure("speed.py", "--quick", "--flag=-knot broken")
    assert code == 1
    assert "test_broken not run, plain failed" in output
    assert "peak memory" not in output


def test_failure_that_is_always_there_does_not_hide_a_miss(measure):
    code, output = measure("faults.py", "--source=shop", "--count=1", "--flag=--incremental", "--flag=-knot rate")
    assert code == 0
    assert "--incremental: 1 breaking faults, 0 with a miss, 0 green" in output
    assert "-knot rate: 1 breaking faults, 1 with a miss, 1 green" in output
