"""The shape of the package."""

import ast
import sys
from pathlib import Path

import pytest

import pytest_stillgreen

PACKAGE = Path(pytest_stillgreen.__file__).parent
LAYERS = ["cli", "session", "adapters", "remote", "corpus", "decide", "store", "record", "observe", "inputs"]


def imports(layer):
    for path in (PACKAGE / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((0, alias.name.partition(".")[0]) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                yield node.level, node.module.partition(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    assert {name for level, name in imports(layer) if level} <= {*LAYERS[LAYERS.index(layer) + 1 :], "api"}


@pytest.mark.parametrize("layer", LAYERS[3:])
def test_only_the_session_and_adapters_know_pytest(layer):
    outside = {name for level, name in imports(layer) if not level} - sys.stdlib_module_names
    allowed = {
        "store": {"filelock"},
        "corpus": {"filelock", "sqlglot"},
        "remote": {"cryptography", "fsspec", "psycopg"},
    }
    assert outside == allowed.get(layer, set())


def test_public_names():
    assert [getattr(pytest_stillgreen, name).__name__ for name in pytest_stillgreen.__all__] == [
        "Completed",
        "Decision",
        "Inputs",
        "Plan",
        "Violation",
    ]
