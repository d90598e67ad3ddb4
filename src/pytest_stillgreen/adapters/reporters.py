"""Plugins that only report: on a page, in a folder, to an editor. What they read and make is no input."""

import re
from collections.abc import Iterable

EDITORS = ("vscode_pytest", "teamcity")  # They are loaded from the editor's own folders.
PACKAGES = (
    *EDITORS,
    *("allure", "allure_commons", "allure_pytest", "pytest_html", "pytest_metadata", "pytest_jsonreport"),
    *("pytest_reportlog", "pytest_md_report", "pytest_sugar", "pytest_instafail", "pytest_benchmark", "cpuinfo"),
    *("pytest_github_actions_annotate_failures", "pytest_azurepipelines"),
)
# Patterns of the destinations of their options.
OPTIONS = (
    *("htmlpath", "self_contained_html", "css", "allure_report_dir", "clean_alluredir", "metadata*", "json_report*"),
    *("report_log*", "md_report*", "sugar*", "force_sugar", "instafail", "benchmark_json", "benchmark_storage"),
    *("teamcity", "no_teamcity"),
)
_REPORTING_HOOK = re.compile(
    "pytest_(report_.*|runtest_log.*|terminal_summary|warning_recorded|collectreport|deselected|exception_interact"
    "|internalerror|keyboard_interrupt|sessionfinish)"
)


def only_reports(names: Iterable[str], text: bytes) -> bool:
    """Whether a module with these names and this source is a plugin that does nothing else."""
    hooks = [name for name in names if name.startswith("pytest_")]
    return bool(hooks) and all(map(_REPORTING_HOOK.fullmatch, hooks)) and b"fixture" not in text
