"""A small project on disk, and runs of pytest on it in a child process."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path

from . import starter, wine

# Loading every installed plugin would double the time of each run, so each project names its own.
PLUGINS = entry_points(group="pytest11")


@dataclass
class Outcome:
    exit: int
    output: str
    ran: set[str]
    failed: set[str]
    loaded: set[str]
    listed: set[str]  # the files of which items were made


class Project:
    def __init__(self, home: Path):
        self.home = home.resolve()
        self.root = self.cwd = self.home / "project"
        self.store = self.root / ".stillgreen"
        self._clock = time.time() - 10_000
        tools = self.home / "tools" / "site-packages"
        tools.mkdir(parents=True)
        shutil.copy(Path(__file__).with_name("probe.py"), tools)
        self.env = {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), "/usr/local/bin", "/usr/bin", "/bin"]),
            "HOME": str(self.home),
            "LANG": "C.UTF-8",
            "COLUMNS": "160",
            "PYTHONPATH": str(tools),
            "PROBE_RESULT": str(self.home / "probe.json"),
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
            "PYTEST_PLUGINS": "pytest_stillgreen.plugin,probe",
        }
        self.launcher = []
        self.may_fork = not wine.PYTHON
        self._usual_env = dict(self.env)
        self.write("pytest.ini", "[pytest]\n")

    def use_plugin(self, name):
        """Load the plugins of the installed package with this import name, if it has any."""
        module = "_hypothesis_pytestplugin" if name == "hypothesis" else name
        for plugin in PLUGINS:
            if plugin.module.partition(".")[0] == module and "looponfail" not in plugin.name:
                # Under the name "django", pytest would rewrite the assertions of all of Django.
                known_as = plugin.module if plugin.name == "django" else plugin.name
                self.env["PYTEST_ADDOPTS"] = f"{self.env.get('PYTEST_ADDOPTS', '')} -p {known_as}"

    def write(self, name, content):
        content = content.encode() if isinstance(content, str) else content
        path = self.cwd / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        if content.startswith(b"#!"):
            path.chmod(0o755)
        self._clock += 5  # Plain Python trusts a .pyc whose source has the same size and the same second.
        os.utime(path, (self._clock, self._clock))

    def replace(self, name, old, new):
        content = (self.cwd / name).read_bytes()
        assert old.encode() in content, f"{name} does not hold {old!r}"
        self.write(name, content.replace(old.encode(), new.encode(), 1))

    def shell(self, command):
        return subprocess.run(command, shell=True, cwd=self.cwd, env=self.env, capture_output=True, timeout=120)

    def pytest(self, *arguments, **options):
        result = Path(self.env["PROBE_RESULT"])
        result.unlink(missing_ok=True)
        log = self.home / "pytest.log"  # Not a pipe: a child that outlives the run would keep it open.
        log.unlink(missing_ok=True)
        log.touch()
        is_usual = self.may_fork and "--incremental" in arguments and not options
        if is_usual and starter.can_start(self.env, self._usual_env):
            code = starter.start(list(map(str, arguments)), self.cwd, self.env, log, timeout=180)
        else:
            code = self._start_afresh(arguments, log, options)
        seen = json.loads(result.read_text()) if result.exists() else {}
        names = (set(seen.get(key, ())) for key in ("ran", "failed", "loaded", "listed"))
        return Outcome(code, log.read_text(errors="replace"), *names)

    def _start_afresh(self, arguments, log, options):
        if wine.PYTHON:
            done = wine.run(["-m", "pytest", *arguments], self.cwd, self.env)
            log.write_text(done.stdout + done.stderr)
            return done.returncode
        with log.open("wb") as file:
            return subprocess.run(
                [*self.launcher, sys.executable, "-m", "pytest", *arguments],
                cwd=self.cwd,
                env=self.env,
                stdin=options.pop("stdin", subprocess.DEVNULL),
                stdout=file,
                stderr=file,
                timeout=180,
                **options,
            ).returncode

    def command(self, *arguments):
        if wine.PYTHON:
            return wine.run(["-c", wine.COMMAND, *arguments], self.cwd, self.env)
        program = Path(sys.executable).with_name("stillgreen")
        return subprocess.run(
            [program, *arguments], cwd=self.cwd, env=self.env, capture_output=True, text=True, timeout=120
        )

    def run(self, *arguments, **options):
        return self.pytest("--incremental", *arguments, **options)
