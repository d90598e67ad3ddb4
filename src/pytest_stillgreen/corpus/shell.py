"""Puts names and paths into the script of `sh -c` so that they stay text.

A value that a shell could take for code is first marked. In a script, the mark becomes a reference to a variable
that is set at the start. So the value is never parsed, even where the quoting around it is misjudged.
"""

import os
import re
import shlex
from collections.abc import Callable, Sequence

from .syntax import Context, Script

_SHELLS = ("sh", "bash", "dash", "ash", "zsh", "ksh", "mksh")
_TAKE_A_VALUE = ("--rcfile", "--init-file")
_PLAIN = re.compile(r"[\w@%+=:,./-]*")
_MARK = re.compile(r"\0([0-9a-f]+)\0")  # No argument can hold a NUL.
_END_OF_A_DOCUMENT = "STILLGREEN_END"
_REFERENCES = {
    Context.BARE: '"${%s}"',
    Context.ESCAPED: '\n"${%s}"',  # The backslash before it now joins two lines.
    Context.SINGLE: "'\"${%s}\"'",
    Context.DOLLAR_SINGLE: "'\"${%s}\"$'",
    Context.ARITHMETIC: "${%s_as_a_number?}",  # It is none, and bash would evaluate it. This fails instead.
}


def marked(value: str) -> str:
    return value if _PLAIN.fullmatch(value) else f"\0{os.fsencode(value).hex()}\0"


def unmarked(text: str, escape: Callable[[str], str] = str) -> str:
    return _MARK.sub(lambda found: escape(os.fsdecode(bytes.fromhex(found[1]))), text)


def command(arguments: Sequence[str]) -> list[str]:
    """The arguments as they are run, given those with marks."""
    index = script_index(arguments)
    return [_bound(word) if place == index else unmarked(word) for place, word in enumerate(arguments)]


def script_index(arguments: Sequence[str]) -> int | None:
    """Which argument a shell runs as its script. The shell may come after a program such as `env` or `timeout`."""
    for shell, program in enumerate(arguments):
        if os.path.basename(unmarked(program)) not in _SHELLS:
            continue
        place, has_script = shell + 1, False
        while place < len(arguments) and arguments[place].startswith(("-", "+")):
            option = arguments[place]
            place += 1
            if option in ("-", "--"):
                break
            if option.startswith("--"):
                place += option in _TAKE_A_VALUE
            else:
                has_script |= "c" in option
                place += option.lower().count("o")
        if has_script and place < len(arguments):
            return place
    return None


def _bound(text: str) -> str:
    if not _MARK.search(text):
        return text
    script = Script(_with_expanding_documents(Script(text)))
    variables: dict[str, str] = {}

    def reference(found: re.Match[str]) -> str:
        variable = variables.setdefault(unmarked(found[0]), f"stillgreen_{len(variables) + 1}")
        if form := _REFERENCES.get(script.contexts[found.start()]):
            return form % variable
        before = script.text[: found.start()]
        backslashes = len(before) - len(before.rstrip("\\"))
        return "\\" * (backslashes % 2) + f"${{{variable}}}"

    body = _MARK.sub(reference, script.text)
    return "".join(f"{variable}={shlex.quote(value)}; " for value, variable in variables.items()) + body


def _with_expanding_documents(script: Script) -> str:
    """No variable works in a literal here-document. One with a mark becomes an ordinary one that says the same."""
    text = script.text
    edits = []
    for document in script.literals:
        if _MARK.search(text[document.body]):
            edits.append((document.delimiter, _END_OF_A_DOCUMENT))
            edits.append((document.body, re.sub(r"[\\$`]", r"\\\g<0>", text[document.body])))
            edits.append((document.end, _END_OF_A_DOCUMENT))
    for part, new in sorted(edits, key=lambda edit: -edit[0].start):
        text = text[: part.start] + new + text[part.stop :]
    return text
