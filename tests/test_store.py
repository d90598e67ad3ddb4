"""Whatever happens to the store costs a warning and time, never the verdict."""

import json
import resource
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from pytest_stillgreen.decide.traces import Traces
from pytest_stillgreen.inputs.model import Fact, Kind
from pytest_stillgreen.store import mounts, schema
from pytest_stillgreen.store.access import Store
from pytest_stillgreen.store.rows import STATES_PER_ITEM, Pass, StoredTrace

STORES = Path(__file__).parent.parent / "testdata" / "stores"


@pytest.fixture
def warm(project):
    project.write("lib.py", "ONE = 1\n")
    project.write("test_it.py", "import lib\ndef test_one():\n    assert lib.ONE == 1\n")
    assert project.run().ran == {"test_it.py::test_one"}
    return project


def sql(project, statement):
    with closing(sqlite3.connect(project.store / "index.db")) as connection, connection:
        return connection.execute(statement).fetchall()


def contents(project):
    return {path.name: path.read_bytes() for path in project.store.iterdir()}


def test_folder_is_whole_after_a_run(warm):
    assert sorted(contents(warm).keys() - {"lock"}) == [".gitignore", "CACHEDIR.TAG", "index.db"]
    assert sql(warm, "PRAGMA journal_mode") == [("wal",)]
    assert sql(warm, "PRAGMA user_version") == [(schema.VERSION,)]


def leftover_wal(project):
    """Runs with a reader at hand, so that the WAL stays. Returns the index from before, and the WAL."""
    before = (project.store / "index.db").read_bytes()
    with closing(sqlite3.connect(project.store / "index.db")) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM passes").fetchall()
        assert project.run().ran
        return before, (project.store / "index.db-wal").read_bytes()


@pytest.mark.parametrize("copied", ["both", "without-the-wal", "an-older-wal", "another-stores-wal"])
def test_a_copy_gives_no_stale_pass(warm, copied):
    warm.write("lib.py", "ONE = abs(-1)\n")
    index, wal = leftover_wal(warm)
    if copied in ("an-older-wal", "another-stores-wal"):
        shutil.rmtree(warm.store) if copied == "another-stores-wal" else None
        warm.write("lib.py", "ONE = 2 - 1\n")
        warm.run()
        index = (warm.store / "index.db").read_bytes()
    (warm.store / "index.db").write_bytes(index)
    (warm.store / "index.db-wal").write_bytes(b"" if copied == "without-the-wal" else wal)
    warm.write("lib.py", "ONE = abs(-1)\n")
    outcome = warm.run()
    assert bool(outcome.ran) == (copied != "both") and outcome.exit == 0
    assert ("index.db-wal does not belong to it" in outcome.output) == copied.startswith("an")


def test_a_store_on_a_network_drive_has_no_wal(warm, monkeypatch):
    place = str(warm.root).replace(" ", "\\040")
    table = f"/dev/sda / ext4 rw 0 0\nserver:/home {place} nfs4 rw 0 0\n/dev/sdb {place}/local ext4 rw 0 0\n"
    monkeypatch.setattr(mounts, "read_bytes", lambda _: table.encode())
    modes = []
    for folder in (warm.store, warm.root / "new", warm.root / "local/new"):
        Store(folder, pytest.fail, readonly=False).close()
        with closing(sqlite3.connect(folder / "index.db")) as connection:
            modes += connection.execute("PRAGMA journal_mode").fetchone()
    assert modes == ["delete", "delete", "wal"]
    assert not warm.run().ran
    warm.write("lib.py", "ONE = 2\n")
    assert warm.run().failed


def test_index_can_be_copied_while_another_process_has_it_open(warm):
    with closing(sqlite3.connect(warm.store / "index.db")) as other:
        other.execute("SELECT count(*) FROM passes").fetchall()
        warm.write("lib.py", "ONE = abs(-1)\n")
        assert warm.run().ran
        (warm.home / "copy").mkdir()
        shutil.copy(warm.store / "index.db", warm.home / "copy")
    warm.env["STILLGREEN_DIR"] = str(warm.home / "copy")
    assert not warm.run().ran


