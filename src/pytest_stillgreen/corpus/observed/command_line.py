"""What a command's own words tell of it, for when it cannot be traced: the files they name, and where Python starts."""

import glob
import itertools
import os
import re
import shutil
from collections.abc import Iterator, Sequence

from ...inputs.real import read_bytes, shebang, tidy
from .. import shell
from ..syntax import Script, Word

# They come before the program of a command, as do their options and numbers, and assignments.
_BEFORE_A_PROGRAM = re.compile(
    r"if|then|elif|else|while|until|do|!|\{|exec|time|(\S*/)?(env|timeout|nice|nohup|xargs)|\w+=.*|-.*|[\d.]+[smhd]?",
    re.DOTALL,
)
_PYTHON = re.compile(r"python(3[\d.]*t?)?(\.exe)?")
_HIDING_OPTION = re.compile(r"-[^-cmWX]*[IESv].*")  # Python would ignore the observer, or show that it was loaded.
_FUNCTION = re.compile(r"python[\d.]*\s*\(\s*\)|function\s+python")
_SEPARATORS = re.compile(r"""[\s=,:;@'"()]+""")
_MAX_OPTIONS_SIZE = 1 << 20


class CommandLine:
    def __init__(self, arguments: Sequence[str], cwd: str) -> None:
        """The arguments have the marks of `shell`."""
        self._arguments, self._index = arguments, shell.script_index(arguments)
        self._words = [shell.unmarked(word) for place, word in enumerate(arguments) if place != self._index]
        self._commands = [] if self._index is None else Script(arguments[self._index]).commands()
        self._folders = [cwd]  # all that a relative path may start from
        for words in map(_texts, self._commands):
            if "cd" in words[:-1]:
                reached = (tidy(os.path.join(folder, words[-1])) for folder in self._folders)
                self._folders += [each for each in reached if os.path.isdir(each) and each not in self._folders]

    def files(self) -> list[str]:
        """The existing files that are named by a word, by a part as in `--rules=FILE`, or inside an `@FILE`."""
        words = self._words + [text for command in self._commands for text in _texts(command)]
        for path in [path for word in words if word.startswith("@") for path in self._existing(word[1:])]:
            words += os.fsdecode(read_bytes(path, size=_MAX_OPTIONS_SIZE) or b"").splitlines()
        names = set(words)
        for word in words:
            names.update(_SEPARATORS.split(word))
            names.add(word.partition("=")[2])
            if word.startswith(("-", "@")):
                names.update((word[1:], word[2:]))
        return sorted({path for name in names for path in self._existing(name)})

    def patterns(self) -> Iterator[tuple[str, str]]:
        """The glob patterns in a script, each with a folder that it may start from."""
        for word in (word for command in self._commands for word in command):
            if word.is_pattern:
                pattern = shell.unmarked(re.sub(r"\*+", "*", word.text), glob.escape)
                yield from ((folder, pattern) for folder in self._folders)

    def with_launcher(self, launcher: Sequence[str], search_path: str) -> list[str]:
        """The arguments, still with marks, with the launcher's put before each start of Python."""
        arguments, words = list(self._arguments), list(map(shell.marked, launcher))
        if self._index is None:
            place = self._python_among(self._words, search_path)
            return arguments if place is None else arguments[:place] + words + arguments[place:]
        script = arguments[self._index]
        if _FUNCTION.search(script):
            return arguments
        for command in reversed(self._commands):
            place = self._python_among(_texts(command), search_path)
            if place is not None:
                start = command[place].start
                script = f"{script[:start]}{' '.join(words)} {script[start:]}"
        arguments[self._index] = script
        return arguments

    def _python_among(self, words: list[str], search_path: str) -> int | None:
        """The place of the command's program, if that is Python or a script for it."""
        place = next((place for place, word in enumerate(words) if not _BEFORE_A_PROGRAM.fullmatch(word)), None)
        if place is None:
            return None
        name, folders = words[place], [""] if "/" in words[place] else search_path.split(os.pathsep)
        paths = (os.path.join(start, folder, name) for start in self._folders for folder in folders)
        runner = shebang(next(filter(shutil.which, paths), "")) if "\0" not in name else []
        return place if _starts_python(words[place:]) or _starts_python(runner) else None

    def _existing(self, name: str) -> list[str]:
        return [tidy(path) for folder in self._folders if os.path.isfile(path := os.path.join(folder, name))]


def _texts(command: list[Word]) -> list[str]:
    return [shell.unmarked(word.text) for word in command]


def _starts_python(words: list[str]) -> bool:
    """Whether these words start Python in a way that can be observed."""
    while words and _BEFORE_A_PROGRAM.fullmatch(words[0]):
        words = words[1:]
    if not words or not _PYTHON.fullmatch(os.path.basename(words[0])):
        return False
    for before, word in itertools.pairwise(words):
        if _HIDING_OPTION.fullmatch(word):
            return False
        if word.startswith(("-c", "-m")) or not (word.startswith("-") or before in ("-W", "-X")):
            break
    return True
