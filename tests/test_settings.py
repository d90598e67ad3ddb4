"""A comment after the value of a setting is no part of it."""

import json

import pytest

SHOW = """
import json, pathlib
def pytest_configure(config):
    names = ("ignore_paths", "env", "files", "junit", "max_size", "remote")
    values = {name: config.getini(f"incremental_{name}") for name in names}
    pathlib.Path("../values.json").write_text(json.dumps(values))
"""
VALUES = {
    "ignore_paths": "build  # it's made from src\n    dist ; Ann's too\n    # a whole line\n    logs\t#\"tab",
    "env": "# none yet",
    "files": "a#b c;d 'e #f' \"g ;h\" i\\ #j  # 'quoted'",
    "junit": "true ; for the dashboard",
    "max_size": "1GB  # it's a small disk",
    "remote": "../o'neil#1  # Ann's folder",
}
INI = "".join(f"incremental_{name} = {value}\n" for name, value in VALUES.items())
TOML = "".join(f"incremental_{name} = {json.dumps(value)}\n" for name, value in VALUES.items())
FILES = {
    "pytest.ini": f"[pytest]\n{INI}",
    "tox.ini": f"[pytest]\n{INI}".replace("\n", "\r\n"),
    "setup.cfg": f"[tool:pytest]\n{INI}",
    "pyproject.toml": f"[tool.pytest.ini_options]\n{TOML}",
}


def values(project, *arguments):
    project.write("conftest.py", SHOW)
    outcome = project.run(*arguments)
    assert outcome.exit == 5, outcome.output
    return json.loads((project.home / "values.json").read_text())


@pytest.mark.parametrize("name", FILES)
def test_comments_are_dropped(project, name):
    (project.root / "pytest.ini").unlink()
    project.write(name, FILES[name])
    assert values(project) == {
        "ignore_paths": ["build", "dist", "logs"],
        "env": [],
        "files": ["a#b", "c;d", "e #f", "g ;h", "i #j"],
        "junit": True,
        "max_size": "1GB",
        "remote": "../o'neil#1",
    }


def test_lists_and_overrides_have_no_comments(project):
    (project.root / "pytest.ini").unlink()
    project.write("pyproject.toml", '[tool.pytest.ini_options]\nincremental_files = ["#a", "b #c"]\n')
    found = values(project, "-o", "incremental_ignore_paths=#*#")
    assert (found["files"], found["ignore_paths"]) == (["#a", "b #c"], ["#*#"])


def test_comment_hides_no_edit_and_is_no_input(project):
    project.write("pytest.ini", "[pytest]\npythonpath = src\nincremental_ignore_paths = build  # generated from src\n")
    project.write("src/lib.py", "def rate():\n    return 1\n")
    project.write("test_it.py", "import lib\ndef test_rate():\n    assert lib.rate() == 1\n")
    assert project.run().ran
    project.replace("pytest.ini", "generated", "it's made")
    outcome = project.run()
    assert (outcome.exit, outcome.ran) == (0, set())
    project.replace("src/lib.py", "1", "2")
    assert project.run().failed
