"""Reads and checks a manifest."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..spelling import suggestion
from .dates import PERIODS

_STAGE_NAME = re.compile(r"[^\W\d][\w-]*")
RESERVED = ("item", "name", "stem", "out", "root", "python", "date", "needs", "env")
_FOR_ALL_STAGES = ("env", "pass_env", "inputs", "tools", "normalise", "timeout", "cwd")
_STAGE_KEYS = ("run", "needs", "once", "always_run", "stdin", "exit", "stdout", "stderr", "files", *_FOR_ALL_STAGES)
_CORPUS_KEYS = ("items", "exclude", "stages", "item", "period", "lookback", *_FOR_ALL_STAGES)


class Mistake(Exception):
    """In a manifest. The text starts with the key."""


@dataclass(frozen=True)
class Stage:
    """Its texts may hold placeholders."""

    name: str
    run: tuple[str, ...]
    needs: tuple[str, ...] = ()
    once: bool = False
    always_run: bool = False
    cwd: str = ""
    stdin: str = ""
    env: Mapping[str, str] = field(default_factory=dict)
    pass_env: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    tools: tuple[str, ...] = ()
    normalise: Mapping[str, str] = field(default_factory=dict)  # the normaliser for each pattern
    timeout: float = 0
    exit: tuple[int, ...] = (0,)
    stdout: str = ""  # the file with what is expected
    stderr: str = ""
    files: Mapping[str, str] = field(default_factory=dict)  # the same for files in the output folder

    def texts(self) -> Iterable[tuple[str, str]]:
        """Each with its key."""
        for key in ("run", "inputs", "tools"):
            yield from ((key, each) for each in getattr(self, key))
        yield from ((key, getattr(self, key)) for key in ("cwd", "stdin", "stdout", "stderr"))
        yield from (("env", each) for each in self.env.values())
        yield from (("files", each) for pair in self.files.items() for each in pair)


@dataclass(frozen=True)
class Notes:
    """What a manifest says of single items."""

    needs: tuple[str, ...]
    known_failures: Mapping[str, str]  # the reason, by stage


@dataclass(frozen=True)
class Manifest:
    path: Path
    items: tuple[str, ...]
    exclude: tuple[str, ...]
    stages: Mapping[str, Stage]
    notes: Mapping[str, Notes]  # by item or pattern
    period: str
    lookback: int


def read_manifest(path: Path) -> Manifest | None:
    """None for some other tool's file of the same name."""
    raw = path.read_bytes()
    try:
        text = raw.decode(encoding_of(raw[:4]))
        document = tomllib.loads(text)
    except UnicodeDecodeError as error:
        raise Mistake(f"it is not UTF-8 text, from byte {error.start} on; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise Mistake(f"it is not valid TOML: {error}") from error
    if "corpus" not in document:
        for key in difflib.get_close_matches("corpus", document, n=1):
            raise Mistake(f"{key}: unknown table; did you mean corpus?")
        if document.keys() >= {"items", "stages"}:
            raise Mistake("items: the keys belong under a [corpus] table")
        return None
    corpus = Table("", document, ["corpus"]).table("corpus", _CORPUS_KEYS)
    stages, notes = corpus.table("stages"), corpus.table("item")
    if not stages.values:
        raise Mistake("corpus.stages: there is no stage; add a table such as [corpus.stages.check]")
    period = corpus.text("period")
    if period and period not in PERIODS:
        raise Mistake(f"corpus.period: unknown period {period!r}{suggestion(period, PERIODS)}")
    return Manifest(
        path,
        corpus.texts("items", required=True),
        corpus.texts("exclude"),
        {name: read_stage(name, stages.table(name, _STAGE_KEYS), corpus, stages.values) for name in stages.values},
        {name: _notes(notes.table(name, ("needs", "known_failures")), stages.values) for name in notes.values},
        period,
        int(corpus.number("lookback", whole=True)),
    )


def encoding_of(start: bytes) -> str:
    """Of a text that an editor or a shell may have saved."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig"


class Table:
    def __init__(self, where: str, values: Mapping[str, Any], keys: Iterable[str] | None = None) -> None:
        self.where, self.values = where, values
        for key in values if keys is not None else ():
            if keys is not None and key not in keys:
                raise self.mistake(key, f"unknown key{suggestion(key, keys)}")

    def mistake(self, key: str, text: str) -> Mistake:
        return Mistake(f"{self._key(key)}: {text}")

    def table(self, key: str, keys: Iterable[str] | None = None) -> "Table":
        return Table(self._key(key), self._typed(key, Mapping, {}, "a table"), keys)

    def text(self, key: str) -> str:
        return self._without_nul(key, self._typed(key, str, "", "a text"))

    def texts(self, key: str, *, required: bool = False) -> tuple[str, ...]:
        given = self._typed(key, str | list | tuple, [], "a text or a list of texts")
        found = (given,) if isinstance(given, str) else tuple(given)
        for each in found:
            if not isinstance(each, str):
                raise self.mistake(key, f"{each!r} is no text; put it in quotes")
        if required and not (found and found[0]):
            raise self.mistake(key, "it is empty" if key in self.values else "it is missing")
        return tuple(self._without_nul(key, each) for each in found)

    def mapping(self, key: str) -> dict[str, str]:
        table = self.table(key)
        return {name: table.text(name) for name in table.values}

    def flag(self, key: str) -> bool:
        return bool(self._typed(key, bool, False, "true or false"))

    def number(self, key: str, *, whole: bool = False) -> float:
        value = self.values.get(key, 0)
        if type(value) not in ((int,) if whole else (int, float)) or not 0 <= value < 1e9:
            raise self.mistake(key, f"it must be a {'whole ' * whole}number from 0 up, and is {value!r}")
        return float(value)

    def _typed(self, key: str, kind: Any, default: object, wanted: str) -> Any:
        value = self.values.get(key, default)
        if not isinstance(value, kind):
            raise self.mistake(key, f"it must be {wanted}, and is {value!r}")
        return value

    def _without_nul(self, key: str, text: str) -> str:
        if "\0" in text:
            raise self.mistake(key, "it holds a NUL character")
        return text

    def _key(self, key: str) -> str:
        spelt = key if re.fullmatch(r"[\w-]+", key) else f'"{key}"'
        return f"{self.where}.{spelt}" if self.where else spelt


def read_stage(name: str, table: Table, shared: Table, names: Iterable[str]) -> Stage:
    """`shared` has what goes for all stages."""
    if name in RESERVED or not _STAGE_NAME.fullmatch(name):
        rule = f"{{{name}}} is a placeholder already" if name in RESERVED else "use letters, digits, _ and -"
        raise Mistake(f"{table.where}: this is no name for a stage; {rule}")
    if isinstance(table.values.get("run"), str):
        raise table.mistake("run", 'it must be a list of arguments; for a shell, write ["sh", "-c", "..."]')
    for need in table.texts("needs"):
        if need not in names:
            raise table.mistake("needs", f"there is no stage {need!r}{suggestion(need, names)}")
    codes = table.values.get("exit", 0)
    codes = tuple(codes) if isinstance(codes, list | tuple) else (codes,)
    if not codes or any(type(each) is not int for each in codes):
        raise table.mistake("exit", f"it must be a whole number or a list of them, and is {table.values['exit']!r}")
    for owner in (shared, table):
        for variable in owner.mapping("env"):
            if not variable or "=" in variable or "\0" in variable:
                raise owner.mistake("env", f"{variable!r} is no name for a variable")
    return Stage(
        name,
        run=table.texts("run", required=True),
        needs=table.texts("needs"),
        once=table.flag("once"),
        always_run=table.flag("always_run"),
        cwd=(table if "cwd" in table.values else shared).text("cwd"),
        stdin=table.text("stdin"),
        env=shared.mapping("env") | table.mapping("env"),
        pass_env=shared.texts("pass_env") + table.texts("pass_env"),
        inputs=shared.texts("inputs") + table.texts("inputs"),
        tools=shared.texts("tools") + table.texts("tools"),
        normalise=shared.mapping("normalise") | table.mapping("normalise"),
        timeout=(table if "timeout" in table.values else shared).number("timeout"),
        exit=codes,
        stdout=table.text("stdout"),
        stderr=table.text("stderr"),
        files=table.mapping("files"),
    )


def _notes(table: Table, stages: Iterable[str]) -> Notes:
    known = table.mapping("known_failures")
    for stage in known:
        if stage not in stages:
            raise table.mistake("known_failures", f"there is no stage {stage!r}{suggestion(stage, stages)}")
    return Notes(table.texts("needs"), known)
