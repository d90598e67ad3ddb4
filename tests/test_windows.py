"""Windows, under Wine. `.ci/windows` runs these, and the scenarios of `windows.txt`."""

import shutil
from pathlib import Path

import pytest
from support import wine
from support.project import Project

pytestmark = pytest.mark.skipif(not wine.PYTHON, reason="needs a Python for Windows")
EXAMPLES = Path(__file__).parent.parent / "examples"


def test_a_second_checkout_hits_through_a_folder(tmp_path):
    first, second = Project(tmp_path / "first"), Project(tmp_path / "second")
    for each in (first, second):
        each.write("lib.py", "ONE = 1\n")
        each.write(
            "test_it.py", "import lib\ndef test_one():\n    assert lib.ONE\ndef test_two():\n    assert abs(2)\n"
        )
    assert "pushed 2 results" in first.run(f"--cache-remote={wine.path(tmp_path / 'remote')}", "--cache-push").output
    second.write("lib.py", "ONE = 0\n")
    outcome = second.run(f"--cache-remote=file:///Z:{tmp_path}/remote")
    assert outcome.ran == outcome.failed == {"test_it.py::test_one"}


def test_the_transpiler_runs_and_is_cached(project):
    shutil.copytree(EXAMPLES / "transpiler", project.root, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*"))
    first = project.run()
    assert first.exit == 0 and first.ran, first.output
    assert not project.run().ran


def test_a_unc_path_keeps_its_host(project):
    code = "from pytest_stillgreen.remote.backends import _path_in; print(_path_in('file://server/share/a%20b'))"
    assert wine.run(["-c", code], project.root, project.env).stdout == "\\\\server\\share\\a b\n"
