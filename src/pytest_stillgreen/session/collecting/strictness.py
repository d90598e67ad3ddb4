"""Whether warnings can fail a run. A failing finaliser is one, so it then matters when garbage is collected."""

import sys
import warnings

import pytest


def limits_warnings(config: pytest.Config) -> bool:
    is_set = "max_warnings" in config._parser._inidict and config.getini("max_warnings") not in (None, "")
    return is_set or config.getoption("max_warnings", None) is not None


def is_strict(config: pytest.Config) -> bool:
    filters = [
        *config.getini("filterwarnings"),
        *(config.getoption("pythonwarnings", None) or ()),
        *sys.warnoptions,
        *(action for action, *_ in warnings.filters),
    ]
    return any(each.startswith("e") for each in filters) or limits_warnings(config)
