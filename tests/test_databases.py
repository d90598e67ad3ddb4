"""Tests that use a real PostgreSQL or MariaDB server, which these tests start on loopback."""

import os
import shutil
import subprocess
from urllib.parse import urlsplit

import pytest
from support import servers
from support.scenario import Player

from pytest_stillgreen.inputs.servers import version_of

psycopg = pytest.importorskip("psycopg")
pytestmark = pytest.mark.skipif(not servers.postgres_folder(), reason="needs PostgreSQL")

DJANGO = {
    "pytest.ini": "[pytest]\nDJANGO_SETTINGS_MODULE = settings\n",
    "shop/__init__.py": "",
    "shop/models.py": "from django.db import models\nclass Item(models.Model):\n    n = models.IntegerField()\n",
    "shop/migrations/__init__.py": "",
    "shop/migrations/0001_initial.py": """
from django.db import migrations, models
class Migration(migrations.Migration):
    operations = [
        migrations.CreateModel("Item", [("id", models.AutoField(primary_key=True)), ("n", models.IntegerField())]),
        migrations.RunSQL("insert into shop_item (n) values (1)"),
    ]
""",
    "test_it.py": """
from shop.models import Item
def test_first(db):
    assert Item.objects.get().n == 1
def test_second(db):
    assert Item.objects.get().n < 2
def test_without():
    assert Item(n=1).n
""",
}
WITH_A_DATABASE = {"test_it.py::test_first", "test_it.py::test_second"}


@pytest.fixture(scope="module")
def url():
    with servers.postgres() as url:
        with psycopg.connect(url) as connection:
            connection.execute("create table rates as select 1 as n")
        yield url


@pytest.fixture(scope="module")
def mariadb():
    if not shutil.which("mariadb-install-db"):
        pytest.skip("needs MariaDB")
    with servers.mariadb() as port:
        yield port


@pytest.fixture(params=["postgresql", "mysql", "pymysql"])
def django(request, project):
    if request.param == "postgresql":
        database = {"PORT": urlsplit(request.getfixturevalue("url")).port, "USER": "team", "PASSWORD": servers.PASSWORD}
    else:
        pytest.importorskip("MySQLdb" if request.param == "mysql" else "pymysql")
        database = {"PORT": request.getfixturevalue("mariadb"), "USER": "root"}
    engine = f"django.db.backends.{request.param.removeprefix('py')}"
    database |= {"ENGINE": engine, "HOST": "127.0.0.1", "NAME": project.home.name}
    shim = "import pymysql\npymysql.install_as_MySQLdb()\n" if request.param == "pymysql" else ""
    project.write("settings.py", f"{shim}INSTALLED_APPS = ['shop']\nDATABASES = {{'default': {database}}}\n")
    for name, text in DJANGO.items():
        project.write(name, text)
    Player(project).do_needs("pytest_django")
    return project


def ran(project, *arguments):
    outcome = project.run("--cache-explain", *arguments)
    assert outcome.exit == 0 and "fault" not in outcome.output, outcome.output
    return outcome.ran


def break_the_migration(project):
    project.replace("shop/migrations/0001_initial.py", "values (1)", "values (2)")


def test_djangos_test_database_is_the_runs_own(django):
    assert len(ran(django)) == 3
    assert not ran(django)
    assert "the version of the server" in django.command("why", "test_first", "--all").stdout
    break_the_migration(django)
    assert django.run().failed == WITH_A_DATABASE


def test_reused_database_counts_while_its_inputs_hold(django):
    ran(django, "--reuse-db")
    django.replace("test_it.py", "< 2", "< 1 + 1")
    assert ran(django, "--reuse-db") == {"test_it.py::test_second"}
    assert not ran(django, "--reuse-db")
    break_the_migration(django)
    for _ in range(2):  # It is not applied again, so these passes say nothing about it.
        outcome = django.run("--reuse-db")
        assert (outcome.exit, outcome.ran) == (0, WITH_A_DATABASE)
        assert "--create-db" in outcome.output
    assert django.run("--reuse-db", "--create-db").failed == WITH_A_DATABASE


def test_database_that_a_plain_run_has_rebuilt_is_not_the_runs_own(django):
    ran(django, "--reuse-db")
    assert django.pytest("--reuse-db", "--create-db").exit == 0
    django.replace("test_it.py", "< 2", "< 1 + 1")
    ran(django, "--reuse-db")
    assert ran(django, "--reuse-db") == {"test_it.py::test_second"}
    ran(django, "--reuse-db", "--create-db")
    assert not ran(django, "--reuse-db")


@pytest.mark.parametrize("client", ["psycopg", "psycopg2"])
def test_database_from_before_the_run(project, url, client):
    pytest.importorskip(client)
    project.write(
        "test_it.py",
        f"""
import {client} as client
from unittest import mock
held = []
def rate():
    held[:] = held or [client.connect({url!r})]
    cursor = held[0].cursor()
    cursor.execute("select n from rates")
    return cursor.fetchone()[0]
def test_mocked():
    with mock.patch("{client}.connect") as connect:
        assert client.connect() is connect()
def test_opens():
    assert rate() == 1
def test_uses_what_is_open():
    assert held[0].cursor().execute("select n from rates") != 0
""",
    )
    line = f"incremental_ignore_services = 127.0.0.1:{urlsplit(url).port}"
    assert line in project.run().output
    assert ran(project) == {"test_it.py::test_opens", "test_it.py::test_uses_what_is_open"}
    project.write("pytest.ini", f"[pytest]\n{line}\n")
    ran(project)
    assert not ran(project)


