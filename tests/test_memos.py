"""Each way to do work once hands that work's inputs to later tests."""

import re
from pathlib import Path

import pytest

CATALOGUE = (Path(__file__).parent.parent / "testdata" / "memos.txt").read_text()
MEMOS = dict(re.findall(r"^=== (\w+)\n(.*?)(?=^===|\Z)", CATALOGUE, re.DOTALL | re.MULTILINE))
FIRST_USES = {
    "test": "def test_{0}():\n    assert memo_{0}.get()\n",
    "fixture": "@pytest.fixture(scope='module')\ndef {0}():\n    memo_{0}.get()\ndef test_{0}({0}):\n    pass\n",
    "import": "{0} = memo_{0}.get()\n",
}
UNSEEN = {"subclasshook", "table_that_is_attached_during_the_call"}
LIMITS = {"test": UNSEEN, "fixture": UNSEEN, "import": UNSEEN | {"partial_cache", "borg"}}
LATER_USE = "def test_{0}():\n    assert memo_{0}.get() == 1\n"


def for_each(names, template):
    return "import pytest\n" + "".join(f"import memo_{name}\n{template.format(name)}" for name in names)


@pytest.mark.parametrize("first_use", FIRST_USES)
def test_later_users_inherit_the_work(project, first_use):
    # A change to the standard library's state at import is an input of every test.
    names = [name for name in MEMOS if not (first_use == "import" and name.startswith("process_"))]
    for name in names:
        project.write(f"work_{name}.py", "def make(*_):\n    return 1\n")
        project.write(f"memo_{name}.py", f"from work_{name} import make\n{MEMOS[name]}")
    project.write("test_first.py", for_each(names, FIRST_USES[first_use]))
    project.write("test_later.py", for_each(names, LATER_USE))
    assert project.run().exit == 0

    for broken in names[::2], names[1::2]:
        for name in names:
            project.write(f"work_{name}.py", f"def make(*_):\n    return {2 if name in broken else 1}\n")
        outcome = project.run("--tb=no")
        missed = {name for name in broken if f"test_later.py::test_{name}" not in outcome.failed}
        assert missed == LIMITS[first_use].intersection(broken)
        # Attributes are known by name, and many of the forms use the same one.
        needless = [name for name in names if name not in broken and f"test_later.py::test_{name}" in outcome.ran]
        assert len(needless) < len(broken) / 2
