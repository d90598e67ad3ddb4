"""pytest's options, settings and plugins as inputs."""

import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import pytest

from ...adapters import reporters
from ...inputs.current import CurrentDigests
from ...inputs.model import ABSENT, RULES, STRICT_RULES, Fact, Kind, digest_of
from ...inputs.places import Matcher, Places
from ...inputs.roles import PROJECT, role_of
from ...inputs.values import Fingerprint
from .hooks import project_hooks
from .strictness import is_strict

# What only selects, orders, distributes, measures or displays. Anything unknown counts.
_NEUTRAL_OPTIONS = Matcher([
    "file_or_dir", "keyword", "markexpr", "maxfail", "collectonly", "pyargs", "ignore", "ignore_glob", "deselect",
    "keepduplicates", "collect_in_virtualenv", "continue_on_collection_errors", "lf", "failedfirst", "newfirst",
    "last_failed_no_failures", "stepwise*", "doctestmodules", "doctestglob", "doctestreport",
    "doctest_continue_on_failure", "doctest_ignore_import_errors", "inifilename", "rootdir", "confcutdir",
    "basetemp", "override_ini", "plugins", "disable_plugin_autoload", "strict", "strict_*", "verbose", "quiet",
    "no_header", "no_summary", "fold_skipped", "force_short_summary", "reportchars", "disable_warnings",
    "showlocals", "tbstyle", "xfail_tb", "showcapture", "fulltrace", "color", "code_highlight", "durations*",
    "pastebin", "xmlpath", "junitprefix", "log_cli_*format", "log_file", "usepdb*", "trace", "traceconfig", "debug",
    "help", "version", "markers", "showfixtures", "show_fixtures_per_test", "setup[osp]*", "max_warnings",
    "cacheshow", "cacheclear", "incremental", "no_incremental", "cache_explain", "cache_validate", "cache_sample",
    "cache_force", "cache_readonly", "cache_report", "cache_order", "cache_plan", "cache_plan_output",
    "cache_shard", "cache_remote", "cache_push",
    "numprocesses", "maxprocesses", "maxworkerrestart", "ramp",
    "dist", "distload", "loadgroup", "loadscopereorder", "tx", "px", "rsync*", "testrunuid", "maxschedchunk",
    "looponfail", "cov_*", "no_cov*", "hypothesis_show_statistics", "randomly_reorganize", "corpus_*",
    "reuse_db", "create_db", *reporters.OPTIONS,
])  # fmt: skip
_NEUTRAL_SETTINGS = Matcher([
    "addopts", "markers", "minversion", "required_plugins", "testpaths", "norecursedirs", "python_files",
    "python_classes", "python_functions", "strict_markers", "strict_config", "max_warnings", "cache_dir",
    "console_output_style", "verbosity_*", "truncation_limit_*", "junit_*", "log_cli_*format", "log_file",
    "tmp_path_retention_*", "rsync*", "looponfailroots", "incremental_disable_observers",
    "incremental_always_collect", "incremental_junit", "incremental_max_*", "incremental_remote*",
    "incremental_public_keys", "log_cli",
])  # fmt: skip
_NEUTRAL_PLUGINS = ("_pytest.cacheprovider", "_pytest.stepwise", "_pytest.terminalprogress", "xdist.", "pytest_cov.")
# pytest calls these hooks of a conftest.py only for the items below it.
_LOCAL_HOOKS = Matcher([
    "pytest_runtest_setup", "pytest_runtest_call", "pytest_runtest_teardown", "pytest_runtest_makereport",
    "pytest_pyfunc_call", "pytest_generate_tests", "pytest_pycollect_*", "pytest_collect_file",
    "pytest_ignore_collect",
])  # fmt: skip
_NEUTRAL_HOOKS = Matcher(["pytest_terminal_summary", "pytest_report_*", "pytest_addoption", "pytest_stillgreen_*"])
_PLUGINS_BRIEF = Matcher(
    ["workerid", "workercount", "testrunuid", "mainargv", "rampdelay", "stillgreen", "cov_*", "randomly_seed", "sock_*"]
)

Digests = dict[str, dict[str, str]]


class _Hook(NamedTuple):
    path: str
    name: str
    label: str
    folder: Path | None  # None if it is for all items

    def applies_to(self, path: Path) -> bool:
        return self.folder is None or path.is_relative_to(self.folder)


