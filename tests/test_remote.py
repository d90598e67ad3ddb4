"""One cache for several checkouts."""

import base64
import contextlib
import json
import os
import random
import shutil
import socket
import zlib
from hashlib import sha256
from pathlib import Path

import pytest
from support import servers
from support.project import Project

from pytest_stillgreen.remote.address import Remote
from pytest_stillgreen.remote.backends import Folder
from pytest_stillgreen.remote.envelopes import MAX_BYTES, Keyring, new_pair
from pytest_stillgreen.remote.exchange import Exchange
from pytest_stillgreen.store.access import Store

pytest.importorskip("moto", reason="needs the extra test-remote")

KEPT = Path(__file__).parent.parent / "testdata"
DOUBLE, DATA = "test_it.py::test_double", "test_it.py::test_data"
TESTS = """
import os, lib
def test_double():
    assert lib.double(2) == 4 and not os.path.exists("flag")
def test_data():
    assert open("data.txt").read() == "data" and os.getenv("TOKEN") != "bad"
"""
MANIFEST = """
[corpus]
items = "cases/*"
[corpus.stages.copy]
run = ["sh", "-c", "cp $0 $1/text; echo >> $HOME/copies", "{item}", "{out}"]
[corpus.stages.check]
run = ["grep", "-q", "ok", "{copy}/text"]
"""


@pytest.fixture
def remote(tmp_path):
    return tmp_path / "remote"


@pytest.fixture
def checkout(tmp_path, remote):
    """Each has its own path, home and store."""

    def make(name, *, with_corpus=False, **variables):
        project = Project(tmp_path / name)
        project.env |= {"STILLGREEN_REMOTE": str(remote), **variables}
        project.write("pytest.ini", "[pytest]\nincremental_ignore_paths = flag ~/copies\n")
        project.write("lib.py", "def double(n):\n    return n * 2\n")
        project.write("data.txt", "data")
        project.write("test_it.py", TESTS)
        if with_corpus:
            project.write("corpus.toml", MANIFEST)
            project.write("cases/a", "ok")
        return project

    return make


