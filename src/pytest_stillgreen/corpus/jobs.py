"""A job is one stage for one item: a command with its placeholders, and the jobs that it needs."""

import glob
import itertools
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING

from ..inputs.places import Matcher
from . import shell
from .stage import Stage

if TYPE_CHECKING:
    from .sql.lineage import Lineage

# Other braces are plain text, as in JSON, awk and `${VARIABLE}`. Doubled ones make a placeholder plain too.
PLACEHOLDER = re.compile(r"(?<!\$)(\{)?\{([^\W\d][\w.-]*)(?::(%[^{}]*))?\}(?(1)\})")
_FIXED = {"LANG": "C.UTF-8", "TZ": "UTC"}
_PASSED = ("PATH", "HOME", "SYSTEMROOT", "PATHEXT", *(("COMSPEC", "USERPROFILE", "WINDIR") if os.name == "nt" else ()))

# For a job and one of "" (its output folder), "stdout" and "stderr": the path.
Locate = Callable[["Job", str], str]
# For a placeholder's name and one of its values: what to write.
Escape = Callable[[str, str], str]


@dataclass(eq=False)
class Job:
    name: str  # its node id
    stage: Stage
    root: str  # the folder that its paths start from
    environment: Mapping[str, str]  # pytest's, of which it gets a part
    item: str = ""
    date: datetime | None = None
    needed_items: list[str] = field(default_factory=list)
    needs: list["Job"] = field(default_factory=list)
    sources: dict[str, list["Job"]] = field(default_factory=dict)  # the jobs behind each placeholder
    siblings: Collection[Stage] = ()  # all stages of its item
    is_needed: bool = False
    known_failure: str | None = None
    must_run: str = ""
    skip: str = ""  # the reason
    cell: Mapping[str, str] = field(default_factory=dict)  # its value on each axis of the matrix that it varies over
    lineage: "Lineage | None" = None  # if its item is SQL
    uses_only_columns: bool = False  # of the SQL items that it reads, as the manifest promises
    copy: str = ""  # Jobs of one name share their results. Each copy has a folder of its own.

    @property
    def label(self) -> str:
        return self.name.partition("::")[2]

    @property
    def variant(self) -> str:
        """The name of its stage, with its cell."""
        return self.name.rpartition("::")[2]

    def ancestors(self, is_done: Callable[["Job"], bool] = lambda _: False) -> list["Job"]:
        """Each comes after those that it needs, and this job comes last."""
        found: dict[Job, None] = {}
        path = [(self, iter(self.needs))]
        while path:
            need = next((each for each in path[-1][1] if each not in found and not is_done(each)), None)
            if need is None:
                found[path.pop()[0]] = None
            else:
                path.append((need, iter(need.needs)))
        return list(found)

    def may_read_its_item(self, *, is_traced: bool) -> bool:
        """A later stage that is not told where the item is works on the outputs of earlier ones."""
        told = (text for key, text in self.stage.texts() if key in ("run", "cwd", "stdin", "env"))
        clues = {"item", "needs", *(() if is_traced else ("name", "stem", "date"))}
        is_first = not any(need.item == self.item for need in self.needs)
        return is_first or any(name in clues for text in told for name in placeholders(text))

    def logs_used(self) -> Iterator[tuple["Job", str]]:
        for _, text in self.stage.texts():
            for name in placeholders(text):
                source, _, log = name.rpartition(".")
                yield from ((each, log) for each in self.sources.get(source, ()) if log in ("stdout", "stderr"))

    def words(self, text: str, locate: Locate, start: str = "", escape: Escape = lambda _, value: value) -> list[str]:
        """One for each value, if a placeholder stands for several. Items are named as seen from `start`."""
        parts: list[list[str]] = []
        end = 0
        for found in PLACEHOLDER.finditer(text):
            if found[1]:
                values = [found[0][1:-1]]
            else:
                values = [escape(found[2], each) for each in self._values(found[2], found[3], locate, start)]
            parts += [[text[end : found.start()]], values]
            end = found.end()
        return ["".join(each) + text[end:] for each in itertools.product(*parts)]

    def path(self, text: str, locate: Locate) -> str:
        return os.path.normpath(os.path.join(self.root, *self.words(text, locate)[:1]))

    def expected_files(self, locate: Locate) -> list[str]:
        texts = (self.stage.stdout, self.stage.stderr, *self.stage.files.values())
        return [self.path(text, locate) for text in texts if text]

    def patterns(self, locate: Locate) -> list[str]:
        return [word for text in self.stage.inputs for word in self.words(text, locate, escape=_for_glob)]

    def arguments(self, locate: Locate) -> list[str]:
        """With every value as it is. To be run, they must go through `shell.command` with their marks."""
        return list(map(shell.unmarked, self.marked_arguments(locate)))

    def marked_arguments(self, locate: Locate) -> list[str]:
        start = self.path(self.stage.cwd, locate)
        left_out = {f"{{matrix.{axis}}}" for axis, value in self.cell.items() if not value}
        texts = [*self.stage.run[:1], *(text for text in self.stage.run[1:] if text not in left_out)]
        return [word for text in texts for word in self.words(text, locate, start, _for_a_shell)]

    def variables(self, locate: Locate) -> dict[str, str]:
        """A placeholder with several values makes a list of paths."""
        passed, start = Matcher([*_PASSED, *self.stage.pass_env]), self.path(self.stage.cwd, locate)
        given = {name: os.pathsep.join(self.words(text, locate, start)) for name, text in self.stage.env.items()}
        return _FIXED | {name: value for name, value in self.environment.items() if passed.match(name)} | given

    def variables_read(self) -> list[str]:
        names = (name for _, text in self.stage.texts() for name in placeholders(text))
        return [*self.stage.pass_env, *(name.removeprefix("env.") for name in names if name.startswith("env."))]

    def _values(self, name: str, form: str | None, locate: Locate, start: str) -> list[str]:
        match name.partition("."):
            case ("item", "", ""):
                return [self._seen_from(start, self.item)]
            case ("needs", "", ""):
                return [self._seen_from(start, each) for each in self.needed_items]
            case ("name", "", ""):
                return [os.path.basename(self.item)]
            case ("stem", "", ""):
                return [os.path.splitext(os.path.basename(self.item))[0]]
            case ("date", "", ""):
                return [self.date.strftime(form or "%Y-%m-%d") if self.date else ""]
            case ("out", "", ""):
                return [locate(self, "")]
            case ("root", "", ""):
                return [self.root]
            case ("python", "", ""):
                return [sys.executable]
            case ("matrix", _, axis) if axis in self.cell:
                return [self.cell[axis]]
            case ("env", _, variable):
                return [self.environment.get(variable, "")]
        source, _, log = (name, "", "") if name in self.sources else name.rpartition(".")
        return [locate(each, log) for each in self.sources[source]]

    def _seen_from(self, start: str, item: str) -> str:
        """No tool should take it for an option, or for a file of options."""
        path = os.path.join(self.root, item)
        if start and not (start + os.sep).startswith(self.root + os.sep):
            return path
        is_elsewhere = start not in ("", self.root)
        relative = os.path.relpath(
            path, os.path.realpath(start) if is_elsewhere and os.path.islink(start) else start or self.root
        )
        return os.path.join(os.curdir, relative) if relative.startswith(("-", "+", "@")) else relative


def _for_glob(_name: str, value: str) -> str:
    return glob.escape(value)


def _for_a_shell(name: str, value: str) -> str:
    """Variables, the matrix and the formats of dates are the user's own text, and may be meant as several words."""
    is_of_the_matrix = name.startswith("matrix.") and name not in ("matrix.stdout", "matrix.stderr")
    return value if name == "date" or name.startswith("env.") or is_of_the_matrix else shell.marked(value)


def placeholders(text: str) -> list[str]:
    return [found[2] for found in PLACEHOLDER.finditer(text) if not found[1]]
