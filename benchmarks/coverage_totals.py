#!/usr/bin/env python3
"""Replay a project's last commits, and hold the coverage of each incremental run against that of a full one.

The checkout is moved, so point this at a scratch clone. Its Python needs pytest-cov.
"""

import argparse
import json
import os
import shlex
import sys
import tempfile
from pathlib import Path

from history import replay
from runs import base_env, remove_stores, run_pytest


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone", type=lambda text: Path(text).resolve())
    parser.add_argument("--python", required=True, type=os.path.abspath, help="has the clone installed editable")
    parser.add_argument("--args", default="tests --cov=src --cov-branch", type=shlex.split, help="pytest's arguments")
    parser.add_argument("--count", type=int, default=10)
    options = parser.parse_args()
    remove_stores(options.clone)
    differing, shares = 0, []
    with tempfile.TemporaryDirectory() as scratch:
        env, report = base_env(options.python, Path(scratch)), Path(scratch, "coverage.json")

        def covered(*flag: str) -> tuple[int, set[tuple[str, str]]]:
            arguments = [*flag, "-q", f"--cov-report=json:{report}", *options.args]
            ran = len(run_pytest(options.python, arguments, options.clone, env, 1800).ran)
            files = json.loads(report.read_text())["files"].items()
            report.unlink()
            keys = ("executed_lines", "executed_branches")
            return ran, {(name, str(step)) for name, each in files for key in keys for step in each.get(key, ())}

        for commit in replay(options.clone, options.count):
            (everything, full), (ran, incremental) = covered(), covered("--incremental")
            differing += full != incremental
            shares.append(ran / everything)
            print(f"{commit[:8]} ran {ran} of {everything}; differs in {sorted(full ^ incremental)[:6]}", flush=True)
    print(f"{options.clone.name}: {differing} commits differ; ran {sum(shares[1:]) / len(shares[1:]):.1%} of the tests")
    return int(bool(differing))


if __name__ == "__main__":
    sys.exit(main())
