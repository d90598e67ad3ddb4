"""A pytest plugin that shows what recording costs before any care for soundness: `speed.py --flag=-pbare_recorder`.

It notes the functions that each test enters, and commits one digest of their text. It sees no import, global, file,
variable or memo, and selects nothing. Needs Python 3.12.
"""

import ast
import functools
import hashlib
import os
import sqlite3
import sys
import tempfile
from collections.abc import Generator
from pathlib import Path
from types import CodeType

import pytest

TOOL, START = 3, sys.monitoring.events.PY_START
PROJECT = os.getcwd()
entered: list[CodeType] = []
folder = tempfile.TemporaryDirectory()
index = sqlite3.connect(Path(folder.name, "index"))


def note_entry(code: CodeType, _: int) -> object:
    entered.append(code)
    return sys.monitoring.DISABLE


def watch_new_modules(event: str, args: tuple[CodeType, ...]) -> None:
    if event == "exec" and (file := args[0].co_filename).startswith(PROJECT) and file.endswith(".py"):
        codes = [args[0]]
        for code in codes:
            sys.monitoring.set_local_events(TOOL, code, START)
            codes += (each for each in code.co_consts if isinstance(each, CodeType))


@functools.cache
def digests_in(file: str) -> dict[str, bytes]:
    text = Path(file).read_bytes() if os.path.isfile(file) else b""
    lines, nodes, digests = text.splitlines(), ast.parse(text).body, {}
    for node in nodes:
        if isinstance(node, ast.ClassDef):
            nodes += node.body
        elif isinstance(node, ast.FunctionDef):
            digests[node.name] = hashlib.sha256(b"\n".join(lines[node.lineno - 1 : node.end_lineno])).digest()
    return digests


def pytest_configure() -> None:
    index.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; CREATE TABLE results (test, key)")


def pytest_unconfigure() -> None:
    index.close()
    folder.cleanup()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item: pytest.Item) -> Generator[None, object, object]:
    while entered:
        code = entered.pop()
        sys.monitoring.set_local_events(TOOL, code, 0)
        sys.monitoring.set_local_events(TOOL, code, START)
    result = yield
    key = hashlib.sha256(b"".join(digests_in(code.co_filename).get(code.co_name, b"") for code in entered))
    with index:
        index.execute("INSERT INTO results VALUES (?, ?)", (item.nodeid, key.digest()))
    return result


sys.monitoring.use_tool_id(TOOL, "bare recorder")
sys.monitoring.register_callback(TOOL, START, note_entry)
sys.addaudithook(watch_new_modules)
