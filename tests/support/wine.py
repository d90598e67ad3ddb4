"""Runs the projects of the tests on a Python for Windows, under Wine. `.ci/windows` sets that up."""

import os
import re
import subprocess
from pathlib import Path

PYTHON = os.environ.get("STILLGREEN_TEST_WINDOWS_PYTHON")
COMMAND = "import sys; from pytest_stillgreen.cli.main import main; sys.exit(main())"
_OF_WINE = {"WINEPREFIX": os.environ.get("WINEPREFIX", ""), "WINEDEBUG": "-all", "PYTHONUTF8": "1"}


def path(posix):
    return "Z:" + str(posix).replace("/", "\\")


def run(arguments, folder, variables):
    """Wine needs pipes for all three streams."""
    given = {**variables, **_OF_WINE, "WINEPATH": path(Path(PYTHON).parent)}
    given["PYTHONPATH"] = ";".join(map(path, variables["PYTHONPATH"].split(":")))
    done = subprocess.run(
        ["wine", PYTHON, *map(str, arguments)], cwd=folder, env=given, input=b"", capture_output=True, timeout=180
    )
    done.stdout, done.stderr = (
        re.sub("\r+\n", "\n", each.decode(errors="replace")) for each in (done.stdout, done.stderr)
    )
    return done
