"""The store works on old versions of SQLite, and an error is not taken for damage. `.ci/old-sqlite` runs these too."""

import re
import sqlite3
import warnings
from pathlib import Path

import pytest

from pytest_stillgreen.store import access, folder
from pytest_stillgreen.store.access import Store
from pytest_stillgreen.store.rows import Pass

STATE = Pass(1, b"", "passed", 0, 0, 0)
# What came after SQLite 3.31, and the placeholders for which Python 3.12.0 to 3.12.3 warn.
TOO_NEW = re.compile(
    r"ON CONFLICT DO|RETURNING|DROP COLUMN|\) STRICT|MATERIALIZED|(RIGHT|FULL)( OUTER)? JOIN|DISTINCT FROM"
    r"|sqlite_schema|\b(iif|unixepoch)\(|\.(de)?serialize\(|= \?\d"
)


@pytest.fixture
def filled(tmp_path):
    store = Store(tmp_path, pytest.fail, readonly=False)
    store.write(lambda index: index.add_pass("it", STATE, may_be_full=True))
    yield store
    store.close()


def test_no_statement_needs_a_newer_sqlite():
    sources = Path(access.__file__).parent.glob("*.py")
    assert [(path.name, found[0]) for path in sources if (found := TOO_NEW.search(path.read_text()))] == []


def test_failing_test_leaves_the_other_results(project):
    project.write("test_it.py", "def test_good():\n    assert abs(-1)\ndef test_bad():\n    assert abs(0)\n")
    project.run()
    outcome = project.run()
    assert outcome.ran == {"test_it.py::test_bad"}
    assert "warning" not in outcome.output


def test_failures_add_up_and_only_a_later_withdrawal_is_news(filled):
    news = []
    for found_at in (2, 1, 3):
        filled.write(lambda index: index.history.add_failure("it"))
        filled.write(lambda index, at=found_at: news.append(index.withdrawals.note("it", "key", at)))
    assert filled.read(lambda index: index.history.failures()) == {"it": 3}
    assert news == [True, False, True]


def test_use_of_a_stage_is_noted_without_a_warning(filled):
    filled.write(lambda index: index._execute("INSERT INTO actions VALUES (?, 1, x'', 0, 0)", (b"it",)))
    with warnings.catch_warnings(action="error"):
        filled.write(lambda index: index.mark_used([("it", 1)], 7))
    assert filled.read(lambda index: index.packs.latest_commands())[0].used_at == 7


def test_image_holds_what_is_still_in_the_log(filled, tmp_path):
    folder.unfold(filled.read(lambda index: index.image()), tmp_path / "copy")
    copy = Store(tmp_path / "copy", pytest.fail, readonly=False)
    assert copy.read(lambda index: index.passes(["it"])) == {"it": [STATE]}
    copy.close()


@pytest.mark.parametrize("use", [Store.read, Store.write])
@pytest.mark.parametrize(
    "mistake",
    [
        lambda index: index._execute("SELECT FROM"),
        lambda index: index._execute("SELECT unheard_of()"),
        lambda index: index._execute("SELECT * FROM unheard_of"),
        lambda index: b"\xff".decode(),
    ],
    ids=["syntax", "function", "table", "text"],
)
def test_error_in_a_whole_store_sets_nothing_aside(filled, use, mistake):
    said = []
    store = Store(filled.path, said.append, readonly=False)
    use(store, mistake)
    assert len(said) == 1 and "goes on without it" in said[0]
    assert not list(filled.path.glob("damaged-*"))
    assert filled.read(lambda index: index.passes(["it"]))


@pytest.mark.parametrize(
    "arguments", [[], ["--cache-readonly"], ["--cache-remote=..", "--cache-push"], ["-p", "xdist", "-n1"]], ids=" ".join
)
def test_too_old_a_sqlite_costs_one_warning(project, arguments):
    project.write("old.py", "import sqlite3\nsqlite3.sqlite_version_info = (3, 30, 1)\n")
    project.env["PYTEST_PLUGINS"] += ",old"
    project.write("test_it.py", "def test_it():\n    assert abs(-1)\n")
    outcome = project.run(*arguments)
    assert (outcome.exit, len(outcome.ran), outcome.output.count("warning")) == (0, 1, 1)
    assert f"needs SQLite 3.31 or later, and Python has {sqlite3.sqlite_version}" in outcome.output
    assert not project.store.exists()
