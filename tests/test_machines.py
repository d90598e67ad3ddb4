"""One run on several machines: shards, and xdist's workers elsewhere."""

import contextlib
import json
import random
import shutil
import sys

import pytest
from support import servers
from support.project import Project

from pytest_stillgreen.decide.shards import groups_of, shard_of

MANIFEST = """
[corpus]
items = "cases/*"
[corpus.stages.tool]
once = true
run = ["sh", "-c", "echo ok > $0/word", "{out}"]
[corpus.stages.copy]
run = ["cp", "{item}", "{out}/text"]
[corpus.stages.check]
run = ["grep", "-qf", "{tool}/word", "{copy}/text"]
"""
TESTS = """
import os, pytest, lib
@pytest.mark.parametrize("n", range(6))
def test_double(n):
    assert lib.double(n) == n + n
def test_colour():
    assert os.getenv("COLOUR") != "red"
"""


@pytest.fixture
def suite(project):
    project.write("lib.py", "def double(n):\n    return n * 2\n")
    project.write("test_it.py", TESTS)
    project.write("corpus.toml", MANIFEST)
    for name in "abc":
        project.write(f"cases/{name}", "ok")
    return project


def clone(project, name):
    other = Project(project.home / name)
    shutil.copytree(project.root, other.root, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    return other


def test_shards_run_each_item_once_and_merge(suite):
    assert suite.command("plan", "--save=../plan.json").returncode == 0
    plan, shards = suite.home / "plan.json", [clone(suite, f"shard{number}") for number in (1, 2, 3)]
    ran = [each.pytest(f"--cache-plan={plan}", f"--cache-shard={n}/3").ran for n, each in enumerate(shards, 1)]
    assert all(ran)
    assert sorted(name for each in ran for name in each) == sorted(
        each["nodeid"] for each in json.loads(plan.read_text())["items"]
    )
    for case in "abc":
        assert sum(any(f"cases/{case}" in name for name in each) for each in ran) == 1
    assert suite.command("pull", *(str(each.store) for each in shards)).returncode == 0
    merged = suite.run()
    assert (merged.exit, merged.ran) == (0, set())
    assert suite.command("check").returncode == 0


@pytest.mark.parametrize("ids", ["None", "str"], ids=["by place", "by value"])
def test_parameters_that_differ_between_machines_all_run(project, ids):
    cases = "[(each, os.getpid() if ids else 0) for each in os.environ['ORDER']]"
    head = f"import os, pytest\nids = {ids}\n@pytest.mark.parametrize('case', {cases}, ids=ids)\n"
    project.write("test_it.py", head + "def test_it(case):\n    assert case[0] != 'x'\n")
    project.env["ORDER"] = "abcx"
    project.command("plan", "--save=../plan.json")
    outcomes = []
    for number, project.env["ORDER"] in enumerate(["abcx", "abxc"], 1):
        outcomes.append(project.pytest("--cache-readonly", "--cache-plan=../plan.json", f"--cache-shard={number}/2"))
    assert max(each.exit for each in outcomes) == 1


def test_plan_of_a_corpus_holds_whatever_the_store_has(suite):
    suite.run()
    suite.write("cases/a", "ok, too")
    suite.write("cases/b", "ok, too")
    suite.command("plan", f"--save={suite.home}/plan.json")
    empty = clone(suite, "empty")
    outcomes = [
        each.pytest(f"--cache-plan={suite.home}/plan.json", f"--cache-shard={number}/2")
        for each in (suite, empty)
        for number in (1, 2)
    ]
    assert [(each.exit, len(each.ran)) for each in outcomes] == [(0, 2)] * 4


def test_plan_counts_the_inputs_of_a_stage_that_is_not_selected(suite):
    suite.run()
    suite.command("plan", "--save=../plan.json", "-k", "check")
    suite.write("cases/a", "bad")
    assert "cases/a changed" in suite.pytest("--cache-plan=../plan.json").output


def test_plan_does_not_know_a_new_conftest(suite):
    suite.run()
    suite.command("plan", "--save=../plan.json")
    suite.write("conftest.py", "import lib\nlib.double = abs\n")
    assert "conftest.py is loaded now" in suite.pytest("--cache-plan=../plan.json").output


def test_plan_can_be_validated_where_nothing_is_stored(suite):
    suite.write("pytest.ini", "[pytest]\nincremental_ignore_env = COLOUR\n")
    suite.run()
    suite.command("plan", f"--save={suite.home}/plan.json")
    empty = clone(suite, "empty")
    empty.env["COLOUR"] = "red"
    outcome = empty.pytest(f"--cache-plan={suite.home}/plan.json", "--cache-validate")
    assert len(outcome.ran) == 14 and "1 violation" in outcome.output


def test_item_that_runs_anyway_may_find_another_machine(suite):
    suite.run()
    suite.env["COLOUR"] = "blue"
    suite.command("plan", "--save=../plan.json")
    suite.env["COLOUR"] = "red"
    assert suite.pytest("--cache-plan=../plan.json", "--cache-shard=1/1").failed == {"test_it.py::test_colour"}


@pytest.mark.parametrize("more", [[], ["-n2"]], ids=["alone", "xdist"])
def test_shard_without_work_is_green(suite, more):
    suite.use_plugin("xdist")
    suite.command("plan", "--save=../plan.json", "-k", "colour")
    outcomes = [suite.pytest("--cache-plan=../plan.json", f"--cache-shard={n}/2", *more) for n in (1, 2)]
    assert [(each.exit, len(each.ran)) for each in outcomes] == [(0, 1), (0, 0)]


@pytest.mark.parametrize(("value", "text"), [("1/2", "needs --cache-plan"), ("0/2", "from 1 to N"), ("3", "not I/N")])
def test_mistake_about_a_shard(project, value, text):
    outcome = project.pytest(f"--cache-shard={value}")
    assert outcome.exit == 4 and text in outcome.output


@pytest.mark.parametrize("seed", range(20))
def test_split_is_whole_even_and_the_same_in_any_order(seed):
    chance = random.Random(seed)
    names = [f"f{chance.randrange(9)}.py::C{chance.randrange(3)}::t{n // 4}[{n}]" for n in range(400)]
    links = [tuple(chance.sample(names, 2)) for _ in range(30)]
    groups, count = groups_of(links), chance.randint(1, 5)
    items = [
        {"nodeid": name, "cached": chance.random() < 0.3, "seconds": chance.expovariate(1), "group": groups.get(name)}
        for name in names
    ]
    parts = [shard_of(chance.sample(items, len(items)), number, count) for number in range(1, count + 1)]
    assert sorted(name for part in parts for name in part) == sorted(names)
    assert all((first in part) == (second in part) for part in parts for first, second in links)
    times = [sum(each["seconds"] for each in items if each["nodeid"] in part and not each["cached"]) for part in parts]
    assert max(times) < 1.15 * min(times)


@contextlib.contextmanager
def worker_in(project):
    """execnet's server, which takes one run after another in the same process."""
    port, log = servers.free_port(), project.home / "server.log"
    command = [sys.executable, "-u", "-m", "execnet.script.socketserver", f"127.0.0.1:{port}"]
    options = {"cwd": project.home, "env": project.env}
    with log.open("wb") as file, servers.serving(command, lambda: b"Accept" in log.read_bytes(), file, **options):
        yield f"--tx=socket=127.0.0.1:{port}//chdir={project.root}"


def test_workers_elsewhere_key_results_on_what_they_have(suite):
    far = [clone(suite, name) for name in ("near", "far")]
    for each in (suite, *far):
        each.use_plugin("xdist")
    suite.env["COLOUR"] = "red"

    def run():
        with worker_in(far[0]) as first, worker_in(far[1]) as second:
            return suite.run("--dist=load", first, second, "--cache-explain")

    first = run()
    assert (first.exit, len(first.ran)) == (0, 14) and "warning" not in first.output
    assert not run().ran
    assert not any(each.store.exists() for each in far)
    for each in far:
        each.replace("corpus.toml", '"-qf"', '"-iqf"')
        each.env["COLOUR"] = "blue"
    assert {name.rpartition("::")[2] for name in run().ran} == {"check", "test_colour"}
    for each in far:
        each.replace("lib.py", "* 2", "* 3")
    assert len(run().failed) == 5
    assert suite.run().failed == {"test_it.py::test_colour"}


def test_server_that_keeps_old_modules_stores_no_pass_for_the_new(suite):
    far = clone(suite, "far")
    for each in (suite, far):
        each.use_plugin("xdist")
    with worker_in(far) as worker:
        assert suite.run("--dist=load", worker, "-k", "double").exit == 0
        far.replace("lib.py", "* 2", "* 3")
        assert (
            "changed after this process had loaded it"
            in suite.run("--dist=load", worker, "-k", "double", "--cache-explain").output
        )
    with worker_in(far) as worker:
        assert suite.run("--dist=load", worker, "-k", "double").failed


def test_worker_that_gets_a_copy_of_pytest_hits(suite):
    """As over ssh."""
    suite.use_plugin("xdist")
    arguments = ["--dist=load", f"--tx=popen//chdir={clone(suite, 'far').root}", "-k", "double"]
    assert [len(suite.run(*arguments).ran) for _ in range(2)] == [6, 0]