@pytest.fixture
def deaf_port():
    """It is ours, and refuses connections."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound.getsockname()[1]


def warnings_of(outcome):
    return [line for line in outcome.output.splitlines() if line.startswith("stillgreen: warning")]


def all_bytes(*folders):
    """Also of what is compressed."""
    found = b"".join(path.read_bytes() for folder in folders for path in folder.rglob("*") if path.is_file())
    for start in (place for place in range(len(found) - 1) if found[place] & 15 == 8):
        if (found[start] * 256 + found[start + 1]) % 31 == 0:
            with contextlib.suppress(zlib.error):
                found += zlib.decompressobj().decompress(found[start : start + 50_000])
    return found


@pytest.mark.parametrize("backend", ["folder", "s3", "postgres"])
def test_results_and_blobs_travel_and_are_trimmed(checkout, remote, backend):
    if backend == "postgres" and not servers.postgres_folder():
        pytest.skip("PostgreSQL is not installed")
    with contextlib.nullcontext(str(remote)) if backend == "folder" else getattr(servers, backend)() as url:
        first, second, third = (
            checkout(name, with_corpus=True, STILLGREEN_REMOTE=url, **servers.S3_VARIABLES) for name in "abc"
        )
        pushed = first.pytest("--cache-push")
        assert "pushed 4 results" in pushed.output and not warnings_of(pushed)
        second.replace("lib.py", "* 2", "* 3")
        outcome = second.run()
        assert outcome.ran == outcome.failed == {DOUBLE} and not warnings_of(outcome)
        assert not (second.store / "blobs").exists()
        assert second.command("check").returncode == 0
        second.replace("corpus.toml", '"-q"', '"-qi"')
        assert second.run("corpus.toml").ran == {"corpus.toml::cases/a::check"}
        assert not (second.home / "copies").exists()
        trimmed = first.command("gc", "--remote", "--max-age=0s", "--json")
        assert json.loads(trimmed.stdout)["packs"] == 1 and json.loads(trimmed.stdout)["blobs"] == 2
        assert len(third.run().ran) == 4
        assert servers.PASSWORD.encode() not in all_bytes(first.store, second.store) + pushed.output.encode()


def test_only_a_push_writes_and_it_sends_each_result_once(checkout, remote):
    project = checkout("a")
    assert project.run().exit == 0 and not remote.exists()
    assert "pushed 2 results" in project.run("--cache-push").output
    assert "pushed 0 results" in project.run("--cache-push").output
    other = checkout("b")
    other.replace("lib.py", "n * 2", "n + n")
    assert "pushed 1 result " in other.run("--cache-push").output
    assert len(list(remote.glob("packs/*"))) == 2


def test_push_and_pull_by_hand(checkout, remote):
    first, second = checkout("a", STILLGREEN_REMOTE=""), checkout("b", STILLGREEN_REMOTE="")
    assert "no store" in first.command("push", str(remote)).stderr
    first.run()
    assert "there is no remote" in first.command("push").stderr
    assert "there is no folder" in second.command("pull", str(remote)).stderr
    assert first.command("push", f"file://{remote}").stdout.startswith("pushed 2 results")
    assert json.loads(second.command("pull", "../../remote", "--json").stdout)["pulled"][0]["results"] == 2
    assert not second.run().ran


@pytest.mark.parametrize("arguments", [["--cache-readonly"], ["--cache-readonly", "-n2"]], ids=["alone", "xdist"])
def test_readonly_run_uses_the_remote_and_leaves_no_store(checkout, arguments):
    first, second = checkout("a"), checkout("b")
    for each in (first, second):
        each.use_plugin("xdist")
    first.run("--cache-push")
    outcome = second.run(*arguments)
    assert (outcome.exit, outcome.ran, second.store.exists()) == (0, set(), False)


def test_the_part_that_differs_is_named(checkout):
    checkout("a", TZ="UTC").run("--cache-push")
    assert "the env part of the key differs: env TZ changed" in checkout("b", TZ="Asia/Tokyo").run().output


@pytest.mark.skipif(len(getattr(os, "sched_getaffinity", str)(0)) < 2, reason="needs two processors, on Linux")
def test_what_a_test_asks_of_the_machine_counts(checkout):
    large, small = checkout("a"), checkout("b")
    for each in (large, small):
        each.write(
            "test_cores.py", "from os import sched_getaffinity as ask\ndef test_it():\n    assert len(ask(0)) > 1\n"
        )
    large.run("--cache-push")
    outcome = small.run(preexec_fn=lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]))
    assert outcome.ran == outcome.failed == {"test_cores.py::test_it"}
    assert "the machine's time zone" in small.command("why", "--all", DATA).stdout


def test_violation_withdraws_the_result_for_everyone(checkout):
    author, holder, nightly, newcomer = map(checkout, "abcd")
    author.run("--cache-push")
    assert not holder.run().ran
    nightly.write("flag", "")
    assert "1 withdrawal" in nightly.run("--cache-validate", "--cache-push").output
    for each in (author, holder, newcomer):
        assert each.run().ran == {DOUBLE}
    assert DOUBLE in holder.command("violations").stdout
    assert [len(checkout(f"job{number}").run("--cache-push").ran) for number in range(4)] == [1, 1, 1, 0]


def test_plan_from_before_a_withdrawal_is_refused(checkout):
    planner, nightly, shard = map(checkout, "abc")
    planner.run("--cache-push")
    planner.command("plan", "--save=../../plan.json")
    nightly.write("flag", "")
    nightly.run("--cache-validate", "--cache-push")
    assert shard.run("--cache-plan=../../plan.json").exit == 4


def test_pulled_pass_does_not_answer_for_a_failure_here(checkout):
    checkout("a").run("--cache-push")
    failing = checkout("b")
    failing.write("flag", "")
    assert failing.run("--cache-remote=").failed == failing.run().failed == {DOUBLE}


def test_cleared_violation_stays_cleared(checkout):
    project = checkout("a")
    project.run()
    project.write("flag", "")
    project.run("--cache-validate", "--cache-push")
    (project.root / "flag").unlink()
    project.command("violations", "--clear", DOUBLE)
    assert [len(project.run().ran) for _ in range(2)] == [1, 0]


def test_merge_brings_failures_too(checkout):
    first, second = checkout("a"), checkout("b")
    first.run()
    second.write("flag", "")
    second.run()
    first.command("pull", str(second.store))
    assert first.run().ran == {DOUBLE}


def test_remote_that_looks_like_a_store_is_not_merged(checkout, remote):
    author, reader = checkout("a"), checkout("b", STILLGREEN_PUBLIC_KEYS=new_pair()[1])
    author.run()
    shutil.copytree(author.store, remote)
    assert "is not signed" in reader.command("pull").stderr
    outcome = reader.run()
    assert len(outcome.ran) == 2 and "holds no results" in outcome.output
    assert reader.command("pull", "--unsigned", str(author.store)).stdout.startswith("pulled 2 results")


def test_trimming_keeps_the_blobs_of_packs_that_others_trust(checkout):
    checkout("a", with_corpus=True).run("--cache-push")
    trimmed = checkout("b", STILLGREEN_PUBLIC_KEYS=new_pair()[1]).command("gc", "--remote")
    assert trimmed.stdout.startswith("removed 0 packs and 0 blobs")


def test_a_withdrawal_holds_against_a_clock_that_is_ahead(checkout):
    author, nightly, reader = map(checkout, "abc")
    author.env["PYTEST_PLUGINS"] += ",ahead"
    for each in (author, nightly, reader):
        lead = 9000 * (each is author)
        each.env["LEAD"] = str(lead)
        each.env["PYTEST_PLUGINS"] = author.env["PYTEST_PLUGINS"]
        each.write(
            "../tools/site-packages/ahead.py",
            "import os, time, pytest_stillgreen.decide.bookkeeper as it\n"
            "lead = int(os.environ['LEAD'])\nit.now = lambda: time.time() + lead\n",
        )
    author.run("--cache-push")
    nightly.write("flag", "")
    assert "1 violation" in nightly.run("--cache-validate", "--cache-push").output
    assert reader.run().ran == {DOUBLE}


def test_only_signed_results_are_taken(checkout):
    pair = json.loads(checkout("keys").command("keygen", "--json").stdout)
    trusting = {"STILLGREEN_PUBLIC_KEYS": pair["public_key"]}
    main, reader = checkout("a", STILLGREEN_SIGNING_KEY=pair["signing_key"]), checkout("b", **trusting)
    main.run("--cache-push", "-k", "data")
    checkout("unsigned").run("--cache-push", "-k", "double")
    checkout("other", STILLGREEN_SIGNING_KEY=new_pair()[0]).run("--cache-push", "-k", "double")
    outcome = reader.run()
    assert outcome.ran == {DOUBLE}
    (warning,) = warnings_of(outcome)
    assert "1 signed with another key, 1 unsigned" in warning
    assert "STILLGREEN_SIGNING_KEY is not set" in warnings_of(reader.run("--cache-push"))[0]
    assert main.run("--cache-push").ran == {DOUBLE}
    assert pair["signing_key"].encode() not in all_bytes(main.store)


def promote(project, source, target, *arguments):
    done = project.command("promote", str(source), str(target), "--json", *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_promote_copies_what_is_valid_here(checkout, remote, tmp_path):
    staging, here = checkout("staging", with_corpus=True), checkout("here", with_corpus=True)
    staging.pytest("--cache-push")
    staging.write("cases/a", "ok, and newer")
    staging.pytest("--cache-push")
    here.replace("lib.py", "n * 2", "n + n")
    stages, production = ["corpus.toml::cases/a::copy", "corpus.toml::cases/a::check"], tmp_path / "production"
    assert promote(here, remote, production, "--dry-run")["promoted"] == [*stages, DATA] and not production.exists()
    answer = promote(here, remote, production)
    assert [each["nodeid"] for each in answer["left_out"]] == [DOUBLE] and answer["blobs"] == 2
    assert not here.store.exists() and not (here.home / "copies").exists()
    user = checkout("user", with_corpus=True, STILLGREEN_REMOTE=str(production))
    user.replace("corpus.toml", '"-q"', '"-qi"')
    assert user.run().ran == {DOUBLE, stages[1]} and not (user.home / "copies").exists()


@pytest.mark.parametrize("withdrawn_at", ["source", "target"])
def test_promote_leaves_out_what_was_withdrawn(checkout, remote, tmp_path, withdrawn_at):
    staging, production = checkout("staging"), tmp_path / "production"
    staging.pytest("--cache-push")
    staging.write("flag", "")
    assert staging.pytest("--cache-validate").failed == {DOUBLE}
    assert staging.command("push", str(remote if withdrawn_at == "source" else production)).returncode == 0
    assert promote(checkout("here"), remote, production)["promoted"] == [DATA]


def test_promote_signs_only_what_a_named_key_has_signed(checkout, remote, tmp_path):
    (staging_key, of_staging), (production_key, of_production) = new_pair(), new_pair()
    checkout("staging", STILLGREEN_SIGNING_KEY=staging_key).pytest("--cache-push", DATA)
    checkout("pull-request").pytest("--cache-push", DOUBLE)
    checkout("other", STILLGREEN_SIGNING_KEY=production_key).pytest("--cache-push", DOUBLE)
    here, production = checkout("here", STILLGREEN_SIGNING_KEY=production_key), tmp_path / "production"
    refused = here.command("promote", str(remote), str(production))
    assert refused.returncode == 1 and "--from-key" in refused.stderr
    assert promote(here, remote, production, f"--from-key={of_staging}")["promoted"] == [DATA]
    assert checkout("user", STILLGREEN_REMOTE=str(production), STILLGREEN_PUBLIC_KEYS=of_production).run().ran == {
        DOUBLE
    }


def test_bad_entries_cost_one_warning(checkout, remote):
    checkout("a").run("--cache-push")
    (good,) = remote.glob("packs/*")

    def plant(content, name=None):
        (remote / "packs" / (name or sha256(content).hexdigest())).write_bytes(content)

    plant(good.read_bytes()[:-9], "0" * 64)
    plant(b"stillgreen 1\n\nnot zlib")
    plant(b"stillgreen 9\n\n")
    plant(b"stillgreen 1\n\n" + zlib.compress(bytes(200 << 20), 1))
    plant(Keyring("", []).seal("packs", {"ledgers": 1})[1])
    plant(b"", "1" * 64)
    os.truncate(remote / "packs" / ("1" * 64), MAX_BYTES + 1)
    reader = checkout("b")
    outcome = reader.run()
    assert (outcome.exit, outcome.ran) == (0, set())
    (warning,) = warnings_of(outcome)
    assert warning.endswith("1 altered, 2 malformed, 1 of another format, 2 oversized")
    assert not warnings_of(reader.run())


def test_any_value_in_a_pack_may_be_wrong(checkout, remote, tmp_path):
    project = checkout("a", with_corpus=True)
    project.run("--cache-push")
    (entry,) = remote.glob("packs/*")
    keys, chance = Keyring("", []), random.Random(1)
    text = json.dumps(keys.open(f"packs/{entry.name}", entry.read_bytes()))
    entry.unlink()
    for _ in range(150):
        pack = json.loads(text)
        holder, key = pack, chance.choice(sorted(pack))
        while isinstance(holder[key], list) and holder[key] and chance.random() < 0.9:
            holder, key = holder[key], chance.randrange(len(holder[key]))
        holder[key] = chance.choice([None, -1, 2**70, 1e999, "", "../../x", "\0", "\udcff", [], {}, [[]], True])
        for each in pack["passes"] if isinstance(pack["passes"], list) else ():
            if isinstance(each, list) and len(each) > 5 and isinstance(each[5], float):
                each[5] += chance.random()  # Or it would pass for a result that the store has.
        name, sealed = keys.seal("packs", pack)
        (remote / name).write_bytes(sealed)
    reader = checkout("b", with_corpus=True)
    reader.replace("lib.py", "* 2", "* 3")
    outcome = reader.run()
    assert outcome.failed == {DOUBLE}
    (warning,) = warnings_of(outcome)
    assert warning.endswith("malformed")
    assert not (tmp_path / "x").exists()


def test_a_fact_from_a_remote_runs_no_program(checkout, remote):
    checkout("a").run("--cache-push")
    (entry,) = remote.glob("packs/*")
    pack = Keyring("", []).open(f"packs/{entry.name}", entry.read_bytes())
    entry.unlink()
    for trace in pack["traces"]:
        trace[3] += [["tool", "./pyenv/shims/x", "", "0"], ["normalised", "data.txt", "none such", "0"]]
    name, sealed = Keyring("", []).seal("packs", pack)
    (remote / name).write_bytes(sealed)
    reader = checkout("b", with_corpus=True)
    for name in ("shims/x", "bin/pyenv"):
        reader.write(f"pyenv/{name}", "#!/bin/sh\ntouch $HOME/was-run\n")
    outcome = reader.run()
    assert outcome.ran >= {DOUBLE, DATA} and not warnings_of(outcome)
    assert not (reader.home / "was-run").exists()


def test_altered_blob_is_a_miss(checkout, remote):
    checkout("a", with_corpus=True).run("--cache-push")
    (remote / "blobs" / sha256(b"ok").hexdigest()).write_text("no")
    reader = checkout("b", with_corpus=True)
    reader.replace("corpus.toml", '"-q"', '"-qi"')
    assert reader.run().exit == 0 and (reader.home / "copies").exists()


@pytest.mark.parametrize("state", ["silent", "down", "no folder", "unknown"])
def test_remote_in_trouble_costs_one_warning(checkout, tmp_path, deaf_port, state):
    (tmp_path / "file").write_text("")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = {
            "silent": f"postgresql://team:{servers.PASSWORD}@127.0.0.1:{silent.getsockname()[1]}/db",
            "down": f"postgresql://team:{servers.PASSWORD}@127.0.0.1:{deaf_port}/db",
            "no folder": str(tmp_path / "file" / "remote"),
            "unknown": f"nonesuch://team:{servers.PASSWORD}@127.0.0.1/x",
        }[state]
        project = checkout("a", STILLGREEN_REMOTE=url)
        arguments = ["--cache-push", "-o", f"incremental_remote_timeout={1 if state == 'silent' else 60}"]
        for count in (2, 0):
            outcome = project.run(*arguments)
            assert (outcome.exit, len(outcome.ran), len(warnings_of(outcome))) == (0, count, 1)
            assert servers.PASSWORD not in outcome.output


@pytest.mark.parametrize("password", ["plain", "a@b", "a/b", "a%40b", "a?b#c", "a:b"])
def test_password_is_not_shown(password):
    remote = Remote(f"postgresql://me:x{password}y@host/db?sslpassword=hidden", (), 1)
    assert remote.name == "postgresql://host/db"
    assert remote.without_secrets(f"{remote.url} x{password}y hidden") == "postgresql://host/db *** ***"


def test_no_value_of_a_variable_leaves_the_process(checkout, remote, deaf_port):
    project = checkout("a", with_corpus=True, TOKEN="t0p 'secret")
    project.replace("corpus.toml", '"ok"', '"{env.TOKEN}"')
    outcome = project.run("--cache-explain")
    assert '"$TOKEN"' in outcome.output
    project.replace(
        "corpus.toml",
        "[corpus.stages.copy]",
        '[corpus.item."cases/a"]\nknown_failures.check = "yet"\n[corpus.stages.copy]',
    )
    assert project.run("--cache-push").exit == 0
    url = f"postgresql://me:s3cret@127.0.0.1:{deaf_port}/db"
    planned = project.command("plan", "--save=../plan.json", "--cache-remote", url, f"-oincremental_remote={url}")
    assert "warning: the remote" in planned.stderr
    everything = all_bytes(project.store, remote) + (project.home / "plan.json").read_bytes()
    assert b"$TOKEN" in everything
    assert not any(each in everything + (outcome.output + planned.stderr).encode() for each in (b"t0p", b"s3cret"))


def test_trimming_by_size_keeps_the_newest(checkout, remote):
    project = checkout("a")
    project.run("--cache-push", "-k", "data")
    (older,) = remote.glob("packs/*")
    os.utime(older, (older.stat().st_mtime - 60,) * 2)
    project.run("--cache-push")
    limit = max(each.stat().st_size for each in remote.glob("packs/*")) + 1
    assert project.command("gc", "--remote", f"--max-size={limit}").stdout.startswith("removed 1 pack")
    assert checkout("b").run().ran == {DATA}
    assert "pushed 1 result " in project.run("--cache-push").output


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["--cache-push", "--cache-remote="], "--cache-push needs"),
        (["-oincremental_remote_timeout=soon"], "is not a time"),
        (["-oincremental_public_keys=abc"], "a public key is not one that"),
    ],
)
def test_mistake_is_named(checkout, arguments, text):
    assert text in checkout("a").run(*arguments).output


def test_step_summary_on_github(checkout):
    project = checkout("a", GITHUB_STEP_SUMMARY="../summary.md")
    project.write("a|<b>*.txt", "")
    project.write("test_odd.py", "def test_odd():\n    open('a|<b>*.txt').close()\n")
    project.run()
    project.write("a|<b>*.txt", "new")
    project.run()
    project.run()
    text = (project.home / "summary.md").read_text()
    assert all(f"### stillgreen: {each} cached" in text for each in ("3 ran, 0", "1 ran, 2", "0 ran, 3"))
    assert "| a&#124;&#60;b&#62;\\*\\.txt changed | 1 |" in text


@pytest.mark.parametrize("kept", sorted(KEPT.glob("remotes/format-*")), ids=lambda path: path.name)
def test_remote_of_a_release_opens_whole(tmp_path, kept):
    """Each was written by that release, on the examples, and signed."""
    shutil.copytree(kept, tmp_path / "remote")
    public = (kept / "public-key").read_text()
    assert len(base64.b64decode(public)) == 32
    store = Store(tmp_path / "store", pytest.fail, readonly=False)
    answer = Exchange(Folder(tmp_path / "remote"), Keyring("", [public]), int).pull(store)
    items, withdrawals = store.read(lambda index: (index.items(), index.withdrawals.all()))
    blobs = store.read(
        lambda index: {
            blob for each in index.packs.latest_commands() for blob in index.actions.outcome(*each[:2]).blobs()
        }
    )
    store.close()
    assert not answer["refused"] and len(withdrawals) == 1
    assert any(each.endswith("test_total[DE-119]") for each in items)
    assert blobs and blobs == {sha256(path.read_bytes()).hexdigest() for path in kept.glob("blobs/*")}
