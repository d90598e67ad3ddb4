"""The places that a remote can be, each as the real thing on loopback."""

import contextlib
import io
import json
import os
import re
import stat
import urllib.parse
from hashlib import sha256
from pathlib import Path

import pytest
from support import servers

from pytest_stillgreen.remote.address import Remote
from pytest_stillgreen.remote.backends import open_backend
from pytest_stillgreen.remote.client import Client

pytest.importorskip("moto", reason="needs the extra test-remote")
needs_postgres = pytest.mark.skipif(not servers.postgres_folder(), reason="PostgreSQL is not installed")
SHARING = Path(__file__).parent.parent / "docs/sharing.md"


@pytest.fixture
def warm(project):
    project.write("test_it.py", "def test_it():\n    assert abs(1)\n")
    project.env |= servers.S3_VARIABLES
    project.run()
    return project


@pytest.fixture(scope="module")
def s3():
    with servers.s3() as url:
        yield url


def failure(project, *arguments):
    done = project.command(*arguments)
    assert done.returncode == 1, done.stdout
    return done.stderr


def test_a_share_that_is_not_mounted(warm):
    share = warm.home / "share"
    assert f"there is no folder {share}; is the share mounted?" in failure(warm, "push", str(share / "cache"))
    assert not share.exists()
    share.mkdir()
    assert "does not exist; is it mounted" in warm.run(f"--cache-remote={share}/cache").output
    assert "warning" not in warm.run(f"--cache-remote={share}/cache", "--cache-push").output
    assert "warning" not in warm.run(f"--cache-remote=file://localhost{share}/cache").output


def test_a_file_url_with_a_host(warm):
    assert "it names the host server" in failure(warm, "push", f"file://server{warm.home}/cache")
    assert not (warm.home / "cache").exists()


def test_a_writers_umask_locks_nobody_out(warm):
    (team := warm.home / "team").mkdir()
    team.chmod(0o2770)
    assert warm.shell(f"umask 077; stillgreen push {team}/cache").returncode == 0
    modes = {each.is_dir(): stat.S_IMODE(each.stat().st_mode) for each in team.rglob("*")}
    assert modes == {True: 0o2770, False: 0o660}


def test_a_missing_bucket(warm, s3):
    url = s3.replace("//bucket/", "//bukcet/")
    assert "there is no bucket bukcet" in failure(warm, "push", url)
    assert "there is no bucket bukcet" in warm.run(f"--cache-remote={url}").output


def test_options_of_s3(warm, s3):
    url = s3.replace("/cache", "/options") + "&region_name=us-east-1&verify=false&read_timeout=9&max_concurrency=2"
    assert "pushed 1 result" in warm.command("push", url).stdout
    assert "unknown option regoin_name; did you mean region_name?" in failure(warm, "push", f"{s3}&regoin_name=x")


def test_a_denied_delete_is_no_success(warm, s3):
    import boto3

    url, keys = s3.replace("//bucket/", "//guarded/"), {"aws_access_key_id": "id", "aws_secret_access_key": "secret"}
    client = boto3.client("s3", endpoint_url=s3.partition("=")[2], region_name="us-east-1", **keys)
    client.create_bucket(Bucket="guarded")
    assert warm.command("push", url).returncode == 0
    rule = {"Principal": "*", "Resource": "arn:aws:s3:::guarded/*"}
    rules = [
        {**rule, "Effect": "Deny", "Action": "s3:DeleteObject"},
        {**rule, "Effect": "Allow", "Action": "s3:GetObject"},
    ]
    client.put_bucket_policy(Bucket="guarded", Policy=json.dumps({"Version": "2012-10-17", "Statement": rules}))
    assert "1 of 1 objects were not deleted" in failure(warm, "gc", "--remote", url, "--max-age=0s")


def test_a_long_transfer_is_no_silence(project, s3, monkeypatch):
    for name, value in servers.S3_VARIABLES.items():
        monkeypatch.setenv(name, value)
    content, port = os.urandom(36 << 20), urllib.parse.urlsplit(s3.partition("=")[2]).port
    project.write("cases/big", content)
    project.write("corpus.toml", '[corpus]\nitems = "cases/*"\n[corpus.stages.copy]\nrun = ["cp", "{item}", "{out}"]\n')
    project.run()
    digest = sha256(content).hexdigest()
    with servers.slow_line(port, 5 << 20) as slow:
        url = s3.replace("/cache", "/slow").replace(str(port), str(slow))
        with contextlib.closing(Client(Remote(url, [], 60))) as client:
            client.ask("pull", str(project.store))  # Its start is not what is timed.
            client._remote = Remote(url, [], 5)
            client.ask("push", str(project.store))
            client.ask("fetch", str(project.home / "blobs"), [digest])
    assert [each.read_bytes() == content for each in (project.home / "blobs").rglob(digest)] == [True]


@needs_postgres
@pytest.mark.skipif(not servers.pgbouncer_program(), reason="PgBouncer is not installed")
def test_behind_a_pooler():
    with servers.postgres() as direct, servers.pgbouncer(direct) as url:
        for writer in "ab":
            backend = open_backend(url, 10)
            for number in range(8):
                backend.put(f"packs/{writer}{number}", io.BytesIO(b"text"))
        assert len(backend.list("packs")) == 16


@needs_postgres
def test_the_documented_grants(warm):
    import psycopg

    (grants,) = re.findall(r"```sql\n(.*?)```", SHARING.read_text(), re.DOTALL)
    with servers.postgres() as url, psycopg.connect(url, autocommit=True) as owner:
        reader, writer = (url.replace("//team:", f"//{name}:") for name in ("cache_reader", "cache_writer"))
        for name in ("cache_reader", "cache_writer"):
            owner.execute(f"CREATE ROLE {name} LOGIN PASSWORD '{servers.PASSWORD}'")
        owner.execute(grants)
        assert "permission denied" in failure(warm, "push", reader)
        assert "pushed 1 result" in warm.command("push", writer).stdout
        warm.env["STILLGREEN_DIR"] = str(warm.home / "another")
        assert not warm.run(f"--cache-remote={reader}").ran
        assert "permission denied" in failure(warm, "gc", "--remote", reader, "--max-age=0s")
        assert "removed 1 pack" in warm.command("gc", "--remote", writer, "--max-age=0s").stdout
