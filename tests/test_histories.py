"""Over random histories of edits and runs, the incremental verdict equals the full one."""

import tempfile
from pathlib import Path

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from support.project import Project

# Each knob is 1 to begin with, and reaches the test of its name by another route.
FILES = {
    "base.py": """
import functools, os
CONSTANT = {constant}
KNOWN = dict()
def register(function):
    KNOWN["it"] = function
    return function
def body():
    return {body}
def default(n={default}):
    return n
def slow():
    return {memoised}
@functools.cache
def memoised():
    return slow()
_text = None
def data():
    global _text
    if _text is None:
        with open("data.txt") as file:
            _text = file.read()
    return int(_text)
class Base:
    attribute = {attribute}
    def override(self):
        return 1
""",
    "lib.py": """
import os, base
DERIVED = base.CONSTANT * base.body()
VARIABLE = int(os.environ["KNOB"])
@base.register
def registered():
    return 1
if {registry} != 1:
    base.register(lambda: 0)
class Child(base.Base):
    def {method}(self):
        return 0
""",
    "late.py": "LATE = {late}\n",
    "data.txt": "{data}",
    "conftest.py": """
import pytest
@pytest.fixture(scope="session")
def shared():
    return {fixture}
""",
}
CHECKS = {
    "constant": "lib.DERIVED",
    "body": "base.body()",
    "default": "base.default()",
    "memoised": "base.memoised()",
    "data": "base.data()",
    "attribute": "lib.Child.attribute",
    "override": "lib.Child().override()",
    "registry": "base.KNOWN['it']()",
    "variable": "lib.VARIABLE",
    "late": "__import__('late').LATE",
    "fixture": "request.getfixturevalue('shared')",
}
TESTS = "import base, lib\n" + "".join(
    f"def test_{name}(request):\n    assert {check} == 1\n" for name, check in CHECKS.items()
)
EDITS = st.dictionaries(st.sampled_from(sorted(CHECKS)), st.sampled_from(["1", "+1", "2"]), min_size=1, max_size=4)


class History(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.scratch = tempfile.TemporaryDirectory()
        self.project = Project(Path(self.scratch.name))
        self.knobs = dict.fromkeys(CHECKS, "1")

    @initialize()
    def record(self):
        self.project.write("test_a.py", TESTS)
        self.project.write("test_b.py", TESTS)
        self.edit({})
        assert self.project.run().exit == 0

    @rule(edits=EDITS, selection=st.sampled_from([(), (), ("test_b.py",), ("-k", "a.py or data"), ("--ff",)]))
    def edit_and_run(self, edits, selection):
        self.edit(edits)
        full, incremental = self.project.pytest(*selection), self.project.run(*selection)
        assert (incremental.exit, incremental.failed) == (full.exit, full.failed)

    @rule(edits=EDITS)
    def edit_and_stop_early(self, edits):
        self.edit(edits)
        assert self.project.run("-x").exit == self.project.pytest("-x").exit

    @rule()
    def revert(self):
        self.edit(dict.fromkeys(CHECKS, "1"))
        outcome = self.project.run()
        assert (outcome.exit, outcome.failed) == (0, set())

    def edit(self, edits):
        self.knobs.update(edits)
        self.project.env["KNOB"] = self.knobs["variable"]
        method = {"1": "spare", "+1": "other", "2": "override"}[self.knobs["override"]]
        for name, text in FILES.items():
            self.project.write(name, text.format(method=method, **self.knobs))

    def teardown(self):
        self.scratch.cleanup()


TestHistory = History.TestCase
TestHistory.settings = settings(
    max_examples=5,
    stateful_step_count=7,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
