"""A stage as a manifest defines it."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..expiry import deadline
from ..inputs.real import now
from ..quantities import size_in_bytes
from ..spelling import suggestion
from .judging.tolerance import Tolerance
from .tables import Mistake, Table

_NAME = re.compile(r"[^\W\d][\w-]*")
_RESERVED = ("item", "name", "stem", "out", "root", "python", "date", "needs", "env")
FOR_ANY_ITEM = ("env", "timeout", "max_memory", "max_output", "compare", "expires")
FOR_ALL_STAGES = (*FOR_ANY_ITEM, "pass_env", "inputs", "tools", "normalise", "cwd", "error_pattern")
STAGE_KEYS = ("run", "needs", "once", "always_run", "stdin", "exit", "stdout", "stderr", "files", *FOR_ALL_STAGES)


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
    max_memory: int = 0  # in bytes
    max_output: int = 0
    expires: str = ""
    exit: tuple[int, ...] = (0,)
    stdout: str = ""  # the file with what is expected
    stderr: str = ""
    files: Mapping[str, str] = field(default_factory=dict)  # the same for files in the output folder
    compare: Tolerance = field(default_factory=Tolerance)
    error_pattern: str = ""
    skip: str = ""  # the reason

    def texts(self) -> Iterable[tuple[str, str]]:
        """Each with its key."""
        for key in ("run", "inputs", "tools"):
            yield from ((key, each) for each in getattr(self, key))
        yield from ((key, getattr(self, key)) for key in ("cwd", "stdin", "stdout", "stderr"))
        yield from (("env", each) for each in self.env.values())
        yield from (("files", each) for pair in self.files.items() for each in pair)

    def with_settings(self, table: Table) -> "Stage":
        """Lists grow, tables are merged, and other values are replaced."""
        changes: dict[str, Any] = {key: _READERS[key](table, key) for key in table.values if key in _READERS}
        for key in changes.keys() & ("pass_env", "inputs", "tools"):
            changes[key] = getattr(self, key) + changes[key]
        for key in changes.keys() & ("env", "normalise"):
            changes[key] = {**getattr(self, key), **changes[key]}
        return replace(self, run=self.run + table.texts("args"), compare=_tolerance(table, self.compare), **changes)


def read_stage(name: str, table: Table, shared: Table, names: Iterable[str]) -> Stage:
    """`shared` has what goes for all stages."""
    if name in _RESERVED or not _NAME.fullmatch(name):
        rule = f"{{{name}}} is a placeholder already" if name in _RESERVED else "use letters, digits, _ and -"
        raise Mistake(f"{table.where}: this is no name for a stage; {rule}")
    if isinstance(table.values.get("run"), str):
        raise table.mistake("run", 'it must be a list of arguments; for a shell, write ["sh", "-c", "..."]')
    for need in table.texts("needs"):
        if need not in names:
            raise table.mistake("needs", f"there is no stage {need!r}{suggestion(need, names)}")
    stage = Stage(name, table.texts("run", required=True), table.texts("needs"))
    return stage.with_settings(shared).with_settings(table)


def _variables(table: Table, key: str) -> dict[str, str]:
    variables = table.mapping(key)
    for name in variables:
        if not name or "=" in name or "\0" in name:
            raise table.mistake(key, f"{name!r} is no name for a variable")
    return variables


def _exit_codes(table: Table, key: str) -> tuple[int, ...]:
    given = table.values[key]
    codes = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not codes or any(type(each) is not int for each in codes):
        raise table.mistake(key, f"it must be a whole number or a list of them, and is {given!r}")
    return codes


def _memory(table: Table, key: str) -> int:
    try:
        import psutil  # noqa: F401
    except ImportError:
        raise table.mistake(key, "it needs psutil, which the extra [limits] installs") from None
    return table.parsed(key, size_in_bytes)


def _expiry(table: Table, key: str) -> str:
    table.parsed(key, lambda rule: deadline(rule, now()))
    return table.text(key)


def _reason(table: Table, key: str) -> str:
    if not table.text(key).strip():
        raise table.mistake(key, "it must give the reason")
    return table.text(key)


def _tolerance(owner: Table, so_far: Tolerance) -> Tolerance:
    table = owner.table("compare", ("replace", "sort_lines", "tolerance", "json"))
    replacements = table.mapping("replace")
    for pattern, replacement in replacements.items():
        try:
            re.compile(pattern).sub(replacement, "")
        except (re.error, IndexError) as error:
            raise table.table("replace").mistake(pattern, str(error)) from None
    return Tolerance(
        (*so_far.replacements, *replacements.items()),
        table.flag("sort_lines") if "sort_lines" in table.values else so_far.sorts_lines,
        table.number("tolerance") if "tolerance" in table.values else so_far.of_numbers,
        table.flag("json") if "json" in table.values else so_far.is_json,
    )


_READERS: dict[str, Callable[[Table, str], object]] = {
    **dict.fromkeys(("cwd", "stdin", "stdout", "stderr"), Table.text),
    **dict.fromkeys(("pass_env", "inputs", "tools"), Table.texts),
    **dict.fromkeys(("normalise", "files"), Table.mapping),
    **dict.fromkeys(("once", "always_run"), Table.flag),
    "env": _variables,
    "exit": _exit_codes,
    "timeout": Table.number,
    "max_memory": _memory,
    "max_output": lambda table, key: table.parsed(key, size_in_bytes),
    "expires": _expiry,
    "error_pattern": lambda table, key: table.parsed(key, re.compile).pattern,
    "skip": _reason,
}
