"""The `stillgreen` command, end to end."""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from pytest_stillgreen.store.access import Store
from pytest_stillgreen.store.history import Run, RunItem

COMMANDS = ["plan", "why", "impact", "stats", "violations", "gc", "clear", "check", "watch", "report"]
COMMANDS += ["push", "pull", "promote", "keygen"]
MANIFEST = """
[corpus]
items = "cases/*"
[corpus.stages.copy]
run = ["cp", "{item}", "{out}/text"]
[corpus.stages.check]
run = ["grep", "-q", "ok", "{copy}/text"]
"""


@pytest.fixture
def shop(project):
    project.write("lib.py", "RATE = 2\ndef double(n):\n    return n * RATE\ndef other():\n    return 1\n")
    project.write("test_a.py", "import lib\ndef test_double():\n    assert lib.double(2) == 4\n")
    project.write("test_b.py", "import lib\ndef test_other():\n    assert lib.other() and open('data.txt').read()\n")
    project.write("data.txt", "data")
    return project


@pytest.fixture
def warm(shop):
    assert shop.run().exit == 0
    return shop


@pytest.fixture
def with_corpus(shop):
    shop.write("corpus.toml", MANIFEST)
    for name in "ab":
        shop.write(f"cases/{name}", f"ok {name}")
    assert shop.run().exit == 0
    return shop


def answer(project, *arguments):
    done = project.command(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def said(project, *arguments, code=0):
    done = project.command(*arguments)
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr and "\x1b" not in done.stdout
    return done.stdout + done.stderr


def sql(project, statement):
    with closing(sqlite3.connect(project.store / "index.db")) as connection, connection:
        return connection.execute(statement).fetchall()


def test_each_command_has_help(project):
    listed = said(project, "--help")
    for command in COMMANDS:
        assert command in listed and f"usage: stillgreen {command}" in said(project, command, "--help")


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ([], 2, "required"),
        (["stat"], 2, "invalid choice"),
        (["why"], 2, "ITEM|KEY"),
        (["impact"], 2, "PATH"),
        (["stats", "extra"], 2, "unrecognized"),
        (["check", "--repair"], 2, "unrecognized"),
        (["clear", "a", "b"], 2, "unrecognized"),
        (["gc", "--max-size=big"], 2, "'big' is not a size"),
        (["gc", "--max-age=-1"], 2, "'-1' is not an age"),
        (["report", "--run=last"], 2, "invalid int"),
        (["plan", "--no-such-option"], 4, "--no-such-option"),
        (["plan", "gone.py"], 4, "gone.py"),
        (["watch", "-c", "gone.ini"], 4, "gone.ini"),
    ],
)
def test_bad_arguments(shop, arguments, code, message):
    assert message in said(shop, *arguments, code=code)


def test_without_a_store(shop):
    for arguments in (["why", "test"], ["impact", "lib.py"], ["stats"], ["violations"], ["gc"], ["clear"], ["report"]):
        assert "there is no store" in said(shop, *arguments, code=1)
    assert "no store yet" in said(shop, "check")
    assert "2 would run, 0 cached" in said(shop, "plan")
    assert not shop.store.exists()


def test_store_is_found_as_pytest_finds_it(warm):
    (warm.root / "deep").mkdir()
    warm.cwd = warm.root / "deep"
    assert answer(warm, "stats")["store"]["results"] == 2
    warm.env["STILLGREEN_DIR"] = "elsewhere"
    assert "deep/elsewhere" in said(warm, "stats", code=1)


def test_plan_sorts_changes_and_runs_nothing(warm):
    warm.replace("lib.py", "n * RATE", "RATE * n")
    warm.replace("test_b.py", "import lib", "import lib  # A comment.")
    warm.write("test_c.py", "def test_new():\n    open('made', 'w')\n")
    changes = [(each["kind"], each["change"], each["items"]) for each in answer(warm, "plan")["changes"]]
    assert changes == [
        ("reaching", "lib.py: double changed", 1),
        ("additive", "test_c.py", 1),
        ("cosmetic", "test_b.py", 0),
    ]
    assert "1 would run, 0 cached" in said(warm, "plan", "-k", "double")
    assert not (warm.root / "made").exists()


