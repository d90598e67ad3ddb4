"""How pytest was started, as the keys under which a run files its shortcuts."""

import argparse
import glob
import os
import re
import sys
import time
from collections.abc import Sequence
from typing import Any

import pytest

from ..inputs.current import CurrentDigests
from ..inputs.model import RULES, STRICT_RULES, digest_of
from ..inputs.places import Matcher
from ..store.shortcuts import LAYOUT, Keys

# These change neither what is collected nor how it runs. Each kind is given as arguments and as destinations.
_OF_THE_CACHE = re.compile(
    r"--(incremental|cache-(explain|validate|readonly|clear|order|push|(sample|force|report|remote)=.*))"
)
_OF_THE_CACHE_NAMES = Matcher(["incremental", "cache_*", "cacheclear"])
_OF_DISPLAY = re.compile(r"-[qvx]+|-r\w+|--(quiet|verbose|(tb|color|durations|maxfail|junit-?xml)=.*)")
_OF_DISPLAY_NAMES = Matcher(["verbose", "quiet", "maxfail", "reportchars", "tbstyle", "color", "durations", "xmlpath"])
_ADDRESS = re.compile(" at 0x[0-9a-f]+")


def keys_of(config: pytest.Config, arguments: Sequence[str], today: CurrentDigests) -> Keys:
    """Call it before the first conftest.py is loaded."""

    def digest(*values: object) -> str:
        return digest_of(today.places.portable_text(_ADDRESS.sub("", repr(values))))

    folder, ini = str(config.invocation_params.dir), str(config.inipath or "")
    arguments = [each for each in arguments if not _OF_THE_CACHE.fullmatch(each)]
    options = {name: each for name, each in vars(config.known_args_namespace).items() if not _is_left_out(name)}
    foreign = (name for name in sys.modules if name.partition(".")[0] not in _BUILT_IN)
    loaded = [(name, _file_of(sys.modules[name])) for name in sorted(foreign)]
    testpaths = [sorted(glob.iglob(each, recursive=True)) for each in config.getini("testpaths")]
    objects = [type(each).__qualname__ for each in config.invocation_params.plugins or ()]
    settings = (ini, ini and today.disk.content(ini), testpaths, options)
    return Keys(
        selection=digest(LAYOUT, folder, [each for each in arguments if not _OF_DISPLAY.fullmatch(each)]),
        context=digest(RULES, STRICT_RULES, settings, loaded, objects, sys.path, _circumstances()),
        display=digest(arguments),
    )


def paths_of(config: pytest.Config) -> list[str]:
    """Those that were given, as seen from the rootdir."""
    given = config.args if config.args_source is pytest.Config.ArgsSource.ARGS else ()
    parts = (each.partition("::") for each in given)
    return [
        os.path.relpath(config.invocation_params.dir / path, config.rootpath) + "".join(rest) for path, *rest in parts
    ]


def runs_no_test(options: argparse.Namespace) -> bool:
    names = ("collectonly", "setuponly", "setupplan", "showfixtures", "show_fixtures_per_test")
    return any(getattr(options, name, False) for name in names)


def running_coverage() -> Any:
    """The `Coverage` that is measuring this process, if there is one."""
    kind = getattr(sys.modules.get("coverage"), "Coverage", None)
    return kind.current() if kind is not None and hasattr(kind, "current") else None


def measures_coverage(options: argparse.Namespace) -> bool:
    by_plugin = getattr(options, "cov_source", None) and not getattr(options, "no_cov", False)
    return bool(by_plugin) or running_coverage() is not None


def wants_every_item(options: argparse.Namespace) -> bool:
    """Whether this run must see all items, whatever has changed."""
    names = ("cache_validate", "cache_sample", "cacheclear")
    return any(getattr(options, name, False) for name in names) or not is_repeatable(options)


def is_repeatable(options: argparse.Namespace) -> bool:
    """Whether the same arguments would select the same items again, and importing them is all that matters."""
    names = ("lf", "stepwise", "stepwise_skip", "stepwise_reset", "pyargs", "trace", "cache_plan")
    return not (
        any(getattr(options, name, False) for name in names) or runs_no_test(options) or measures_coverage(options)
    )


_BUILT_IN = {*sys.stdlib_module_names, __name__.partition(".")[0], "_pytest", "pygments"}


def _is_left_out(option: str) -> bool:
    return _OF_THE_CACHE_NAMES.match(option) or _OF_DISPLAY_NAMES.match(option)


def _file_of(module: object) -> object:
    try:
        return object.__getattribute__(module, "__dict__").get("__file__")  # A lazy module stays asleep.
    except AttributeError:
        return None


def _circumstances() -> object:
    """No input of any test, yet marks such as `skipif` often ask for them. A change costs one full collection."""
    machine = (os.uname(), os.geteuid()) if os.name == "posix" else ()
    return (time.strftime("%F"), machine, os.cpu_count(), [os.isatty(each) for each in range(3)])
