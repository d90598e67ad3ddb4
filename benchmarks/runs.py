"""Run pytest in a child process and report what it did, whichever selector is under test."""

import argparse
import json
import os
import resource
import shlex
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
    outcomes: dict[str, str]  # passed, skipped or failed
    failed: set[str]
    broken: set[str]
    megabytes: float  # at the peak, of the largest process
    failed_after: dict[str, float]  # seconds from the start of the first test

    def is_worse_than(self, other: "Run") -> bool:
        """Whether something went wrong here that did not go wrong there."""
        return bool(self.failed - other.failed or self.broken - other.broken) or self.exit not in (0, 5, other.exit)


def parser_for_a_project(description: str) -> argparse.ArgumentParser:
    """The options of the scripts that compare selectors on any project."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("project", type=lambda text: Path(text).resolve())
    parser.add_argument("--python", required=True, type=os.path.abspath, help="has the project installed editable")
    parser.add_argument("--flag", action="append", help="a selector, e.g. --flag=--incremental --flag=--testmon")
    parser.add_argument("--args", default="tests", type=shlex.split, help="pytest's arguments")
    parser.add_argument(
        "--env", action="append", default=[], type=_variable, metavar="NAME=VALUE", help="a variable for every run"
    )
    return parser


def _variable(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def project_env(options: argparse.Namespace, scratch: Path) -> dict[str, str]:
    """`base_env` with the variables of `--env`. The store is where `remove_stores` looks, whatever the rootdir."""
    given = dict(options.env)
    if "PYTHONPATH" in given:
        given["PYTHONPATH"] += f"{os.pathsep}{TOOLS}"
    return base_env(options.python, scratch) | given | {"STILLGREEN_DIR": str(options.project / ".stillgreen")}


def require_a_verdict(plain: Run) -> None:
    """Ends the script unless plain pytest ran its tests. Some of them may have failed."""
    if plain.exit not in (0, 1) or not plain.ran:
        raise SystemExit(f"plain pytest exits {plain.exit} after {len(plain.ran)} tests:\n{plain.output[-2000:]}")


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
    seen = (
        json.loads(result.read_text()) if result.exists() else {"ran": {}, "outcomes": {}, "failed": {}, "broken": []}
    )
    return Run(
        code,
        output,
        seconds,
        seen["ran"],
        seen["outcomes"],
        set(seen["failed"]),
        set(seen["broken"]),
        usage.ru_maxrss / 1024,
        seen["failed"],
    )
