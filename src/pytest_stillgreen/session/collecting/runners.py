"""Tells a hash seed that tox picked from one that the user fixed.

tox does not say which it is. But a number that it drew is written nowhere, and one that the user chose is.
"""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...inputs.real import read_bytes

_SEED = "PYTHONHASHSEED"
_TOX = "TOX_ENV_NAME"
_CONFIGURATION_FILES = ("tox.ini", "tox.toml", "setup.cfg", "pyproject.toml", "toxfile.py")
_CONFIGURATION_OPTION = re.compile(r"\0(?:-c|--conf)[\0=]?([^\0]+)")
_ENV_FILE = re.compile(r"""\bfile(?:\|| *= *["'])(?:\{tox\w+\})?(?:\{/\}|(?<=\})/)?([^"'\r\n]+)""")
# People choose seeds such as 0 and 42. tox draws from 1 to 2**32 - 1, and on Windows from 1 to 1024.
_LEAST_DRAWN = 1 if sys.platform == "win32" else 1000


class _Process(NamedTuple):
    folder: Path
    command: str  # its words end in NUL
    variables: dict[str, str]


def picked_at_random(root: Path) -> list[str]:
    """The variables to which the runner gives a new value in each run. `root` is pytest's rootdir."""
    seed = os.environ.get(_SEED, "")
    if _TOX not in os.environ or not seed.isdecimal() or int(seed) < _LEAST_DRAWN:
        return []
    texts, files = [], list(_usual_files(root))
    for process in _ancestors():
        if process.variables.get(_TOX) == os.environ[_TOX] and process.variables.get(_SEED) != seed:
            return []  # A script between tox and pytest has set it.
        if _TOX not in process.variables:  # This is tox.
            texts += [process.command, *process.variables.values()]
            files += _files_of(process)
            break
    for path in set(files):
        text = _text_of(path)
        texts += [text, *(_text_of(path.parent / name.strip()) for name in _ENV_FILE.findall(text))]
    if re.search(rf"""(?:^|[\0\s=:"']){seed}\b""", "\n".join(texts)):
        return []
    return [_SEED]


def _usual_files(root: Path) -> Iterator[Path]:
    """Where tox's configuration may be, as far as that shows without asking its process."""
    work = Path(os.environ.get("TOX_WORK_DIR", root))
    for folder in (root, *root.parents, work.parent):
        yield from (folder / name for name in _CONFIGURATION_FILES)
    for own in ("~/.config", "~/Library/Application Support"):
        yield Path(os.path.expanduser(own), "tox", "config.ini")


def _files_of(tox: _Process) -> Iterator[Path]:
    """Those that its working folder, its options and its variables lead to."""
    for given in (".", *_CONFIGURATION_OPTION.findall(tox.command), tox.variables.get("TOX_CONFIG_FILE", ".")):
        yield tox.folder / given
        yield from (tox.folder / given / name for name in _CONFIGURATION_FILES)
    if own := tox.variables.get("TOX_USER_CONFIG_FILE"):
        yield tox.folder / own
    if folder := tox.variables.get("XDG_CONFIG_HOME"):
        yield Path(folder, "tox", "config.ini")


def _ancestors() -> Iterator[_Process]:
    """The processes above this one as they were started, nearest first. Only Linux shows them."""
    folder = Path("/proc/self")
    while parent := re.search(r"^PPid:\s*([1-9]\d*)", _text_of(folder / "status"), re.MULTILINE):
        folder = Path("/proc", parent[1])
        pairs = (each.partition("=") for each in _text_of(folder / "environ").split("\0"))
        yield _Process(folder / "cwd", _text_of(folder / "cmdline"), {name: value for name, _, value in pairs})


def _text_of(path: Path) -> str:
    if not os.path.isfile(path):  # Reading a named pipe would wait.
        return ""
    return os.fsdecode(read_bytes(str(path)) or b"")
