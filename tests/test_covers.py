"""Once a file has been left out, its items are checked as one."""

import contextlib
import sqlite3

import pytest

FILES = {
    "lib.py": "def one():\n    return 1\ndef other():\n    return 1\n",
    "data.txt": "1",
    "test_a.py": "import lib\nLIMIT = [1]\n"
    "def test_call():\n    assert lib.one() == 1\n"
    "def test_data():\n    assert open('data.txt').read() == '1'\n"
    "def test_limit():\n    assert LIMIT == [1]\n",
    "test_b.py": "import lib\ndef test_other():\n    assert lib.other()\n",
}


def edit_elsewhere(project):
    project.replace("lib.py", "def other():\n", "def other():\n    pass\n")
    return project.run()


@pytest.fixture
def covered(project):
    for name, text in FILES.items():
        project.write(name, text)
    assert project.run().exit == 0
    assert "test_a.py" not in edit_elsewhere(project).listed
    return project


def test_their_traces_are_not_read(covered):
    with contextlib.closing(sqlite3.connect(covered.store / "index.db")) as index, index:
        of_the_file = "SELECT trace FROM passes WHERE CAST(item AS TEXT) LIKE 'test_a.py::%'"
        assert index.execute(f"UPDATE traces SET seal = seal + 1 WHERE id IN ({of_the_file})").rowcount == 3
    outcome = edit_elsewhere(covered)
    assert outcome.ran == {"test_b.py::test_other"}
    assert "warning" not in outcome.output


@pytest.mark.parametrize(
    ("file", "old", "new", "failing"),
    [
        ("lib.py", "return 1", "return 2", "test_call"),
        ("data.txt", "1", "2", "test_data"),
        ("test_a.py", "one() == 1", "one() == 2", "test_call"),
        ("test_a.py", "[1]", "[2]", "test_limit"),
        ("test_b.py", "import lib\n", "import lib, test_a\ntest_a.LIMIT.append(2)\n", "test_limit"),
    ],
)
def test_a_change_shows_until_it_is_undone(covered, file, old, new, failing):
    covered.replace(file, old, new)
    assert covered.run().failed == {f"test_a.py::{failing}"}
    assert edit_elsewhere(covered).failed == {f"test_a.py::{failing}"}
    covered.replace(file, new, old)
    assert edit_elsewhere(covered).ran == {"test_b.py::test_other"}