def test_saved_plan_is_run_exactly(warm):
    warm.replace("lib.py", "return 1", "return 2")
    hashes = {answer(warm, "plan", "test_a.py", "test_b.py", "--save", "../plan.json")["hash"] for _ in range(2)}
    warm.write("test_c.py", "def test_left_out():\n    assert 0\n")
    for _ in range(2):
        outcome = warm.pytest("--cache-plan=../plan.json")
        assert (outcome.exit, outcome.ran) == (0, {"test_b.py::test_other"})
    shutil.rmtree(warm.store)
    assert warm.pytest("--cache-plan=../plan.json").ran == {"test_b.py::test_other"}
    assert len(hashes) == 1 and answer(warm, "plan", "test_a.py", "test_b.py")["hash"] not in hashes


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("lib.py", "", "stale: lib.py changed"),
        ("data.txt", "other", "stale: data.txt changed"),
        ("test_c.py", "def test_new(): pass", "test_c.py::test_new is new"),
        ("../plan.json", "[", "is not a plan"),
        ("../plan.json", '{"version": 99}', "version 99"),
    ],
)
def test_stale_plan_is_refused(warm, file, text, message):
    said(warm, "plan", "--save=../plan.json")
    warm.write(file, text)
    outcome = warm.pytest("--cache-plan=../plan.json")
    assert (outcome.exit, outcome.ran) == (4, set())
    assert message in outcome.output


def test_why(warm):
    found = answer(warm, "why", "test_double")
    assert found["cached"] and set(found["parts"]) == {"source", "toolchain", "env", "config"}
    assert {"lib.py: double", "lib.py: RATE"} <= {each["text"] for each in found["inputs"]}
    warm.replace("lib.py", "RATE = 2", "RATE = 3")
    text = said(warm, "why", found["key"][:12])
    assert "test_a.py::test_double" in text and "would run\n    lib.py: RATE changed" in text
    assert "fits 2 items" in said(warm, "why", "test_", code=1)
    assert "did you mean test_double?" in said(warm, "why", "test_duoble", code=1)


APP = """
import rates
SETTINGS = {"debug": False}
def create_app():
    return dict(SETTINGS)
def rate(name):
    return getattr(rates, name)
"""
APP_TESTS = """
import pytest
from app import create_app, rate
@pytest.fixture
def client():
    return create_app()
def test_home(client):
    assert client
def test_rate():
    assert rate("LOW")
"""
AS_A_VALUE = "app.py:7 uses the module rates as a value, so all its names count"


@pytest.fixture
def application(project):
    project.write("rates.py", "LOW = 1\nHIGH = 2\n")
    (project.root / "app.py").write_text(APP)
    project.write("test_app.py", APP_TESTS)
    assert project.run().exit == 0
    return project


def test_why_gives_the_chain_to_the_change(application):
    application.replace("app.py", "False", "True")
    chain = ["test_home", "fixture client", "create_app", "SETTINGS"]
    found = answer(application, "why", "test_home")
    assert found["chains"] == {found["reasons"][0]: chain} and "app.py: SETTINGS changed" in found["reasons"][0]
    assert " → ".join(chain) in said(application, "why", "test_home")
    assert f"\n    {' → '.join(chain)}\n" in application.run("--cache-explain", "-vv").output


def test_a_chain_names_the_line_that_widens(application):
    application.replace("rates.py", "HIGH = 2", "HIGH = 3")
    chains = answer(application, "why", "test_rate")["chains"]
    assert chains == {"rates.py: HIGH changed": ["test_rate", "rate", f"({AS_A_VALUE})", "HIGH"]}


def test_stats_ranks_the_widenings(application):
    (row,) = answer(application, "stats")["widenings"]
    assert (row["file"], row["line"], row["tests"], row["cause"]) == ("app.py", 7, 1, AS_A_VALUE)
    assert f"{AS_A_VALUE} (1 test)" in said(application, "stats")


def test_impact(with_corpus):
    def reached(target):
        return {each["nodeid"].partition("::")[2] for each in answer(with_corpus, "impact", target)["items"]}

    assert reached("lib.py") == {"test_double", "test_other"}
    assert reached("lib.py::RATE") == reached("lib.py::double") == {"test_double"}
    assert reached("data.txt") == {"test_other"}
    assert reached("cases/a") == {"cases/a::copy", "cases/a::check"}
    assert "did you mean double?" in said(with_corpus, "impact", "lib.py::duble", code=1)
    assert "did you mean lib.py?" in said(with_corpus, "impact", "lbi.py", code=1)
    assert ".stillgreen" not in said(with_corpus, "impact", "stillgreen", code=1)


