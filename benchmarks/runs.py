"""Run pytest in a child process and report what it did, whichever selector is under test."""

import json
import os
import resource
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

TOOLS = Path(__file__).resolve().parent
MEMORY_CAP = 6 << 30
TIMED_OUT = -1000


@dataclass
class Run:
    exit: int
    output: str
    seconds: float
    ran: dict[str, float]
    failed: set[str]
    broken: set[str]
    megabytes: float  # at the peak
    to_first_failure: float | None  # seconds from the start of the first test


def base_env(python: str, scratch: Path) -> dict[str, str]:
    """A small fixed environment, with bytecode caching on as it is for users."""
    (scratch / "tmp").mkdir(exist_ok=True)  # Some suites list it, so others must not write there.
    return {
        "TMPDIR": str(scratch / "tmp"),
        "PATH": f"{Path(python).parent}:/usr/local/bin:/usr/bin:/bin",
        "HOME": str(scratch),
        "LANG": "C.UTF-8",
        "PYTHONPATH": str(TOOLS),
        "PROBE_RESULT": str(scratch / "probe.json"),
    }


def remove_stores(project: Path) -> None:
    shutil.rmtree(project / ".stillgreen", ignore_errors=True)
    for store in project.glob(".testmondata*"):
        store.unlink()


def run_pytest(python: str, args: list[str], cwd: Path, env: dict[str, str], timeout: float) -> Run:
    result = Path(env["PROBE_RESULT"])
    result.unlink(missing_ok=True)
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        child = subprocess.Popen(
            [python, "-m", "pytest", "-p", "probe", *args],
            cwd=cwd,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        resource.prlimit(child.pid, resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
        watchdog = threading.Timer(timeout, os.killpg, (child.pid, signal.SIGKILL))
        watchdog.start()
        _, status, usage = os.wait4(child.pid, 0)  # Waiting with a timeout polls, which would round the time up.
        child.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.perf_counter() - start
        watchdog.cancel()
        code = TIMED_OUT if seconds >= timeout else child.returncode
        log.seek(0)
        output = log.read().decode(errors="replace")
    seen = json.loads(result.read_text()) if result.exists() else {"ran": {}, "failed": [], "broken": []}
    return Run(
        code,
        output,
        seconds,
        seen["ran"],
        set(seen["failed"]),
        set(seen["broken"]),
        usage.ru_maxrss / 1024,
        seen.get("to_first_failure"),
    )
