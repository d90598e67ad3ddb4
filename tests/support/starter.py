"""Starts pytest by forking a process that has already imported it, which halves the time of a small run."""

import json
import os
import select
import signal
import subprocess
import sys
from functools import cache

# It runs from a text: a file would be project code that was loaded before the plugin.
SERVER = """
import gc, json, os, runpy, sys
import pytest, pytest_stillgreen.session.start, pytest_stillgreen.session.run, pytest_stillgreen.source.analysis
list(map(__import__, (f"_pytest.{name}" for name in sys.modules["_pytest.config"].default_plugins)))

def serve():
    gc.collect()
    gc.freeze()  # Or each fork would copy the pages that its collections touch.
    for line in sys.stdin:
        if not (pid := os.fork()):
            return json.loads(line)
        print(pid, flush=True)
        sys.stdin.readline()
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
    sys.exit()

def become(arguments, folder, environment, log):
    for stream, path, flags in (0, os.devnull, os.O_RDONLY), (1, log, os.O_WRONLY | os.O_APPEND):
        os.dup2(opened := os.open(path, flags), stream)
        os.close(opened)
    os.dup2(1, 2)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:1] = [folder, *environment["PYTHONPATH"].split(os.pathsep)]
    sys.argv[1:] = arguments

become(*serve())
runpy._run_module_as_main("pytest")
"""


def can_start(environment, usual):
    """Python and the C library read these as a process starts."""
    names = {name for name in (*environment, *usual) if name.startswith(("PYTHON", "LANG", "LC_", "LD_", "TZ", "COV"))}
    return hasattr(os, "fork") and all(environment.get(name) == usual.get(name) for name in names)


def start(arguments, folder, environment, log, timeout):
    """Returns the exit code."""
    server = _server()
    server.stdin.write(json.dumps([arguments, str(folder), environment, str(log)]).encode() + b"\n")
    pid = int(server.stdout.readline())
    server.stdin.write(b"\n")
    if not select.select([server.stdout], [], [], timeout)[0]:
        os.kill(pid, signal.SIGKILL)
    return int(server.stdout.readline())


def stop():
    if _server.cache_info().currsize:
        _server().communicate()
        _server.cache_clear()


@cache
def _server():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    return subprocess.Popen([sys.executable, "-c", SERVER], cwd="/", env={"LANG": "C.UTF-8"}, **pipes)
