import os

import pytest

from pytest_stillgreen.inputs.disk import Disk, Hint, signature
from pytest_stillgreen.inputs.places import Places
from pytest_stillgreen.inputs.real import tidy


@pytest.fixture
def places(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "repository/.git").mkdir(parents=True)
    return Places(str(tmp_path / "repository/app [1]"), ignored=["logs", "*.tmp"])


@pytest.mark.parametrize(
    ("path", "spellings"),
    [
        ("repository/app [1]/a/b.txt", ["a/b.txt"]),
        ("repository/app [1]/~/b.txt", ["./~/b.txt"]),
        ("repository/common/b.txt", ["../common/b.txt"]),
        (".apprc", ["~/.apprc", "../../.apprc"]),
    ],
)
def test_spellings_lead_back_to_the_path(places, tmp_path, path, spellings):
    assert places.spellings(str(tmp_path / path)) == spellings
    assert {places.absolute(each) for each in spellings} == {str(tmp_path / path)}


def test_ignored_paths(places):
    names = ["logs", "logs/a/b", "a/b.tmp", "a/__pycache__/b.pyc", ".coverage", "logs.py", "a/logs", ".coveragerc"]
    assert [places.is_ignored(places.absolute(name)) for name in names] == [True] * 5 + [False] * 3


def test_parent_of_a_link_is_the_parent_of_its_target(tmp_path):
    (tmp_path / "deep/down").mkdir(parents=True)
    (tmp_path / "link").symlink_to("deep/down")
    assert tidy(f"{tmp_path}/link/../a.txt") == f"{tmp_path.resolve()}/deep/a.txt"


def test_hint_is_used_only_while_the_signature_holds(places, tmp_path):
    path, disk = tmp_path / "data", Disk(places)
    path.write_text("one")
    disk.hints[str(path)] = Hint(signature(path.stat()), "remembered")
    assert disk.content(str(path)) == "remembered"
    os.utime(path, (1, 1))
    assert len(disk.content(str(path))) == 64


def test_fresh_file_gets_no_hint(places, tmp_path, monkeypatch):
    path, disk = tmp_path / "data", Disk(places)
    path.write_text("one")
    for age_ns, hinted in ((1_000_000, False), (9_000_000_000, True)):
        monkeypatch.setattr(
            "pytest_stillgreen.inputs.real.real.time_ns", lambda age=age_ns: path.stat().st_ctime_ns + age
        )
        disk.content(str(path))
        assert bool(disk.new_hints) == hinted
