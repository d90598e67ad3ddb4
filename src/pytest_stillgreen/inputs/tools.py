"""The digest of a program: its bytes, and those of whatever it hands over to."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Mapping

from .disk import Disk
from .model import ABSENT, digest_of
from .places import Places
from .real import follow_links, has_a_folder, read_bytes, real, shebang, status

_DEPTH = 5
_UNKNOWN = "\0"  # a program that never counts as the same
_SCRIPT_SIZE = 1 << 16
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh")
_EXEC = re.compile(rb"""^[ \t]*exec[ \t]+["']?([\w./+-]+)["']?(?:\s|$)""", re.MULTILINE)
_MANAGERS = ("pyenv", "rbenv", "nodenv", "goenv", "jenv", "plenv", "asdf", "mise")


def executable(path: str) -> str | None:
    """The program at a path. On Windows its name may lack one of the endings in PATHEXT."""
    endings = os.environ.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").lower().split(";") if os.name == "nt" else []
    candidates = [path] if not endings or path.lower().endswith(tuple(endings)) else [path + each for each in endings]
    return next((each for each in candidates if os.path.isfile(each) and os.access(each, os.X_OK)), None)


class Tools:
    def __init__(self, places: Places, disk: Disk, environment: Mapping[str, str]) -> None:
        self._places, self._disk, self._environment = places, disk, environment

    def digest(self, name: str, depth: int = 0) -> str:
        if name == _UNKNOWN:
            return os.urandom(16).hex()
        path = self._which(self._places.absolute(name) if has_a_folder(name) else name)
        if path is None:
            return ABSENT
        behind = self._behind(path) if depth < _DEPTH else ()
        return digest_of(self._disk.content(path), [self.digest(each, depth + 1) for each in behind])

    def _which(self, name: str) -> str | None:
        return executable(name) if has_a_folder(name) else shutil.which(name, path=self._environment.get("PATH"))

    def _behind(self, path: str) -> Iterator[str]:
        """The interpreter of its `#!` line, what a shell script ends in, and what a version manager picks."""
        runners = [word for word in shebang(path) if not word.startswith("-")][:2]
        yield from runners
        if any(real.split(each)[1] in _SHELLS for each in runners):
            yield from (real.fsdecode(word) for word in _EXEC.findall(read_bytes(path, size=_SCRIPT_SIZE) or b""))
        if manager := self._manager_of(path):
            if real.split(path)[0] not in map(real.normpath, self._environment.get("PATH", "").split(os.pathsep)):
                yield _UNKNOWN  # The name may come from a remote, which must not choose what runs here.
                return
            try:
                asked = [manager, "which", real.split(path)[1]]
                answer = subprocess.run(asked, capture_output=True, env=self._environment, timeout=30, check=False)
                yield real.fsdecode(answer.stdout).strip() or "/"
            except (OSError, subprocess.TimeoutExpired):
                yield "/"

    def _manager_of(self, path: str) -> str | None:
        folder, name = real.split(path)
        home, last = real.split(folder)
        if last == "shims" and (manager := real.split(home)[1].lstrip(".")) in _MANAGERS:
            return self._which(real.join(home, "bin", manager)) or self._which(manager)
        rustup = real.join(folder, "rustup")
        is_proxy = name != "rustup" and status(rustup) and os.path.samefile(follow_links(path), rustup)
        return rustup if is_proxy else None
