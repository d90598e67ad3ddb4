"""The daily work on a corpus: causes, pass rates, the baseline, and repeating a stage."""

import json
import re

import pytest

from pytest_stillgreen.corpus.judging.causes import ERROR, cause_of, first_error

MANIFEST = """
[corpus]
items = "cases/*"
[corpus.stages.build]
run = ["sh", "tool.sh", "{item}"]
[corpus.stages.check]
needs = ["build"]
run = ["true"]
"""
TOOL = """
case $(cat "$1") in
    syntax) echo "$1: In function 'main':" >&2; echo "$1:$$:7: error: expected ';' at 0x$$" >&2; exit 1;;
    crash) kill -SEGV $$;;
esac
"""
CASES = {**dict.fromkeys("abcdef", "syntax"), "g": "crash", "h": "fine", "i": "fine"}
SYNTAX = "error: expected ';' at N"


@pytest.fixture
def corpus(project):
    project.write("corpus.toml", MANIFEST)
    project.write("tool.sh", TOOL)
    for name, text in CASES.items():
        project.write(f"cases/{name}", text)
    return project


def standing(project, *arguments):
    outcome = project.run("--cache-report=../report.json", *arguments)
    (found,) = json.loads((project.home / "report.json").read_text())["corpora"]
    return outcome, found


@pytest.mark.parametrize("arguments", [["--no-incremental"], ["-p", "xdist", "-n2"]], ids=["plain", "xdist"])
def test_a_red_run_shows_groups_and_one_sample(corpus, arguments):
    outcome = corpus.run(*arguments)
    assert outcome.exit == 1 and "7 failed" in outcome.output
    assert "build  2 of 9 pass (22%)\ncheck  2 of 9 pass (22%)\n" in outcome.output
    groups = re.findall(r"^ +(\d)  build: (.*)$", outcome.output, re.MULTILINE)
    assert groups == [("6", SYNTAX), ("1", "it was killed by Segmentation fault, where 0 is expected")]
    assert outcome.output.count("\nrepeat it with:") == 1
    assert corpus.run(*arguments, "-v").output.count("\nrepeat it with:") == 7


def test_the_trend_and_what_has_moved(corpus):
    corpus.run()
    corpus.write("cases/a", "fine")
    corpus.write("cases/b", "fine")
    corpus.write("cases/h", "crash")
    outcome, found = standing(corpus)
    assert found["stages"][0] == {"stage": "build", "passed": 3, "total": 9, "earlier": [2]}
    assert found["newly_failing"] == ["corpus.toml::cases/h::build"] and len(found["newly_passing"]) == 4
    assert "3 of 9 pass (33%); earlier 2\n" in outcome.output and "newly failing: cases/h::build\n" in outcome.output
    assert [(each["count"], each["sample"]) for each in found["failures"]] == [
        (4, "corpus.toml::cases/c::build"),
        (2, "corpus.toml::cases/g::build"),
    ]
    assert "build: 3 of 9 pass (33%); earlier 2" in corpus.command("stats").stdout
    assert corpus.command("report", "-o", "../page.html").returncode == 0
    assert SYNTAX in (corpus.home / "page.html").read_text()
    assert not standing(corpus)[1]["newly_passing"]


def test_a_baseline_leaves_only_news_red(corpus):
    path = corpus.root / "corpus.baseline.json"
    assert corpus.run("--corpus-baseline").exit == 0
    assert json.loads(path.read_text())["cases/a::build"] == SYNTAX
    assert corpus.run().exit == corpus.pytest().exit == corpus.run().exit == 0
    outcome, found = standing(corpus)
    assert not outcome.ran and (found["failures"][0]["cause"], found["failures"][0]["known"]) == (SYNTAX, 6)
    corpus.write("cases/a", "fine")
    corpus.write("cases/h", "crash")
    outcome = corpus.run()
    assert outcome.failed == {"corpus.toml::cases/a::build", "corpus.toml::cases/h::build"}
    assert "listed as failing, and passing: cases/a::build" in outcome.output
    assert corpus.run("--corpus-baseline", "-k", "cases/a or cases/h").exit == 0
    assert sorted(json.loads(path.read_text())) == [f"cases/{name}::build" for name in "bcdefgh"]
    assert corpus.run().exit == 0
    path.unlink()
    assert len(corpus.run().failed) == 7


def test_a_baseline_excuses_no_other_test(corpus):
    corpus.write("test_it.py", "def test_it():\n    assert 1 == 2\n")
    assert corpus.pytest("--corpus-baseline").exit == 1


def test_a_damaged_baseline_is_named(corpus):
    corpus.write("corpus.baseline.json", "<<<<<<< HEAD")
    outcome = corpus.run()
    assert not outcome.ran and "corpus.toml: corpus.baseline.json is not valid JSON" in outcome.output


def test_the_message_repeats_the_stage(project):
    script = 'echo "$0 $TOKEN $1 $MODE $(cat)" >&2; exit 3'
    stage = f"run = ['sh', '-c', '{script}', '{{item}}', '{{env.LEVEL}}']\nstdin = '{{item}}'\n"
    stage += "env = { MODE = 'a b' }\npass_env = ['TOKEN']\n"
    project.write("corpus.toml", f"[corpus]\nitems = 'cases/*'\n[corpus.stages.run]\n{stage}")
    project.write("cases/it's $(x)", "text")
    project.env |= {"TOKEN": "a-long-secret", "LEVEL": "very high"}
    output = project.run().output
    assert "a-long-secret" not in output
    done = project.shell(re.search("^repeat it with: (.*)", output, re.MULTILINE)[1])
    assert (done.returncode, done.stderr) == (3, b"cases/it's $(x) a-long-secret very high a b text\n")
    assert project.shell(f"cat {re.search('its outputs and logs are in (.*)', output)[1]}/stderr").stdout == done.stderr


@pytest.mark.parametrize(
    ("stderr", "pattern", "cause"),
    [
        ("a.c:1:2: warning: cannot tell\nsrc/a.c:3:1: error: too many (12)\n", "", "error: too many (N)"),
        ('Traceback (most recent call last):\n  File "x.py"\n    raise Error\nKeyError: 5\n', "", "KeyError: N"),
        ("\x1b[31mfatal\x1b[0m: no /usr/lib/x.so here\n", "", "fatal: no … here"),
        ("only this/that\n", "", "only this/that"),
        ("error: E1\nrule E042 is broken\n", r"rule (\w+)", "E042"),
        ("", "", "it exited with 1"),
    ],
)
def test_cause(tmp_path, stderr, pattern, cause):
    (tmp_path / "stderr").write_text(stderr)
    (tmp_path / "stdout").touch()
    error = first_error(tmp_path, pattern)
    assert cause_of("it exited with 1" + f"\n{ERROR}{error}" * bool(error)) == cause
