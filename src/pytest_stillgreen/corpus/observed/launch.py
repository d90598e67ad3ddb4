"""Starts a stage's Python with the observer of children in it. Run as a script, so that only Python gets its variables.

    launch.py LOG PROGRAM ARGUMENT...

`observe/boot/sitecustomize.py` reads the variables and removes them. Python's own children log beside LOG.
"""

import os
import sys


def _launch(log: str, arguments: list[str]) -> None:
    boot = os.path.join(os.path.dirname(os.path.dirname(os.path.dirname(__file__))), "observe", "boot")
    search_path = os.environ.get("PYTHONPATH")
    parts = (log, os.path.dirname(log), "", search_path)
    os.environ["STILLGREEN_BOOT"] = ",".join("" if each is None else "=" + os.fsencode(each).hex() for each in parts)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, (boot, search_path)))
    try:
        if os.name == "nt":  # There `exec` starts another process, and does not wait for it.
            sys.exit(__import__("subprocess").call(arguments))
        os.execvp(arguments[0], arguments)
    except OSError as error:  # As a shell would.
        sys.stderr.write(f"{arguments[0]}: {error.strerror}\n")
        sys.exit(127 if isinstance(error, FileNotFoundError) else 126)


if __name__ == "__main__":
    _launch(sys.argv[1], sys.argv[2:])