def test_readonly_changes_nothing(warm):
    before = contents(warm)
    warm.write("lib.py", "ONE = 2\n")
    assert warm.run("--cache-readonly").failed
    assert warm.run("--cache-readonly", "--cache-clear").failed
    assert contents(warm) == before


def test_readonly_makes_no_store(project):
    project.write("test_it.py", "def test_it():\n    assert abs(-1)\n")
    assert project.run("--cache-readonly").exit == 0
    assert not project.store.exists()


def test_newer_store_is_left_untouched(warm):
    sql(warm, f"PRAGMA user_version = {schema.VERSION + 1}")
    before = contents(warm)
    outcome = warm.run("--cache-clear")
    assert (outcome.exit, len(outcome.ran), outcome.output.count("warning")) == (0, 1, 1)
    assert "newer pytest-stillgreen" in outcome.output
    assert contents(warm) == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda project: (project.store / "index.db").write_bytes(b"garbage" * 99),
        lambda project: (project.store / "index.db").write_bytes((project.store / "index.db").read_bytes()[:9000]),
        lambda project: (index := project.store / "index.db").write_bytes(
            index.read_bytes().replace(b"TABLE passes", b"\xf2ABLE passes")
        ),
        lambda project: sql(project, "DROP TABLE passes"),
        lambda project: (index := project.store / "index.db").write_bytes(
            index.read_bytes().replace(b"validations_due INTEGER", b"validations_dux INTEGER")
        ),
        lambda project: (index := project.store / "index.db").write_bytes(
            index.read_bytes()[:47] + b"\x7f" + index.read_bytes()[48:]
        ),
        lambda project: sql(project, "UPDATE traces SET shared = substr(shared, 2)"),
        lambda project: sql(project, "UPDATE facts SET kind = 'unheard-of' || id"),
        lambda project: sql(project, "UPDATE passes SET seconds = 'soon'"),
        lambda project: sql(project, "UPDATE passes SET trace = trace - 1"),
        lambda project: sql(project, "UPDATE traces SET ledger = ledger + 1"),
        lambda project: sql(project, "UPDATE facts SET name = x'61' WHERE detail = CAST('ONE' AS BLOB)"),
        lambda project: sql(project, "UPDATE sheets SET actions = coalesce(actions, 0) + 1"),
    ],
    ids=[
        "garbage",
        "truncated",
        "schema",
        "table",
        "column",
        "header",
        "trace",
        "fact",
        "pass",
        "pass-link",
        "trace-link",
        "fact-name",
        "sheet-link",
    ],
)
def test_damaged_store_is_set_aside(warm, damage):
    damage(warm)
    warm.write("lib.py", "ONE = 1  # No receipt holds now, so the index is needed.\n")
    outcome = warm.run()
    assert (outcome.exit, len(outcome.ran), outcome.output.count("warning")) == (0, 1, 1)
    assert "is damaged" in outcome.output
    assert len(list(warm.store.glob("damaged-*.db"))) == 1
    assert not warm.run().ran


@pytest.mark.parametrize("loss", ["DELETE FROM facts WHERE detail = CAST('ONE' AS BLOB)", "DELETE FROM ledger_pages"])
def test_record_with_a_gap_is_a_miss(warm, loss):
    sql(warm, loss)
    warm.write("lib.py", "ONE = 2\n")
    outcome = warm.run("--cache-explain")
    assert outcome.failed
    assert "incomplete" in outcome.output


def test_full_disk_costs_one_warning(warm):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    warm.write(
        "test_more.py", "import pytest\n@pytest.mark.parametrize('n', range(99))\ndef test_n(n):\n    assert n < 99"
    )
    outcome = warm.run("-q", preexec_fn=limit_files)
    assert (outcome.exit, len(outcome.ran), outcome.output.count("warning")) == (0, 99, 1)
    assert "test_it.py::test_one" not in warm.run().ran