def test_stats(shop):
    shop.write("test_c.py", "import pytest\n@pytest.mark.always_run\ndef test_always():\n    pass\n")
    shop.run()
    shop.write("data.txt", "other")
    shop.run()
    found = answer(shop, "stats")
    assert [(each["ran"], each["cached"]) for each in found["runs"]] == [(3, 0), (2, 1)]
    assert found["hit_rate"] == 1 / 6
    assert [each["cause"] for each in found["costly_inputs"]] == ["data.txt changed"]
    assert [each["nodeid"] for each in found["uncacheable"]] == ["test_c.py::test_always"]
    assert "cache_inputs" in said(shop, "stats")


def test_stats_names_state_with_the_line_that_ignores_it(project):
    project.write(
        "metrics.py", "SEEN = {}\ndef note(kind):\n    if kind not in SEEN:\n        SEEN[kind] = label(kind)\n"
    )
    project.write(
        "metrics.py", (project.root / "metrics.py").read_text() + "def label(kind):\n    return kind.title()\n"
    )
    project.write("test_it.py", "import metrics\ndef test_a(): metrics.note('x')\ndef test_b(): metrics.note('x')\n")
    project.run()
    (state,) = answer(project, "stats")["kept_state"]
    assert (state["name"], state["tests"], state["functions"]) == ("metrics.SEEN", 2, 2)
    assert "incremental_ignore_state = metrics.SEEN" in said(project, "stats")

    project.write("pytest.ini", f"[pytest]\n{state['remedy']}\n")
    project.run()
    assert answer(project, "stats")["kept_state"] == []
    project.write("metrics.py", (project.root / "metrics.py").read_text().replace("title", "upper"))
    assert project.run().ran == {"test_it.py::test_a"}


def test_violation_is_listed_and_cleared(shop):
    shop.write("pytest.ini", "[pytest]\nincremental_ignore_paths = data.txt\n")
    shop.run()
    shop.write("data.txt", "")
    assert shop.run("--cache-validate").failed
    shop.write("data.txt", "data")
    assert [each["nodeid"] for each in answer(shop, "violations")["violations"]] == ["test_b.py::test_other"]
    assert "no violation 7" in said(shop, "violations", "--clear=7", code=1)
    assert "cleared 1 violation" in said(shop, "violations", "--clear=1")
    assert "0 violations" in said(shop, "violations")
    assert shop.run().ran and not shop.run().ran


def test_gc_takes_the_least_recently_used_and_orphans(with_corpus):
    project = with_corpus
    orphan = project.store / "blobs/00" / ("0" * 64)
    orphan.parent.mkdir(exist_ok=True)
    orphan.write_text("orphan")
    for table, column in (("passes", "item"), ("actions", "name")):
        sql(project, f"UPDATE {table} SET used_at = 0 WHERE CAST({column} AS TEXT) GLOB '*cases/a*'")
    assert [answer(project, "gc")[key] for key in ("entries",)] == [0] and not orphan.exists()
    assert [answer(project, "gc", "--max-age=1d")[key] for key in ("entries",)] == [4]
    assert project.run().ran == {"corpus.toml::cases/a::copy", "corpus.toml::cases/a::check"}
    assert answer(project, "gc", "--max-size=1kB")["entries"] == 10
    assert not any(path.is_file() for path in (project.store / "blobs").rglob("*"))
    assert sql(project, "SELECT count(*) FROM facts") == [(0,)]
    assert len(project.run().ran) == 6


def test_gc_runs_by_itself_once_a_day(shop):
    shop.write("test_c.py", "import pytest\n@pytest.mark.parametrize('n', range(120))\ndef test_n(n):\n    pass\n")
    shop.run()
    rank = "(SELECT count(*) FROM passes AS other WHERE other.item < passes.item)"  # A batch has one time.
    sql(shop, f"UPDATE passes SET used_at = used_at - 40 * 86400 - {rank}")
    shop.run("test_a.py")
    assert sql(shop, "SELECT count(*) FROM passes") == [(122,)]
    sql(shop, "UPDATE chores SET at = at - 86400")
    shop.run("test_b.py")
    assert sql(shop, "SELECT count(*) FROM passes") == [(100,)]
    assert len(shop.run().ran) == 22


def test_gc_beside_a_run(warm):
    gc = f"subprocess.run([{str(Path(sys.executable).with_name('stillgreen'))!r}, 'gc', '--max-size=0'], check=True)"
    warm.write("test_aa.py", f"import subprocess\ndef test_before():\n    pass\ndef test_gc():\n    {gc}\n")
    warm.write("test_z.py", "import lib\ndef test_after():\n    assert lib.RATE == 2\n")
    outcome = warm.run()
    assert outcome.exit == 0 and "warning" not in outcome.output
    warm.replace("lib.py", "RATE = 2", "RATE = 3")
    assert warm.run().failed == {"test_a.py::test_double", "test_z.py::test_after"}


