"""The shape of the package."""

import ast
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pytest_stillgreen

PACKAGE = Path(pytest_stillgreen.__file__).parent
ROWS = [
    ["cli"],
    ["session"],
    ["adapters"],
    ["remote"],
    ["corpus"],
    ["shortcuts"],
    ["decide"],
    ["store"],
    ["record"],
    ["observe"],
    ["source", "inputs"],
]
LAYERS = [layer for row in ROWS for layer in row]


def imports(layer):
    """Each as the parts of its absolute name."""
    for path in (PACKAGE / layer).rglob("*.py"):
        package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}".split(".") for alias in node.names)


def test_each_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    (place,) = (place for place, row in enumerate(ROWS) if layer in row)
    allowed = {"api", "expiry", "quantities", "spelling"}.union(*ROWS[place:])
    assert {parts[1] for parts in imports(layer) if parts[0] == PACKAGE.name} <= allowed


@pytest.mark.parametrize("layer", LAYERS[3:])
def test_only_the_session_and_adapters_know_pytest(layer):
    outside = {parts[0] for parts in imports(layer)} - sys.stdlib_module_names - {PACKAGE.name}
    allowed = {
        "store": {"filelock"},
        "corpus": {"filelock", "psutil", "sqlglot"},
        "remote": {"cryptography", "fsspec", "psycopg", "s3fs"},
    }
    assert outside == allowed.get(layer, set())


def test_no_folder_is_crowded():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert len(list(folder.glob("[!_]*.py"))) <= 15, folder


def test_public_names():
    assert [getattr(pytest_stillgreen, name).__name__ for name in pytest_stillgreen.__all__] == [
        "Completed",
        "Decision",
        "Inputs",
        "Plan",
        "Violation",
    ]