@pytest.mark.parametrize("client", ["psycopg", "psycopg2"])
@pytest.mark.parametrize("template", ["", "template postgres"])
def test_database_that_a_fixture_creates(project, url, client, template):
    pytest.importorskip(client)
    project.write(
        "test_it.py",
        f"""
import contextlib, pytest, {client} as client
def administer(statement):
    with contextlib.closing(client.connect({url.removesuffix("postgres") + "template1"!r})) as connection:
        connection.autocommit = True
        connection.cursor().execute(statement)
@pytest.fixture(scope="session")
def database():
    administer("create database made {template}")
    yield {url.removesuffix("postgres") + "made"!r}
    administer("drop database made")
def test_query(database):
    with contextlib.closing(client.connect(database)) as connection:
        assert connection.cursor().execute("select 1") != 0
""",
    )
    ran(project)
    assert bool(ran(project)) == bool(template)  # A copy has contents from before the run.


def test_server_that_is_gone_is_noticed(project):
    with servers.postgres() as url:
        project.write(
            "test_it.py",
            f"""
import psycopg
def test_makes_one():
    with psycopg.connect({url!r}, autocommit=True) as connection:
        assert connection.execute("create database made")
""",
        )
        ran(project)
        assert not ran(project)
    outcome = project.run("--cache-explain")
    assert outcome.failed and "does not answer" in outcome.output


@pytest.mark.parametrize("start", ["user", "runuser"])
def test_server_that_a_fixture_starts(project, start):
    if not shutil.which("strace") or (start == "runuser" and os.geteuid()):
        pytest.skip("needs strace, and root to become another user")
    project.write("schema.sql", "create table rates as select 1 as n")
    project.write(
        "test_it.py",
        f"""
import os, pathlib, subprocess, tempfile, psycopg, pytest
def call(program, *words):
    command = ["{servers.postgres_folder()}/" + program, *words]
    if {start == "runuser"}:
        subprocess.run(["/usr/sbin/runuser", "-u", "nobody", "--", *command], check=True, cwd="/")
    else:
        subprocess.run(command, check=True, cwd="/", user=None if os.geteuid() else "nobody")
@pytest.fixture(scope="session")
def connection():
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        call("initdb", "-D", folder + "/data", "-Uteam", "-N")
        call("pg_ctl", "start", "-D", folder + "/data", "-l", folder + "/log", "-o", f"-h '' -k {{folder}}")
        with psycopg.connect(host=folder, user="team", dbname="postgres") as connection:
            connection.execute(pathlib.Path("schema.sql").read_text())
            yield connection
        call("pg_ctl", "stop", "-D", folder + "/data", "-m", "immediate")
def test_first(connection):
    assert connection.execute("select n from rates").fetchone() == (1,)
def test_second(connection):
    assert connection.execute("select n from rates").fetchone() < (2,)
""",
    )
    ran(project)
    assert not ran(project)
    project.replace("schema.sql", "1", "2")
    assert project.run().failed == WITH_A_DATABASE


@pytest.mark.parametrize("server", ["running", "own"])
def test_pytest_postgresql(project, url, server):
    Player(project).do_needs("pytest_postgresql", "strace")
    factory = f"postgresql_noproc(port={urlsplit(url).port}, user='team', password={servers.PASSWORD!r}, load=SCHEMA)"
    if server == "own":  # It does not start as root.
        wrapper = f'#!/bin/sh\nexec {servers.postgres_folder()}/pg_ctl "$@"\n'
        if os.geteuid() == 0:
            become = "setpriv --reuid nobody --regid nogroup --clear-groups --inh-caps +dac_override"
            wrapper = wrapper.replace("exec", f"exec {become} --ambient-caps +dac_override")
            wrapper = wrapper.replace("\n", f"\nchown -R nobody {project.home}/base\n", 1)
        project.write("../pg_ctl", wrapper)
        factory = f"postgresql_proc(executable='{project.home}/pg_ctl', load=SCHEMA)"
    project.write("schema.sql", "create table rates as select 1 as n")
    project.write(
        "test_it.py",
        f"""
import pathlib
from pytest_postgresql import factories
SCHEMA = [pathlib.Path("schema.sql")]
server = factories.{factory}
connection = factories.postgresql("server")
def test_first(connection):
    assert connection.execute("select n from rates").fetchone() == (1,)
def test_second(connection):
    assert connection.execute("select n from rates").fetchone() < (2,)
""",
    )
    arguments = [f"--basetemp={project.home}/base"]
    ran(project, *arguments)
    assert not ran(project, *arguments)
    project.replace("schema.sql", "1", "2")
    assert project.run(*arguments).failed == WITH_A_DATABASE


def test_version_of_postgres(url):
    address = urlsplit(url).netloc.rpartition("@")[2]
    assert version_of(address, "postgresql team") == version_of(address, "postgresql other")
    assert "postmaster.c" in version_of(address, "postgresql team") or "startup.c" in version_of(
        address, "postgresql team"
    )
    with servers.postgres(login="trust") as open_url:
        version = version_of(urlsplit(open_url).netloc.rpartition("@")[2], "postgresql team")
    assert version in subprocess.check_output([f"{servers.postgres_folder()}/postgres", "-V"], text=True)


def test_version_of_mariadb(mariadb):
    assert "MariaDB" in version_of(f"127.0.0.1:{mariadb}", "mysql")