def test_clear(warm):
    assert "no stored item matches" in said(warm, "clear", "nothing", code=1)
    assert answer(warm, "clear", "test_a*double")["items"] == 1
    assert warm.run().ran == {"test_a.py::test_double"}
    assert "2 items" in said(warm, "clear")
    assert len(warm.run().ran) == 2


def test_check(with_corpus):
    found = answer(with_corpus, "check")
    assert not found["problems"] and found["observers"]["calls"] == "works"
    blob = max((path for path in (with_corpus.store / "blobs").rglob("*") if path.is_file()), key=os.path.getsize)
    blob.write_text("junk")
    assert f"blob {blob.name} is damaged" in said(with_corpus, "check", code=1)
    (with_corpus.store / "index.db").write_text("junk" * 100)
    assert "not a database" in said(with_corpus, "check", code=1)
    assert (with_corpus.store / "index.db").read_text() == "junk" * 100


def test_watch(shop):
    pytest.importorskip("watchfiles")
    shop.write("test_c.py", "import time\ndef test_writes():\n    open('made.py', 'w').write(str(time.time()))\n")
    log = shop.home / "watch.log"

    def wait_for(times):
        deadline = time.monotonic() + 60
        while log.read_text().count("watching for changes") < times:
            assert time.monotonic() < deadline and child.poll() is None, log.read_text()
            time.sleep(0.05)

    program = [Path(sys.executable).with_name("stillgreen"), "watch", "-q"]
    with (
        log.open("w") as file,
        subprocess.Popen(program, cwd=shop.root, env=shop.env, stdout=file, stderr=file) as child,
    ):
        try:
            wait_for(1)
            shop.write("notes.md", "no input")
            shop.write("data.txt", "other")
            wait_for(2)
            shop.write("more/test_new.py", "def test_new():\n    pass\n")
            wait_for(3)
        finally:
            child.terminate()
    assert re.findall(r"(\d) ran", log.read_text()) == ["3", "1", "1"]
    assert "changed: data.txt\n" in log.read_text()


def rendered(page, search=""):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs Chromium")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += [
        "--disable-component-update",
        "--disable-sync",
        f"--user-data-dir={page.parent / 'profile'}",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    dom = subprocess.run(
        [browser, *flags, f"{page.as_uri()}#search={search}"], capture_output=True, text=True, timeout=120
    ).stdout
    return dom.partition('<script id="data"')[0]


def test_report(with_corpus):
    project, page = with_corpus, with_corpus.home / "report.html"
    project.write("cases/a", "no")
    project.write("test_c.py", "import pytest\n@pytest.mark.parametrize('n', ['</script><b>x'])\ndef test_n(n): pass\n")
    project.run()
    assert "no run 9" in said(project, "report", "--run=9", code=1)
    assert "cannot be written" in said(project, "report", "-o", "lib.py/page.html", code=1)
    said(project, "report", "-o", str(page))
    assert not re.search(r"(src|href)=", page.read_text())
    dom = rendered(page)
    assert "cases/a changed</button>" in dom and "1 failed, 1 cached" in dom and "7 of 7" in dom
    assert "test_n[&lt;/script&gt;&lt;b&gt;x]" in dom


def test_report_of_50_000_items_is_searchable(project):
    items = [RunItem(f"test_{n // 100}.py::test_{n}_x", "cached", 0.01, []) for n in range(50_000)]
    store = Store(project.store, pytest.fail, readonly=False)
    store.write(lambda index: index.history.add_run(Run(1e9, [], 0, 0, len(items), 0, 500, {}, []), items))
    store.close()
    said(project, "report", "-o", "../report.html")
    assert rendered(project.home / "report.html").count("<tr>") < 200
    assert ">1 of 50,000<" in rendered(project.home / "report.html", "test_31415_x")


def test_project_that_turns_warnings_into_errors(warm):
    warm.write("pytest.ini", "[pytest]\nfilterwarnings = error\n")
    warm.env["PYTEST_PLUGINS"] = "probe"
    del warm.env["PYTEST_DISABLE_PLUGIN_AUTOLOAD"]
    assert answer(warm, "violations")["violations"] == []
