"""`stillgreen watch`."""

import os
import subprocess
from argparse import Namespace
from collections.abc import Iterable

from ..corpus import is_manifest_name
from ..decide.traces import Traces
from ..inputs.model import Fact, Kind
from ..inputs.places import Matcher
from ..inputs.real import status
from ..store.index import Index
from .output import Failure, say
from .project import Project

_CONFIGURATION = ("pytest.ini", ".pytest.ini", "pytest.toml", ".pytest.toml", "pyproject.toml", "tox.ini", "setup.cfg")
_OF_A_PATH = (Kind.FILE, Kind.EXISTS, Kind.STATUS, Kind.LINK, Kind.MODIFIED, Kind.NORMALISED, Kind.PROGRAM, Kind.MODULE)
_QUIET_MS = 200


class _Inputs:
    """What the stored results say about paths."""

    def __init__(self, project: Project) -> None:
        self._project, places = project, project.places
        try:
            facts = project.read(self._facts)
        except Failure:  # The run has said what is wrong with the store.
            facts = []
        self.paths = {places.absolute(each.name) for each in facts if each.kind in _OF_A_PATH}
        self._listed = {places.absolute(each.name) for each in facts if each.kind is Kind.LISTING}
        self.outputs = {places.absolute(each.name) for each in facts if each.kind is Kind.OUTPUT and each.name}
        patterns = [os.path.join(places.root, each.name) for each in facts if each.kind is Kind.GLOB]
        patterns += (
            os.path.join(places.absolute(each.name), each.detail) for each in facts if each.kind is Kind.MATCHES
        )
        self._patterns = Matcher(
            form for each in patterns for form in (each, f"{each.rstrip('/')}/*", each.replace("**/", ""))
        )

    def include(self, path: str) -> bool:
        name = os.path.basename(path)
        if name.startswith((".#", "#")) or name.endswith(("~", ".swp", ".swx")):  # An editor's own.
            return False
        is_found_by_pytest = name.endswith(".py") or is_manifest_name(name) or name in _CONFIGURATION
        is_doctest = name.startswith("test") and name.endswith(".txt")
        is_new_folder = os.path.isdir(path) and any(each.endswith(".py") for each in os.listdir(path))
        is_known = path in self.paths or os.path.dirname(path) in self._listed or self._patterns.match(path)
        return is_found_by_pytest or is_doctest or is_known or is_new_folder

    def _facts(self, index: Index) -> list[Fact]:
        wanted = {*_OF_A_PATH, Kind.LISTING, Kind.OUTPUT, Kind.GLOB, Kind.MATCHES}
        found = Traces(index, lambda *_: "").union(index.traces_in_use(), lambda fact: fact.kind in wanted)
        return found + index.shortcuts.facts_of_collection(wanted)


def watch(project: Project, _: Namespace) -> None:
    try:
        import watchfiles
    except ImportError:
        raise Failure("watch needs watchfiles, which the extra [watch] installs") from None
    places = project.places
    echoes: set[str] = set()  # what changed while the last run was under way
    while True:
        folders = _folders(project, _Inputs(project))
        batches = watchfiles.watch(
            *folders,
            watch_filter=lambda _, path: not places.is_ignored(path) and f"{os.sep}.git{os.sep}" not in path,
            rust_timeout=_QUIET_MS,
            yield_on_timeout=True,
            ignore_permission_denied=True,
        )
        next(batches)  # From here on no change is lost.
        while True:
            subprocess.run(project.pytest_command(*project.arguments), check=False)
            inputs, meanwhile = _Inputs(project), set[str]()
            while batch := next(batches):
                meanwhile.update(path for _, path in batch)
            # An edit during the run counts. What the tests wrote does not, nor what changes again with each run.
            changed = set(filter(inputs.include, meanwhile - inputs.outputs - echoes))
            echoes = meanwhile if changed else set()
            if not changed:
                say(("watching for changes; Ctrl-C stops", "dim"))
                print(end="", flush=True)
            while not changed:
                changed = {path for _, path in next(batches) if inputs.include(path)}
            say((f"changed: {_named(map(places.portable, changed))}", "bold"))
            print(end="", flush=True)
            if _folders(project, inputs) != folders:
                batches.close()
                break


def _folders(project: Project, inputs: _Inputs) -> list[str]:
    """The project, and the Python code that it uses from elsewhere, such as a package that is installed editable."""
    root = str(project.root)
    others = {os.path.dirname(path) for path in inputs.paths if path.endswith(".py") and status(path)}
    outside = sorted(
        each for each in others if not (each + os.sep).startswith(root + os.sep) and not root.startswith(each)
    )
    return [root, *(each for each in outside if os.path.dirname(each) not in others)]


def _named(names: Iterable[str]) -> str:
    found = sorted(names)
    return ", ".join(found[:3]) + (f" and {len(found) - 3} more" if len(found) > 3 else "")
