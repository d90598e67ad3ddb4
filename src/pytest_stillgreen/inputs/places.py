"""Paths in a form that survives a move of the checkout, the environment or the home folder."""

import fnmatch
import os
import re
import sys
from collections.abc import Iterable, Mapping

from .masks import unmasked
from .real import SEP, real, status
from .roles import SYSTEM

# Tools keep their own state in these. They change on every run and decide no verdict.
_TOOL_STATE = re.compile(
    r"[/\\](?:__pycache__|\.stillgreen|\.hypothesis|\.(?:pytest|mypy|ruff)_cache|\.coverage(?:\.[^/\\]*)?)(?:[/\\]|$)"
)
_BY_AN_INSTALLER = re.compile(r"(?:/bin/[^/]+|/_\w*editable[^/]*\.py|\.pth|/direct_url\.json|/pyvenv\.cfg)$")
_MACHINE_STATE = ("/proc/", "/sys/", "/dev/")


class Places:
    def __init__(self, root: str, ignored: Iterable[str] = (), own: Iterable[str] = ()) -> None:
        """`ignored` holds the user's patterns, `own` the plugin's folders."""
        self.root = root
        self._inside = root.rstrip(SEP) + SEP
        self._repository = _repository_around(root).rstrip(SEP) + SEP
        self._anchors = {"<python>": sys.base_prefix, "<env>": sys.prefix, "~": os.path.expanduser("~")}
        self._longest_first = sorted(
            [(".", root), *((mark, folder) for mark, folder in self._anchors.items() if folder != SEP)],
            key=lambda anchor: -len(anchor[1]),
        )
        patterns = [real.normpath(real.join(_escape(root), os.path.expanduser(each))) for each in ignored]
        self._ignored = Matcher(each + end for each in patterns for end in ("", SEP + "*"))
        self.variables: Mapping[str, str] = {}  # for names with masks
        self._own = tuple(each + SEP for each in own)

    def add_own(self, folder: str) -> None:
        self._own += (folder + SEP,)

    def portable(self, path: str) -> str:
        for mark, folder in self._longest_first:
            if path == folder:
                return mark
            if path.startswith(folder + SEP):
                if mark == "~" and path.startswith(self._repository):
                    break
                rest = path[len(folder) + 1 :].replace(SEP, "/")
                return rest if mark == "." and (rest[0] not in "<~" or rest[:2] == "<$") else f"{mark}/{rest}"
        return self.relative(path) if path.startswith(self._repository) else path

    def spellings(self, path: str) -> list[str]:
        """A path near the project may have been reached from it, so it must hold under both readings."""
        name = self.portable(path)
        outside = name.startswith("~") or real.isabs(name)
        if outside and not self.is_system(path) and path.split(SEP)[:2] == self.root.split(SEP)[:2]:
            return [name, self.relative(path)]
        return [name]

    def absolute(self, name: str) -> str:
        name = unmasked(name, self.variables)
        mark, _, rest = name.partition("/")
        if mark in self._anchors:
            return real.normpath(real.join(self._anchors[mark], rest))
        return real.normpath(real.join(self.root, name))

    def portable_text(self, text: str) -> str:
        """For values, such as options and variables, that may hold paths."""
        if SEP in text:
            for mark, folder in self._longest_first:
                if folder in text:
                    text = re.sub(re.escape(folder) + r"(?![\w.-])", f"\0{mark}", text)
        return text

    def relative_text(self, text: str) -> str:
        """For messages."""
        return text.replace(self._inside, "")

    def is_ignored(self, path: str) -> bool:
        inside = path.startswith(self._inside)  # The project itself may lie below /dev/shm or a tool's folder.
        if not inside and path != self.root and (path + SEP).startswith(_MACHINE_STATE):
            return True
        return self.is_state_of_a_tool(path) or self._ignored.match(path)

    def is_ignored_by_the_user(self, path: str) -> bool:
        return self._ignored.match(path)

    def is_state_of_a_tool(self, path: str) -> bool:
        start = len(self.root) if path.startswith(self._inside) else 0
        return bool(_TOOL_STATE.search(path, start)) or (path + SEP).startswith(self._own)

    def is_made_by_an_installer(self, path: str) -> bool:
        """Such a file spells out where the environment or the checkout is."""
        name = self.portable(path) if _BY_AN_INSTALLER.search(path) else ""
        return name.startswith(("<env>/", "<python>/"))

    def is_system(self, path: str) -> bool:
        return path.startswith(SYSTEM) and not path.startswith(self._repository)

    def relative(self, path: str) -> str:
        return real.relpath(path, self.root).replace(SEP, "/")


class Matcher:
    """Glob patterns. Most are plain words or prefixes, and compiling those would slow every start."""

    def __init__(self, patterns: Iterable[str]) -> None:
        patterns = set(patterns)
        self._words = {each for each in patterns if not _has_magic(each)}
        prefixed = {each for each in patterns if each.endswith("*") and not _has_magic(each[:-1])}
        self._prefixes = tuple(each[:-1] for each in prefixed)
        others = patterns - self._words - prefixed
        self._others = re.compile("|".join(map(fnmatch.translate, sorted(others)))) if others else None

    def match(self, text: str) -> bool:
        return text in self._words or text.startswith(self._prefixes) or bool(self._others and self._others.match(text))


def _has_magic(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern or "[" in pattern


def _escape(path: str) -> str:
    return re.sub(r"([*?[])", r"[\1]", path)


def _repository_around(root: str) -> str:
    """Sibling projects in one repository move together."""
    folder, name = root, "."
    while name:
        if any(status(real.join(folder, mark)) for mark in (".git", ".hg")):
            return folder
        folder, name = real.split(folder)
    return root
