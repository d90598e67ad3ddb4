"""Runs under real tox. Its environment borrows this one's packages, so nothing is installed."""

import json
import shlex
import site
import sys
from pathlib import Path

import pytest

pytest.importorskip("tox")

TOX_INI = """
[testenv]
skip_install = true
pass_env = PYTEST_*, PROBE_RESULT, PYTHONPATH
allowlist_externals = sh
commands = {posargs:python -m pytest --incremental}
"""
TESTS = """
import os, subprocess, sys
import lib
def test_rate():
    assert lib.rate() == 1
def test_program():
    subprocess.run([sys.executable, "-c", "pass"], check=True)
def test_environment():
    assert dict(os.environ)["PYTHONHASHSEED"]
"""


@pytest.fixture
def tox(project):
    """Returns the names of the tests that ran."""

    def run(arguments="", variables=""):
        result = Path(project.env["PROBE_RESULT"])
        result.unlink(missing_ok=True)
        done = project.shell(f"{variables} {shlex.quote(sys.executable)} -m tox run -e py {arguments}")
        assert done.returncode == 0, done.stdout + done.stderr
        if not result.exists():
            return None
        return {each.partition("::")[2] for each in json.loads(result.read_text())["ran"]}

    project.env["VIRTUALENV_NO_SEED"] = "1"
    project.write("tox.ini", TOX_INI)
    project.write("lib.py", "def rate():\n    return 1\n")
    project.write("test_it.py", TESTS)
    run("--notest")
    (packages,) = project.root.glob(".tox/py/lib/*/site-packages")
    (packages / "outer.pth").write_text(f"import site; site.addsitedir({site.getsitepackages()[0]!r})\n")
    assert len(run()) == 3
    return run


def test_second_run_is_idle_and_an_edit_reruns_what_it_reaches(project, tox):
    assert tox() == set()
    project.replace("lib.py", "1", "abs(-1)")
    assert tox() == {"test_rate"}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows how tox was started")
def test_seed_that_the_user_fixed_is_an_input(project, tox):
    assert len(tox("--hashseed 20240101")) == 3
    assert tox("--hashseed=20240101") == set()
    assert len(tox(variables="PYTHONHASHSEED=20240202")) == 3
    project.write("other.ini", f"{TOX_INI}set_env = PYTHONHASHSEED=20240303\n")
    assert len(tox("-c other.ini")) == 3
    project.write("run.sh", "PYTHONHASHSEED=20240404 python -m pytest --incremental\nexit $?\n")
    assert "test_rate" in tox("-- sh run.sh")
