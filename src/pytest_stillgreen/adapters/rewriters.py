"""The options with which plugins write expected values, cassettes and baselines.

Such a run may delete what no test has used, or write one file from all tests. Even where it does neither, a cached
test would not bring its file up to date.
"""

import os

from .protocol import Adapter, rewrites

# By destination: the option, and the values that write. None stands for any.
_OPTIONS: dict[str, tuple[str, tuple[str, ...] | None]] = {
    "update_snapshots": ("--snapshot-update", None),  # syrupy
    "update_new_snapshots_only": ("--snapshot-update-new-only", None),
    "snapshot_update": ("--snapshot-update", None),  # pytest-snapshot, snapshottest
    "insta": ("--insta", ("update", "record", "review", "clear")),
    "force_regen": ("--force-regen", None),  # pytest-regressions
    "regen_all": ("--regen-all", None),
    "regtest_reset": ("--regtest-reset", None),
    "update_goldens": ("--update-goldens", None),
    "update_examples": ("--update-examples", None),
    "accept": ("--accept", None),
    "accept_copy": ("--accept-copy", None),
    "mpl_generate_path": ("--mpl-generate-path", None),
    "mpl_generate_hash_library": ("--mpl-generate-hash-library", None),
    "arraydiff_generate_path": ("--arraydiff-generate-path", None),
    "record_mode": ("--record-mode", ("all", "rewrite")),  # pytest-recording
    "vcr_record": ("--vcr-record", ("all",)),
    "deprecated_vcr_record": ("--vcr-record-mode", ("all",)),
    "store_durations": ("--store-durations", None),  # pytest-split
    "benchmark_save": ("--benchmark-save", None),
    "benchmark_autosave": ("--benchmark-autosave", None),
}
_VARIABLES = ("EXPECTTEST_ACCEPT",)


class Rewriters(Adapter):
    def needs_every_test(self) -> str:
        for destination, (option, values) in _OPTIONS.items():
            given = getattr(self.config.option, destination, None)
            if given and (values is None or given in values):
                return rewrites(option)
        return next((rewrites(name) for name in _VARIABLES if os.environ.get(name)), "")
