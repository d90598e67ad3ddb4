"""Reads and plays the scripts in testdata/scenarios. Its README has the language."""

import importlib.util
import re
import shlex
import shutil
import sys
from dataclasses import dataclass

import pytest

from . import wine
from .project import Outcome, Project

CONDITIONS = {
    "linux": sys.platform == "linux" and not wine.PYTHON,
    "windows": bool(wine.PYTHON),
    "pytest8": pytest.version_tuple < (9,),
    "pytest9": pytest.version_tuple >= (9,),
    "python312": sys.version_info >= (3, 12),
    "python315": sys.version_info >= (3, 15),
}
BYSTANDER = "def test_bystander():\n    assert sorted([2, 1]) == [1, 2]\n"


@dataclass
class Scenario:
    name: str
    steps: list[list[str]]
    files: dict[str, str]


def parse(path):
    _, *parts = re.split(r"^=== (\S+)\n", path.read_text(encoding="utf-8"), flags=re.M)
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        script, *files = re.split(r"^-- (.+) --\n", body, flags=re.M)
        steps = [words for line in script.splitlines() if (words := shlex.split(line, comments=True))]
        texts = [text.rstrip("\n") + "\n" if text.strip() else "" for text in files[1::2]]
        yield Scenario(f"{path.stem}/{name}", steps, dict(zip(files[::2], texts, strict=True)))


class Player:
    def __init__(self, project: Project):
        self.project = project
        self.last = Outcome(0, "", set(), set(), set(), set())

    def play(self, scenario):
        for name, text in {"test_bystander.py": BYSTANDER, **scenario.files}.items():
            self.project.write(name, text)
        for verb, *arguments in scenario.steps:
            self.step = shlex.join([verb, *arguments])
            getattr(self, f"do_{verb}")(*arguments)

    def claim(self, holds, message):
        if not holds:
            pytest.fail(f"{self.step}: {message}\n{self.last.output}", pytrace=False)

    def do_needs(self, *names):
        for name in names:
            if importlib.util.find_spec(name):
                self.project.use_plugin(name)
            elif not CONDITIONS.get(name, shutil.which(name)):
                pytest.skip(f"needs {name}")

    def do_afresh(self):
        self.project.may_fork = False

    def do_write(self, name, text):
        self.project.write(name, _lines(text))

    def do_append(self, name, text):
        self.project.write(name, (self.project.cwd / name).read_bytes() + _lines(text).encode() + b"\n")

    def do_sub(self, name, old, new):
        self.project.replace(name, _lines(old), _lines(new))

    def do_sh(self, command):
        done = self.project.shell(command)
        self.claim(done.returncode == 0, f"exit {done.returncode}: {done.stderr.decode(errors='replace')}")

    do_holds = do_sh

    def do_env(self, *pairs):
        for name, _, value in (pair.partition("=") for pair in pairs):
            known = {**self.project.env, "PWD": str(self.project.cwd)}
            self.project.env[name] = re.sub(r"\$(\w+)", lambda found, known=known: known[found[1]], value)

    def do_unset(self, name):
        del self.project.env[name]

    def do_cd(self, folder):
        self.project.cwd = (self.project.cwd / folder).resolve()

    def do_run(self, *arguments):
        self.last = self.project.run("--cache-explain", *arguments)
        self.claim("INTERNALERROR" not in self.last.output, "pytest crashed")
        self.claim("after a fault" not in self.last.output, "the plugin had a fault")

    def do_record(self, *arguments):
        self.do_run(*arguments)
        self.do_exit("0")

    def do_warm(self, *arguments):
        self.do_record(*arguments)
        self.claim(self.last.ran, "the first run ran nothing")
        self.do_record(*arguments)
        self.do_idle()

    def do_exit(self, code):
        self.claim(self.last.exit == int(code), f"exit {self.last.exit}")

    def do_red(self):
        self.claim(self.last.exit not in (0, 5), "the run was green")

    def do_fails(self, *names):
        self.do_red()
        for name in names:
            self.claim(_among(name, self.last.failed), f"{name} should have failed")

    def do_ran(self, *names):
        for name in names:
            self.claim(_among(name, self.last.ran), f"{name} should have run")

    def do_cached(self, *names):
        for name in names:
            self.claim(not _among(name, self.last.ran), f"{name} ran needlessly")

    def do_idle(self):
        self.do_exit("0")
        self.claim(not self.last.ran, "tests ran needlessly")

    def do_imported(self, *files):
        for file in files:
            self.claim(file in self.last.loaded, f"{file} should have been imported")

    def do_spared(self, *files):
        for file in files:
            self.claim(file not in self.last.loaded, f"{file} was imported needlessly")

    def do_skimmed(self, *files):
        self.do_imported(*files)
        for file in files:
            self.claim(file not in self.last.listed, f"the items of {file} were made needlessly")

    def do_says(self, *texts):
        for text in texts:
            self.claim(text.lower() in self.last.output.lower(), f"the output lacks {text!r}")

    def do_unseen(self, *names):
        self.do_cached(*names)
        self.last = self.project.pytest("--no-incremental")
        self.do_fails(*names)


def _lines(text):
    return text.replace("\\n", "\n")


def _among(name, nodeids):
    return any(nodeid.endswith(name) for nodeid in nodeids)
