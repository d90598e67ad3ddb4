"""Names in the scripts of real shells."""

import random
import shutil
import subprocess

import pytest

from pytest_stillgreen.corpus import shell
from pytest_stillgreen.corpus.observed.command_line import CommandLine

PIECES = [*" \t\n'\"\\$`;&|<>()[]{}*?#~!é", "a", "$(touch ran)", "`touch ran`", "; touch ran;", "\nEOF\n", "$HOME"]
# Each script, and what it prints, with @ for the name.
SCRIPTS = [
    ("printf %s @", "@"),
    ("printf %s x@y '@' \"@\"", "x@y@@"),
    ('printf %s \'a "@" b\' "it\'s @"', 'a "@" bit\'s @'),
    ('printf %s "$(printf %s @ \'@\' "@")" @', "@@@@"),
    ("printf %s \"`printf %s @ '@'`\" @", "@@@"),
    ("# it's @\nprintf %s a#'@' # \"@", "a#@"),
    ('printf %s \\\' @ \\@ "\\"@" "\\@"', "'@@\"@\\@"),
    ('printf %s "${unset:-@}" ${unset:-@} $((1 << (2))) @', "@@4@"),
    ("cat <<EOF\nit's @ $(printf %s @)\nEOF\nprintf %s @", "it's @ @\n@"),
    ("cat <<'EOF'; cat <<-B\n$a `b` \\ '@\nEOF\n\t\"@\n\tB\nprintf %s @", "$a `b` \\ '@\n\"@\n@"),
    ("f() { printf %s @; }; (f); case @ in @) f;; esac", "@@"),
]


def run(program, script, name, folder):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    arguments = shell.command([program, "-c", script.replace("@", shell.marked(name))])
    done = subprocess.run(arguments, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL, text=True)
    assert not (folder / "ran").exists(), arguments
    return done


@pytest.mark.parametrize("program", ["sh", "bash"])
@pytest.mark.parametrize(("script", "printed"), SCRIPTS)
def test_name_stays_text(tmp_path, program, script, printed):
    chance = random.Random(script)
    for _ in range(25):
        name = "".join(chance.choices(PIECES, k=chance.randint(1, 6))) + "."
        assert run(program, script, name, tmp_path).stdout == printed.replace("@", name)


def test_forms_of_bash(tmp_path):
    assert run("bash", "printf %s $'\\'@\\t'; cat <<< @", "a' b", tmp_path).stdout == "'a' b\ta' b\n"
    assert run("bash", "echo $((@ + 1))", "a[$(touch ran)]", tmp_path).returncode


def test_plain_name_changes_nothing():
    assert shell.command(["sh", "-c", f"cat {shell.marked('été/a-1.txt')}"]) == ["sh", "-c", "cat été/a-1.txt"]


@pytest.mark.parametrize(
    "words",
    [
        "/bin/sh -ec SCRIPT name",
        "env A=1 timeout 5 bash -o pipefail -c SCRIPT",
        "bash --norc -euo pipefail -c -- SCRIPT",
        "zsh -c -e SCRIPT",
        "sh tool.sh -c name",
        "grep -c name",
        "sh -c",
    ],
)
def test_script_is_found(words):
    words = words.split()
    assert shell.script_index(words) == (words.index("SCRIPT") if "SCRIPT" in words else None)


@pytest.mark.parametrize(
    "script",
    [
        "^python a.py | ^python3.12 -m b && echo python",
        'if ! A=1 ^python a; then exec timeout 5 ^"python" -W error b; fi',
        'echo "$(^python a) python" `^python b` python $(true) python',
        "true && \\\n  ^python a # python\ncat <<EOF\npython\nEOF\n^python -c 'python'",
        "python -I a; python -X dev -uS a; ^python a -I; command -v python; > python",
        "case a in\npython|python3) true;; esac; names=(python a)",
        "python() { true; }; python",
    ],
)
def test_launcher_goes_only_before_python(tmp_path, script):
    line = CommandLine(["sh", "-c", script.replace("^", "")], str(tmp_path))
    assert line.with_launcher(["launch"], "")[2] == script.replace("^", "launch ")
