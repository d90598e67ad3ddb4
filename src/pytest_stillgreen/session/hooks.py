"""The hooks that the project itself implements."""

import types

import pluggy
import pytest

from ..inputs.roles import PROJECT, role_of

COME_AFTER = ("pytest_terminal_summary", "pytest_unconfigure")  # the end of the session


def project_hooks(config: pytest.Config, name: str) -> list[tuple[pluggy.HookImpl, str]]:
    """Each with the path of its file."""
    found = []
    caller = vars(config.pluginmanager.hook).get(name)
    for hook in caller.get_hookimpls() if caller else ():
        code = getattr(hook.function, "__code__", None)
        is_module = isinstance(hook.plugin, types.ModuleType)
        path = (getattr(hook.plugin, "__file__", "") if is_module else code.co_filename if code else "") or ""
        if role_of(path) == PROJECT:
            found.append((hook, path))
    return found