def test_unwritable_store_is_still_read(warm, monkeypatch):
    monkeypatch.setattr("os.access", lambda *_: False)  # Permission bits would not stop root.
    before, warnings = contents(warm), []
    store = Store(warm.store, warnings.append, readonly=False)
    store.write(lambda index: index.clear())
    assert store.read(lambda index: index.passes(["test_it.py::test_one"]))
    store.close()
    assert len(warnings) == 1 and "not writable" in warnings[0]
    assert contents(warm) == before


def test_folder_of_the_user_is_not_hidden_from_git(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    Store(tmp_path, pytest.fail, readonly=False).close()
    assert (tmp_path / "index.db").exists() and not (tmp_path / ".gitignore").exists()


@pytest.mark.parametrize("readonly", [False, True])
@pytest.mark.parametrize("kept", sorted(STORES.glob("format-*.db")), ids=lambda path: path.stem)
def test_store_of_a_release_opens_with_its_results(tmp_path, kept, readonly):
    """Each was written by that release, on the examples."""
    shutil.copy(kept, tmp_path / "index.db")
    store, item = Store(tmp_path, pytest.fail, readonly=readonly), "tests/test_cart.py::test_total[DE-119]"

    def inputs(index):
        return Traces(index, lambda *_: "").inputs(index.passes([item])[item][0].trace)

    functions = {fact.detail for fact in store.read(inputs) if fact.kind is Kind.FUNCTION}
    pack = store.read(lambda index: index.packs.export(index.packs.latest()))
    assert {each[0] for each in pack["passes"]} >= {item} and bool(pack["actions"]) == (kept.stem != "format-1")
    store.close()
    assert {"Cart.total", "test_total"} <= functions
    assert not readonly or (tmp_path / "index.db").read_bytes() == kept.read_bytes()


def test_oldest_states_and_what_only_they_use_are_dropped(tmp_path):
    def fill(index):
        for state in range(STATES_PER_ITEM + 2):
            trace = index.add_trace(StoredTrace(index.add_ledger(0), 0, ()))
            index.add_pass("it", Pass(trace, b"", "passed", 0, state, state), may_be_full=True)
        index.upkeep.drop_unused()

    store = Store(tmp_path, pytest.fail, readonly=False)
    store.write(fill)
    kept = store.read(lambda index: index.passes(["it"]))["it"]
    assert [each.checked_at for each in kept] == list(range(STATES_PER_ITEM + 1, 1, -1))
    assert store.read(lambda index: [bool(index.trace(number)) for number in (1, 2, 3)]) == [False, False, True]
    store.close()


def test_names_stay_text(tmp_path):
    fact = Fact(Kind.FILE, "a'; DROP TABLE facts; --\udcff\0", "", "digest")
    store = Store(tmp_path, pytest.fail, readonly=False)
    store.write(lambda index: index.add_page(1, {7: fact}))
    assert store.read(lambda index: index.ledger(1)) == {7: fact}
    store.close()


def test_violation_is_stored_with_its_key(project):
    project.write("pytest.ini", "[pytest]\nincremental_ignore_paths = flag\n")
    project.write(
        "test_it.py", "import os\ndef test_it():\n    assert not os.path.exists('flag') or os.getenv('NEW')\n"
    )
    project.run("--cache-report=../report.json")
    key = json.loads((project.home / "report.json").read_text())["items"][0]["key"]
    project.write("flag", "")
    assert project.run("--cache-sample=100").failed
    ((item, stored_key, new_inputs),) = sql(project, "SELECT item, key, new_inputs FROM violations")
    assert (item, stored_key) == (b"test_it.py::test_it", key)
    assert "env NEW" in json.loads(new_inputs)
