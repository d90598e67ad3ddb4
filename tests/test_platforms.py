"""Machines that lack what Linux has, and Pythons that this release does not know."""

import shutil
import subprocess
import sys

import pytest

TESTS = """
import multiprocessing, subprocess, sys, tempfile, lib
def test_spawn():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(lib.one)
def test_child():
    subprocess.run([sys.executable, "-c", "import lib; assert lib.two()"], check=True)
def test_temporary(tmp_path):
    with tempfile.NamedTemporaryFile("w") as file:
        assert open(file.name).read() == ""
    (tmp_path / "a").write_text(open("data.txt").read())
    assert (tmp_path / "a").resolve().read_text() == "data"
"""
STAGE = '[corpus]\nitems = "*.txt"\n[corpus.stages.look]\nrun = ["grep", "data", "{item}"]\n'
WITHOUT_PROC = ["unshare", "--mount", "--map-root-user", "sh", "-c", 'mount -t tmpfs none /proc && exec "$@"', "sh"]


def test_as_on_macos(project):
    """No /proc, strace, fanotify or inotify; the spawn method; and a temporary folder behind a link."""
    if not shutil.which("unshare") or subprocess.run([*WITHOUT_PROC, "true"], capture_output=True).returncode:
        pytest.skip("/proc cannot be hidden here")
    (project.home / "private").mkdir()
    (project.home / "tmp").symlink_to("private")
    project.env["TMPDIR"], project.may_fork, project.launcher = str(project.home / "tmp"), False, WITHOUT_PROC
    project.write("pytest.ini", "[pytest]\nincremental_disable_observers = strace fanotify inotify\n")
    project.write("lib.py", "def one():\n    return 1\ndef two():\n    return 2\n")
    project.write("test_it.py", TESTS)
    project.write("corpus.toml", STAGE)
    project.write("data.txt", "data")
    assert len(project.run().ran) == 4
    assert not project.run().ran
    for file, old, failed in [
        ("lib.py", "return 1", {"test_it.py::test_spawn"}),
        ("lib.py", "return 2", {"test_it.py::test_child"}),
        ("data.txt", "data", {"test_it.py::test_temporary", "corpus.toml::data.txt::look"}),
    ]:
        project.replace(file, old, "return 0")
        outcome = project.run()
        assert outcome.ran == outcome.failed == failed
        project.replace(file, "return 0", old)


@pytest.mark.parametrize(
    ("pretence", "reason"),
    [
        ("run._NEWEST_PYTHON = (3, 10)", "this release knows CPython up to 3.10, and this is cpython 3."),
        ("sys.abiflags = 't'", "a free-threaded Python cannot be observed yet"),
    ],
)
def test_it_steps_aside_on_an_unknown_python(project, pretence, reason):
    code = (
        f"import sys, sysconfig; sysconfig.get_config_vars()\nfrom pytest_stillgreen.session import run\n{pretence}\n"
    )
    (project.home / "tools/site-packages/pretence.py").write_text(code)
    project.write("test_it.py", "def test_it():\n    assert abs(1)\n")
    for _ in range(2):
        outcome = project.run("-p", "pretence")
        assert outcome.ran and outcome.exit == 0 and f"the cache is off, so every test runs: {reason}" in outcome.output


@pytest.mark.skipif(sys.platform != "linux", reason="strace is for Linux")
def test_an_old_strace_is_named(project):
    project.write("bin/strace", '#!/bin/sh\n[ "$1" = -V ] && echo "strace -- version 5.10" || exit 1\n')
    project.write("test_it.py", "import subprocess\ndef test_it():\n    subprocess.run(['true'], check=True)\n")
    project.env["PATH"] = f"{project.root}/bin:{project.env['PATH']}"
    for output in (project.run().output, project.command("check").stdout):
        assert "strace 5.10 is too old, and 5.15 or later is needed" in output
