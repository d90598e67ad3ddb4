"""inline-snapshot can trim the parts of a snapshot that no test has used."""

import os
import sys
from collections.abc import Collection

from .protocol import Adapter, rewrites

_WRITING_FLAGS = {"create", "fix", "fix-assert", "update", "trim", "review"}


class InlineSnapshot(Adapter):
    """In a terminal its default is to ask before each change. That goes with the cache if trimming can be stopped."""

    def needs_every_test(self) -> str:
        asked = getattr(self.config.option, "inline_snapshot", None) or os.environ.get("INLINE_SNAPSHOT_DEFAULT_FLAGS")
        writing = _WRITING_FLAGS.intersection((asked or "").split(","))
        if self._plugin() is None and not hasattr(self.config.option, "inline_snapshot"):
            return ""  # It is switched off.
        in_effect = set(sys.modules["inline_snapshot.pytest_plugin"].state().flags)
        writing |= in_effect & ({"trim"} if hasattr(self._plugin(), "test_selection") else {"trim", "review"})
        return rewrites(f"--inline-snapshot={','.join(sorted(writing))}") if writing else ""

    def leaves_out(self, left_out: Collection[str], running: Collection[str]) -> None:
        if hasattr(plugin := self._plugin(), "test_selection"):
            plugin.test_selection = True

    def _plugin(self) -> object:
        return self.config.pluginmanager.get_plugin("inline-snapshot-plugin")
