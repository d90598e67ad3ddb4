"""Which digests an edit moves."""

import pytest

from pytest_stillgreen.inputs.model import Kind
from pytest_stillgreen.source.passive import ALWAYS_LOADED
from pytest_stillgreen.source.sources import Source

TEXT = '''
import os, sys
LIMIT = 1
def add(a, b=2):
    """Sums."""
    return a + b
class Box:
    size = 1
    def open(self):
        return "open"
class TestBox:
    @pytest.mark.parametrize("n", [1])
    def test_n(self, n):
        assert n
'''
NAMES = ("os", "sys", "LIMIT", "add", "Box", "TestBox", "TestBox.test_n", "TestBox.test_n@marks", "fresh")


def digests(text):
    source = Source("lib.py", "lib.py", text if isinstance(text, bytes) else text.encode())
    names = {name: source.digest(Kind.BINDING, name) for name in NAMES}
    bodies = {f"{name}()": source.digest(Kind.FUNCTION, name) for name in ("add", "Box.open", "TestBox.test_n")}
    return names | bodies


@pytest.mark.parametrize(
    ("old", "new", "moved"),
    [
        ("return a + b", "return (\n        a + b  # Plainly.\n    )", []),
        ('"open"', "'open'", []),
        ("import os, sys", "import sys\nimport os", []),
        ("import os, sys", "import os, json as sys", ["sys"]),
        ("LIMIT = 1", "LIMIT = 1.0", ["LIMIT"]),
        ("LIMIT = 1", "LIMIT = True", ["LIMIT"]),
        ("LIMIT = 1", "LIMIT = '0x1'", ["LIMIT"]),
        ("LIMIT = 1", "LIMIT = 1\nfresh = 2", ["fresh"]),
        ("a + b", "a - b", ["add()"]),
        ("b=2", "b=3", ["add"]),
        ("Sums.", "Adds.", ["add"]),
        ("return a + b", "yield a + b", ["add", "add()"]),
        ("def add", "async def add", ["add"]),
        ('"open"', '"shut"', ["Box.open()"]),
        ("size = 1", "size = 1\n    def close(self): pass", ["Box"]),
        ("[1]", "[1, 2]", ["TestBox.test_n@marks"]),
        ("assert n", "assert n\n    def test_more(self): pass", []),
        ("import os, sys", "import os, sys\nfrom other import *", list(NAMES)),
    ],
)
def test_edit_moves_only_its_digests(old, new, moved):
    before, after = digests(TEXT), digests(TEXT.replace(old, new))
    assert [name for name in before if before[name] != after[name]] == moved


@pytest.mark.parametrize(
    "saved", [TEXT.replace("\n", "\r\n").encode(), TEXT.encode("utf-8-sig"), TEXT.replace("    ", "\t").encode()]
)
def test_the_way_a_file_is_saved_does_not_count(saved):
    assert digests(saved) == digests(TEXT)


@pytest.mark.parametrize("broken", [b"def (", b"\0", TEXT.encode("utf-16")])
def test_text_that_does_not_parse_matches_nothing(broken):
    assert not set(digests(broken).values()) & set(digests(TEXT).values())


def test_modules_that_count_as_loaded_are_loaded_before_any_test_file(project):
    project.write("conftest.py", f"import sys\nassert not {set(ALWAYS_LOADED)} - sys.modules.keys()\n")
    project.write("test_it.py", "def test_it():\n    pass\n")
    outcome = project.run()
    assert outcome.exit == 0, outcome.output


def test_long_row_of_elif_is_analysed():
    text = "def pick(n):\n    if n == 0: pass\n" + "".join(f"    elif n == {n}: pass\n" for n in range(1, 350))
    assert "pick" in Source("lib.py", "lib.py", text.encode()).outline.bodies
