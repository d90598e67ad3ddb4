"""Which changes void what a child has seen."""

import subprocess
import time

import pytest

from pytest_stillgreen.inputs.changes import changed_since_use
from pytest_stillgreen.inputs.model import Kind

PROJECT = "mkdir v1 v2 v1/sub; echo 1 > v1/a; echo 1 > v1/b; echo 2 > v2/a; ln -s v1 current; ln -s current/a alias"
CASES = [
    (Kind.FILE, "v1/a", "echo 2 > v1/a", True),
    (Kind.FILE, "alias", "echo 2 > v1/a", True),
    (Kind.FILE, "v1/a", "echo 2 > v1/b; touch v1/c new", False),
    (Kind.FILE, "v1", "touch v1/c", False),
    (Kind.STATUS, "v1/a", "chmod +x v1/a", True),
    (Kind.EXISTS, "v1/a", "echo 2 > v1/a", False),
    (Kind.EXISTS, "v1/a", "rm v1/a", True),
    (Kind.EXISTS, "v1/a", "rm -r v1", True),
    (Kind.EXISTS, "v1/never", "touch new", False),
    (Kind.EXISTS, "v1/own", "touch v1/own; rm v1/own", False),
    (Kind.LINK, "current", "ln -sfn v2 current", True),
    (Kind.LINK, "alias", "rm v1/a", False),
    (Kind.FILE, "current/a", "ln -sfn v2 current", True),
    (Kind.FILE, "alias", "ln -sfn v2 current", True),
    (Kind.FILE, "own/a", "ln -s v2 own", False),
    (Kind.FILE, "own/a", "ln -s v2 own; echo 3 > v2/a", True),
    (Kind.FILE, "v1/a", "mv v1 old; mv v2 v1", True),
    (Kind.FILE, "loop", "true", False),
    (Kind.LISTING, "v1", "touch v1/c", True),
    (Kind.LISTING, "current", "rm v1/b", True),
    (Kind.LISTING, "v1", "echo 2 > v1/a; touch v1/sub/c", False),
    (Kind.LISTING, "v1", "mkdir v1/own v1/sub/own", False),
    (Kind.LISTING, "v1", "touch v1/c v1/own", True),
    (Kind.LISTING, "v1", "touch v1/own; sleep 0.1; rm v1/b", True),
    (Kind.LISTING, "v2", "touch v2/own; rm v2/own", False),
    (Kind.LISTING, "v2", "mkdir v2/c", True),
]


@pytest.mark.parametrize(("kind", "path", "change", "is_void"), CASES)
def test_change(tmp_path, kind, path, change, is_void):
    subprocess.run(f"{PROJECT}; ln -s loop loop", shell=True, cwd=tmp_path, check=True)
    time.sleep(0.03)
    since = time.time_ns()
    time.sleep(0.03)
    subprocess.run(change, shell=True, cwd=tmp_path, check=True)
    own_folders = {str(tmp_path / "v2")}
    found = changed_since_use(kind, str(tmp_path / path), since, lambda each: each.endswith("/own"), own_folders)
    assert found == is_void
