"""The plugin's own options and settings, checked."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import pytest

from ..api import Inputs
from ..quantities import age_in_seconds, size_in_bytes, timeout_in_seconds
from ..remote.address import Remote, located
from ..spelling import suggestion
from ..store.upkeep import Limits

T = TypeVar("T")

OBSERVERS = ("strace", "fanotify", "inotify", "children")
_PREFIX = "incremental_"
_NAMES = (
    "files",
    "env",
    "tools",
    "ignore_paths",
    "ignore_env",
    "ignore_state",
    "ignore_services",
    "disable_observers",
    "always_collect",
    "public_keys",
)
_OF_PATHS = ("files", "tools", "ignore_paths", "always_collect")
_SINGLE = ("junit", "max_size", "max_age", "remote", "remote_timeout")
_QUOTED_OR_COMMENT = re.compile(
    r"""
    ( "(?:\\.|[^"\\\n])*" | (?<!\w)'[^'\n]*' | \\. )  # quoted or escaped; an apostrophe opens no quote
    | (?:^|[^\S\n]) [#;] .*                          # a comment starts a word
    """,
    re.MULTILINE | re.VERBOSE,
)


@dataclass(frozen=True)
class Settings:
    store: Path
    index: Path  # the folder of the index: the store, unless the run works on a copy
    declared: Inputs
    ignore_paths: list[str]
    ignore_env: list[str]
    ignore_state: list[str]
    ignore_services: list[str]
    always_collect: list[str]
    observers: frozenset[str]
    report: Path | None
    plan: dict[str, Any] | None
    lists_cached_in_junit: bool
    limits: Limits
    remote: Remote


def read_settings(config: pytest.Config) -> Settings:
    overridden = [each.partition("=")[0] for each in config.known_args_namespace.override_ini or ()]
    for name in (*config._get_unknown_ini_keys(), *overridden):
        plain = name.lower().replace("-", "_")
        if plain.startswith(_PREFIX) and name.removeprefix(_PREFIX) not in (*_NAMES, *_SINGLE):
            raise pytest.UsageError(
                f"unknown setting {name}{suggestion(plain, (_PREFIX + each for each in (*_NAMES, *_SINGLE)))}"
            )
    _drop_comments(config)
    values = {name: _words(config, _PREFIX + name) for name in _NAMES}
    for name in values["disable_observers"]:
        if name not in OBSERVERS:
            raise pytest.UsageError(
                f"{_PREFIX}disable_observers: unknown observer {name!r}{suggestion(name, OBSERVERS)}"
            )
    start, report = config.invocation_params.dir, config.known_args_namespace.cache_report
    if report is not None and (start / report).is_dir():
        raise pytest.UsageError(f"--cache-report needs the name of a file, and {report!r} is a folder")
    return Settings(
        store=store_of(config),
        index=store_of(config),
        declared=Inputs(files=values["files"], env=values["env"], tools=values["tools"]),
        ignore_paths=values["ignore_paths"],
        ignore_env=values["ignore_env"],
        ignore_state=values["ignore_state"],
        ignore_services=values["ignore_services"],
        always_collect=values["always_collect"],
        observers=frozenset(OBSERVERS) - set(values["disable_observers"]),
        report=None if report is None else Path(os.path.abspath(start / os.path.expanduser(report))),
        plan=_plan(config),
        lists_cached_in_junit=_single(config, "junit", bool),
        limits=Limits(_single(config, "max_size", size_in_bytes), _single(config, "max_age", age_in_seconds)),
        remote=_remote(config, values["public_keys"]),
    )


def store_of(config: pytest.Config) -> Path:
    chosen = os.environ.get("STILLGREEN_DIR")
    start = config.invocation_params.dir
    return Path(os.path.abspath(start / os.path.expanduser(chosen))) if chosen else config.rootpath / ".stillgreen"


def _drop_comments(config: pytest.Config) -> None:
    """Takes comments out of the text that pytest has read, so that `getini` never sees them.

    It would split them into words, and by then the ends of lines are lost.
    """
    entries: Any = config._inicfg if hasattr(config, "_inicfg") else vars(config)["inicfg"]
    for name in (_PREFIX + each for each in (*_NAMES, *_SINGLE)):
        entry = entries.get(name)
        if isinstance(entry, str):  # pytest 8
            entries[name] = _as_meant(name, _without_comments(entry))
        elif isinstance(getattr(entry, "value", None), str):
            text = _without_comments(entry.value) if entry.origin == "file" else entry.value
            entries[name] = replace(entry, value=_as_meant(name, text))
        config._inicache.pop(name, None)


def _as_meant(name: str, text: str) -> str:
    """pytest splits a list as a POSIX shell would, which drops the backslashes of a path on Windows."""
    return text.replace("\\", "/") if os.name == "nt" and name.removeprefix(_PREFIX) in _OF_PATHS else text


def _without_comments(text: str) -> str:
    return _QUOTED_OR_COMMENT.sub(r"\1", text).strip()


def _single(config: pytest.Config, name: str, parse: Callable[[Any], T]) -> T:
    try:
        return parse(config.getini(_PREFIX + name))
    except (TypeError, ValueError, pytest.UsageError) as error:
        raise pytest.UsageError(f"{_PREFIX}{name}: {error}") from None


def _remote(config: pytest.Config, public_keys: list[str]) -> Remote:
    options = config.known_args_namespace
    given = os.environ.get("STILLGREEN_REMOTE") or None if options.cache_remote is None else options.cache_remote
    url = (
        located(_single(config, "remote", str), config.rootpath)
        if given is None
        else located(given, config.invocation_params.dir)
    )
    if options.cache_push and not url:
        raise pytest.UsageError("--cache-push needs --cache-remote, incremental_remote or STILLGREEN_REMOTE")
    keys = [*public_keys, *os.environ.get("STILLGREEN_PUBLIC_KEYS", "").replace(",", " ").split()]
    return Remote(url, keys, _single(config, "remote_timeout", timeout_in_seconds))


def _plan(config: pytest.Config) -> dict[str, Any] | None:
    name = config.known_args_namespace.cache_plan
    if name is None and config.known_args_namespace.cache_shard:
        raise pytest.UsageError(
            "--cache-shard needs --cache-plan, which `stillgreen plan --save FILE` makes for all shards"
        )
    if name is None:
        return None
    from ..decide import saved_plan

    try:
        return saved_plan.load(config.invocation_params.dir / os.path.expanduser(name))
    except saved_plan.Refusal as refusal:
        raise pytest.UsageError(f"--cache-plan: {refusal}") from None


def _words(config: pytest.Config, name: str) -> list[str]:
    try:
        words = config.getini(name)
    except (TypeError, ValueError, pytest.UsageError) as error:
        raise pytest.UsageError(f"{name}: {error}") from error
    if not isinstance(words, list) or not all(isinstance(word, str) and word for word in words):
        raise pytest.UsageError(f"{name} must be a list of names or patterns, and is {words!r}")
    # A list written with commas would otherwise name inputs that do not exist, and so never change.
    return [part for word in words for part in word.split(",") if part]
