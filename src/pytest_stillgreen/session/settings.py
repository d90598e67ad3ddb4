"""The plugin's own options and settings, checked."""

import os
from dataclasses import dataclass
from pathlib import Path

import pytest

from ..api import Inputs
from ..inputs.spelling import suggestion

OBSERVERS = ("strace", "fanotify", "inotify", "children")
_PREFIX = "incremental_"
_NAMES = (
    "files",
    "env",
    "tools",
    "ignore_paths",
    "ignore_env",
    "ignore_services",
    "disable_observers",
    "always_collect",
)


@dataclass(frozen=True)
class Settings:
    store: Path
    declared: Inputs
    ignore_paths: list[str]
    ignore_env: list[str]
    ignore_services: list[str]
    always_collect: list[str]
    observers: frozenset[str]
    report: Path | None


def read_settings(config: pytest.Config) -> Settings:
    overridden = [each.partition("=")[0] for each in config.known_args_namespace.override_ini or ()]
    for name in (*config._get_unknown_ini_keys(), *overridden):
        plain = name.lower().replace("-", "_")
        if plain.startswith(_PREFIX) and name.removeprefix(_PREFIX) not in _NAMES:
            raise pytest.UsageError(f"unknown setting {name}{suggestion(plain, (_PREFIX + each for each in _NAMES))}")
    values = {name: _words(config, _PREFIX + name) for name in _NAMES}
    for name in values["disable_observers"]:
        if name not in OBSERVERS:
            raise pytest.UsageError(
                f"{_PREFIX}disable_observers: unknown observer {name!r}{suggestion(name, OBSERVERS)}"
            )
    start, report = config.invocation_params.dir, config.known_args_namespace.cache_report
    if report is not None and (start / report).is_dir():
        raise pytest.UsageError(f"--cache-report needs the name of a file, and {report!r} is a folder")
    chosen = os.environ.get("STILLGREEN_DIR")
    return Settings(
        store=Path(os.path.abspath(start / os.path.expanduser(chosen))) if chosen else config.rootpath / ".stillgreen",
        declared=Inputs(files=values["files"], env=values["env"], tools=values["tools"]),
        ignore_paths=values["ignore_paths"],
        ignore_env=values["ignore_env"],
        ignore_services=values["ignore_services"],
        always_collect=values["always_collect"],
        observers=frozenset(OBSERVERS) - set(values["disable_observers"]),
        report=None if report is None else Path(os.path.abspath(start / os.path.expanduser(report))),
    )


def _words(config: pytest.Config, name: str) -> list[str]:
    try:
        words = config.getini(name)
    except (TypeError, ValueError, pytest.UsageError) as error:
        raise pytest.UsageError(f"{name}: {error}") from error
    if not isinstance(words, list) or not all(isinstance(word, str) and word for word in words):
        raise pytest.UsageError(f"{name} must be a list of names or patterns, and is {words!r}")
    # A list written with commas would otherwise name inputs that do not exist, and so never change.
    return [part for word in words for part in word.split(",") if part]