def digest_configuration(config: pytest.Config, places: Places) -> Digests:
    """Call it before plugins are configured: some then replace a default, such as a seed, by a value of the day."""
    options = {name: value for name, value in vars(config.option).items() if not _NEUTRAL_OPTIONS.match(name)}
    settings = {name: _setting(config, name) for name in config._parser._inidict if not _NEUTRAL_SETTINGS.match(name)}
    digests = {
        str(kind): {name: Fingerprint(places).digest(value) for name, value in values.items()}
        for kind, values in ((Kind.OPTION, options), (Kind.SETTING, settings))
    }
    digests[Kind.OPTION][""] = digest_of(sorted(options), sorted(settings))
    return digests


class Configuration:
    def __init__(self, config: pytest.Config, today: CurrentDigests, digests: Mapping[str, Mapping[str, str]]) -> None:
        self._config, self._today, self._digests = config, today, digests
        self._hooks: list[_Hook] = []
        today.digesters[Kind.OPTION] = self._option
        today.digesters[Kind.SETTING] = lambda name, _: digests[Kind.SETTING].get(name, ABSENT)

    def facts(self, preloaded: list[str]) -> list[Fact]:
        """Call it after collection, when all conftest.py files are in."""
        self._hooks = list(self._project_hooks())
        hooks = [each.label for each in self._hooks if not each.folder]
        rules = (RULES, STRICT_RULES) if is_strict(self._config) else RULES
        self._today.imported.plugins = digest_of(rules, self._plugin_modules(), hooks, sorted(preloaded), self._brief())
        found = [self._today.fact(Kind(kind), name) for kind, names in self._digests.items() for name in names]
        return [*found, self._today.fact(Kind.PLUGINS)]

    def all_hooks(self) -> object:
        return (self._plugin_modules(), [each.label for each in self._project_hooks()], self._brief())

    def hooks_for(self, path: Path) -> list[str]:
        """Those that are not for all items."""
        return [each.label for each in self._hooks if each.folder and each.applies_to(path)]

    def hook_names_for(self, path: Path) -> list[tuple[str, str]]:
        """Each with its file."""
        return [(each.path, each.name) for each in self._hooks if each.applies_to(path)]

    def _option(self, name: str, _: str) -> str:
        """A neutral option counts for the code that asks for it by name."""
        if name in self._digests[Kind.OPTION]:
            return self._digests[Kind.OPTION][name]
        is_setting = name in self._config._parser._inidict
        value = _setting(self._config, name) if is_setting else self._config.getoption(name, None)
        return Fingerprint(self._today.places).digest(value)

    def _brief(self) -> str | bool:
        """What the project's hooks in an xdist controller have handed to this worker."""
        if not project_hooks(self._config, "pytest_configure_node"):
            return False
        given = getattr(self._config, "workerinput", {})
        return Fingerprint(self._today.places).digest(
            {name: given[name] for name in given if not _PLUGINS_BRIEF.match(name)}
        )

    def _plugin_modules(self) -> list[str]:
        modules = [each for each in self._config.pluginmanager.get_plugins() if isinstance(each, types.ModuleType)]
        installed = (each.__name__ for each in modules if role_of(getattr(each, "__file__", None) or "") != PROJECT)
        return sorted(
            name
            for name in installed
            if not name.startswith(_NEUTRAL_PLUGINS) and name.partition(".")[0] not in reporters.PACKAGES
        )

    def _project_hooks(self) -> Iterator[_Hook]:
        """A new hook was never entered, so no trace shows it."""
        for name in sorted(vars(self._config.pluginmanager.hook)):
            is_wanted = name.startswith("pytest_") and not _NEUTRAL_HOOKS.match(name)
            for hook, path in project_hooks(self._config, name) if is_wanted else ():
                code = getattr(hook.function, "__code__", None)
                label = f"{self._today.places.portable(path)} {name} {code.co_qualname if code else ''}"
                is_conftest = isinstance(hook.plugin, types.ModuleType) and Path(path).name == "conftest.py"
                yield _Hook(path, name, label, Path(path).parent if is_conftest and _LOCAL_HOOKS.match(name) else None)


def _setting(config: pytest.Config, name: str) -> object:
    try:
        return config.getini(name)
    except (TypeError, ValueError, pytest.UsageError) as error:  # Whoever uses the setting will report it.
        return str(error)
