"""Whose code a file is. Project code is followed function by function, all other code file by file."""

from __future__ import annotations

import os
import sys

from .real import SEP, real

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

SYSTEM: tuple[str, ...] = ("/usr/", "/etc/", "/lib/", "/lib64/", "/bin/", "/sbin/", "/System/", "/Library/")
if SEP != "/":
    SYSTEM = (os.environ.get("SYSTEMROOT", r"C:\Windows") + SEP,)
PROJECT = "project"
PACKAGE = "package"
STDLIB = "stdlib"
PLUGIN = "plugin"
GENERATED = "generated"

PLUGIN_FOLDER = os.path.dirname(os.path.dirname(os.path.abspath(__file__))) + SEP
_STDLIB_FOLDER = os.path.dirname(os.__file__) + SEP
_STDLIB_FOLDERS = (_STDLIB_FOLDER, os.path.join(sys.base_prefix, "DLLs", ""))
_REMEMBERED_PATHS = 20_000
_SITE_MARKS = (f"{SEP}site-packages{SEP}", f"{SEP}dist-packages{SEP}")
_COPIED: dict[str, str] = {}


class _Remembered(dict[str, str]):
    """A `functools.cache` that children need not import."""

    def __init__(self, work_out: Callable[[str], str]) -> None:
        self._work_out = work_out

    def __missing__(self, path: str) -> str:
        if len(self) >= _REMEMBERED_PATHS:
            self.clear()
        answer = self[path] = self._work_out(path)
        return answer


def count_as_installed(*packages: str) -> None:
    """Wherever they were loaded from. Call it before any role is asked for."""
    _COPIED.update((folder + SEP, package) for package in packages for folder in sys.modules[package].__path__)


def _role_of(path: str) -> str:
    if path.startswith("<"):
        return STDLIB if path.startswith("<frozen ") else GENERATED
    if path.startswith(PLUGIN_FOLDER):
        return PLUGIN
    if package_of(path):
        return PACKAGE
    if path.startswith(_STDLIB_FOLDERS):
        return STDLIB
    return PROJECT if real.isabs(path) else GENERATED


def _package_of(path: str) -> str:
    """The top-level import name of an installed file, or "" for any other."""
    for folder, package in _COPIED.items():
        if path.startswith(folder):
            return package
    for mark in _SITE_MARKS:
        _, found, rest = path.rpartition(mark)
        if found:
            return rest.partition(SEP)[0].partition(".")[0].partition("-")[0]
    return ""


role_of = _Remembered(_role_of).__getitem__
package_of = _Remembered(_package_of).__getitem__
