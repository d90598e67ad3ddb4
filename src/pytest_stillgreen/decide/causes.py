"""Inputs and their changes, in words that a person can act on."""

import re
from collections.abc import Iterable

from ..inputs.model import ABSENT, COLUMN_NAMES, PENDING, ROWS, Fact, Kind
from ..inputs.variables import RUNTIME
from ..source.outline import ANY_NAME, MARKS

_PACKAGE = re.compile(r"(?:site|dist)-packages/([^/.-]+)")
_NOUNS = {
    Kind.STATEMENT: "{name}: a statement with a lambda",
    Kind.TEXT: "{name}: the text of {detail}",
    Kind.USERS: "{name}: a statement that uses {detail}",
    Kind.OUTLINE: "{name}: code outside functions",
    Kind.NAMES: "{name}: the set of names",
    Kind.TOP_LEVEL: "{name}: code that runs at import",
    Kind.MODULE: "the import of {detail} from {name}",
    Kind.LOCATION: "the import of {name}",
    Kind.CANDIDATES: "the import of {detail}",
    Kind.FIXTURE: "fixture {detail}",
    Kind.LISTING: "the listing of {name}",
    Kind.STATUS: "{name}: type, size or permissions",
    Kind.MODIFIED: "{name}: modification time",
    Kind.LINK: "link {name}",
    Kind.GLOB: "declared input {name}",
    Kind.MATCHES: "the set of files that match {detail}",
    Kind.EXPIRY: "the time until it expires ({name})",
    Kind.STAGE: "the stage's {detail}",
    Kind.UNTRACED: "the presence of strace",
    Kind.FOLDER: "the working folder",
    Kind.PROGRAM: "program {name}",
    Kind.TOOL: "tool {name}",
    Kind.INSTALLED: "the set of packages in {name}",
    Kind.SERVER: "the version of the server {name}",
    Kind.INTERPRETER: "the interpreter or its flags",
    Kind.PLUGINS: "the set of plugins and hooks",
    Kind.VARIABLE: "env {name}",
    Kind.MACHINE: "the machine's {name}",
    Kind.SETTING: "setting {name}",
    Kind.AFTER: "files written by {name}",
}
_ANSWERS = {
    "value": "the value of {subject}",
    "import": "what importing {topic} does",
    "path": "the route for {subject}",
    "fields": "the fields of the models",
    "registration": "the registration of the routes",
    "settings": "the settings that calls have made",
    "endpoint": "the URL named {subject}",
}
_OF_A_QUERY = {ROWS: "what decides its rows", COLUMN_NAMES: "the set of columns"}
WAITS = "needs the stage "
_NEW_INTERPRETER = f"{_NOUNS[Kind.INTERPRETER]} changed"
_NEW_STATUS = f"{_NOUNS[Kind.STATUS].format(name='')} changed"
OF_A_NAME = (Kind.FUNCTION, Kind.NAME, Kind.SIGNATURE, Kind.BINDING)
_OF_A_PATH = (
    Kind.FILE,
    Kind.EXISTS,
    Kind.ABSENT_AT_START,
    Kind.STATUS,
    Kind.MODIFIED,
    Kind.LISTING,
    Kind.LINK,
    Kind.PROGRAM,
    Kind.INSTALLED,
)


def noun(fact: Fact) -> str:
    kind, name, detail, _ = fact
    name = (detail or name) if kind in _OF_A_PATH else name
    if kind in OF_A_NAME:
        if detail.endswith(MARKS):
            return f"{name}: the marks or parameters of {detail.removesuffix(MARKS)}"
        return f"{name}: {'a star import' if detail == ANY_NAME else detail}"
    if kind is Kind.COLUMN:
        return f"{name}: {_OF_A_QUERY.get(detail, f'column {detail}')}"
    if kind is Kind.LIBRARY:
        package = _PACKAGE.search(name)
        return (
            f"package {package[1]}" if package else "the Python installation" if name.startswith("<python>") else name
        )
    if kind is Kind.EFFECTS:
        if " " in name:  # An adapter's topic
            return name
        return "the set of subclasses" if name == "__subclasses__" else f"what imports do to {name or 'global state'}"
    if kind is Kind.VARIABLES:
        return "the set of variables that the runtime reads" if name == RUNTIME else "the set of environment variables"
    if kind is Kind.UPSTREAM:
        return f"the {detail or 'output'} of the stage {name.rpartition('::')[2]}"
    if kind is Kind.TESTS:
        return f"{name}: the set of test methods of {detail}" if detail else f"{name}: the set of tests"
    if kind is Kind.OPTION:
        return f"option {name}" if name else "the set of options"
    return _NOUNS.get(kind, "{name}").format(name=name, detail=detail)


def change(fact: Fact, now: str) -> str:
    if now == PENDING:
        return f"{WAITS}{fact.name.rpartition('::')[2]}, which runs first"
    if fact.kind in _OF_A_PATH and ABSENT in (fact.digest, now):
        return f"{fact.detail or fact.name} {'was removed' if now == ABSENT else 'appeared'}"
    if fact.kind is Kind.EXPIRY:
        return f"its result has expired ({fact.name})"
    if fact.kind is Kind.COLUMN and ABSENT in (fact.digest, now):
        return f"{noun(fact)} was {'removed' if now == ABSENT else 'added'}"
    if fact.kind is Kind.SERVER and now == ABSENT:
        return f"the server {fact.name} does not answer"
    if fact.kind in OF_A_NAME:
        if now.startswith("unusable"):
            return f"{fact.name} {'was removed' if now.endswith(ABSENT) else 'does not parse'}"
        # A name's digest is that of its bindings, then that of the statements which change it.
        before, after = fact.digest.partition("+")[0], now.partition("+")[0]
        if before == after:
            return f"{noun(fact)} is modified differently at import"
        if ABSENT in (before, after):
            return f"{noun(fact)} was {'removed' if after == ABSENT else 'added'}"
    return f"{noun(fact)} changed"


def with_answer(change: str, answer: Fact) -> str:
    word, _, subject = answer.detail.partition(" ")
    what = _ANSWERS.get(word.partition(":")[0], "{subject}").format(topic=answer.name, subject=subject)
    return f"{change}, and so did {what}"


def essential(changes: Iterable[str]) -> tuple[str, ...]:
    """Without those that follow from another: all from a new interpreter, and a file's size from its content."""
    found = dict.fromkeys(changes)
    if _NEW_INTERPRETER in found:
        return (_NEW_INTERPRETER,)
    return tuple(
        each for each in found if not (each.endswith(_NEW_STATUS) and each.replace(_NEW_STATUS, " changed") in found)
    )
