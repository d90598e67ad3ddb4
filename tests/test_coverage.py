"""An incremental run reports the coverage of a full one."""

import json
import sys

import pytest

LIB = """\
import functools

_table = None

def sign(n):
    if n < 0:
        return -1
    return 1

def table():
    global _table
    if _table is None:
        _table = {"a": 1}
    return _table

@functools.cache
def slow():
    return sum(range(3))

def opened():
    return "open"

def closed():
    return "closed"

def never():
    return 0
"""
TESTS = """\
import pytest
from app import lib

@pytest.fixture(scope="module")
def door():
    yield lib.opened()
    lib.closed()

def test_negative():
    assert lib.sign(-5) == -1
def test_positive():
    assert lib.sign(5) == 1
def test_first_user(door):
    from app import late
    assert lib.table() and lib.slow() and late.VALUE
def test_second_user(door):
    assert lib.table() and door
def test_third_user():
    from app import late
    assert lib.slow() and late.VALUE
def test_fourth_user():
    assert lib.table()
def test_alone():
    assert abs(-1)
"""
CORES = ["ctrace", "pytrace", *(["sysmon"] if sys.version_info >= (3, 12) else [])]


@pytest.fixture
def app(project):
    project.use_plugin("pytest_cov")
    project.write("app/__init__.py", "")
    project.write("app/lib.py", LIB)
    project.write("app/late.py", "VALUE = 1\nif VALUE:\n    OTHER = 2\n")
    project.write("test_it.py", TESTS)
    return project


def files_of(project):
    files = json.loads((project.home / "coverage.json").read_text())["files"]
    return {name: (each["executed_lines"], each.get("executed_branches")) for name, each in files.items()}


def same_as_a_full_run(project, *arguments):
    arguments = ("--cov=app", "--cov-report=json:../coverage.json", *arguments)
    incremental, covered = project.run("--cache-explain", *arguments), files_of(project)
    assert "stillgreen: warning" not in incremental.output
    assert (incremental.exit, covered) == (project.pytest(*arguments).exit, files_of(project)), incremental.output
    return {nodeid.rpartition("::test_")[2] for nodeid in incremental.ran}


@pytest.mark.parametrize("core", CORES)
def test_over_a_series_of_edits(app, core):
    app.env["COVERAGE_CORE"] = core
    branch = [] if core == "sysmon" and sys.version_info < (3, 14) else ["--cov-branch"]
    app.run("--cov=app", *branch)
    assert same_as_a_full_run(app, *branch) == set()
    app.replace("app/lib.py", "import functools\n", "# Everything moves down.\n\nimport functools\n")
    assert same_as_a_full_run(app, *branch) == set()
    app.replace("app/lib.py", "    if n < 0:\n", "    # The same code, on other lines.\n    if n < 0:\n")
    assert {"negative", "positive"} <= (ran := same_as_a_full_run(app, *branch)) and "alone" not in ran
    app.replace("test_it.py", "def test_negative", "def gone_negative")
    assert "positive" not in same_as_a_full_run(app, *branch)
    app.replace("test_it.py", "def test_first_user", "def gone_first_user")
    assert "alone" not in same_as_a_full_run(app, *branch)


@pytest.mark.parametrize("selection", ["third", "fourth", "second or fourth"])
def test_work_that_a_deselected_test_had_done(app, selection):
    app.run("--cov=app", "--cov-branch")
    same_as_a_full_run(app, "--cov-branch", "-k", selection)


def test_result_without_coverage_and_other_settings_run_again(app):
    everything = len(app.run().ran)
    assert len(same_as_a_full_run(app)) == everything
    assert len(same_as_a_full_run(app, "--cov-branch")) == everything
    app.write(".coveragerc", "[run]\nrelative_files = true\n")
    assert len(same_as_a_full_run(app, "--cov-branch")) == everything
    assert not same_as_a_full_run(app, "--cov-branch")
    assert not app.run().ran


def test_threshold_gives_the_verdict_of_a_full_run(app):
    app.run("--cov=app")
    assert not same_as_a_full_run(app, "--cov-fail-under=90")
    assert app.run("--cov=app", "--cov-fail-under=90").exit == 0
    app.replace("app/lib.py", "def never():\n", "def never():\n" + "    print()\n" * 5)
    outcome = app.run("--cov=app", "--cov-fail-under=90")
    assert (outcome.exit, outcome.ran) == (1, set())


def test_with_xdist(app):
    app.use_plugin("xdist")
    app.run("--cov=app", "-n2")
    assert not same_as_a_full_run(app, "-n2")
    app.replace("app/lib.py", "return -1", "return 0 - 1")
    assert "alone" not in same_as_a_full_run(app, "-n2")


def test_with_contexts(app):
    app.run("--cov=app", "--cov-context=test")
    assert not same_as_a_full_run(app, "--cov-context=test")


def test_with_coverage_run(app):
    def covered(flag):
        done = app.shell(f"coverage run --branch --source=app -m pytest {flag} && coverage json -o ../coverage.json")
        return files_of(app), done.stdout

    covered("--incremental")
    incremental, output = covered("--incremental")
    assert b"0 ran" in output
    assert incremental == covered("")[0]


def test_children_that_are_measured_run_every_time(app):
    app.write(".coveragerc", "[run]\npatch = subprocess\n")
    child = "subprocess.run([sys.executable, '-c', 'from app import lib; lib.never()'], check=True)"
    app.write("test_child.py", f"import subprocess, sys\ndef test_child():\n    {child}\n")
    app.run("--cov=app")
    assert "child" in same_as_a_full_run(app)
