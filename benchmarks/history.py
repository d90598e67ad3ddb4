#!/usr/bin/env python3
"""Replay a project's last commits and measure what each selector saves beside a full run.

Only commits that change a .py file count. The checkout is moved, so point this at a scratch clone.
"""

import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from runs import Run, parser_for_a_project, project_env, remove_stores, run_pytest


def replay(clone: Path, count: int) -> Iterator[str]:
    """Checks out each of the last commits that change a .py file, and the one before them."""

    def git(*args: str) -> str:
        return subprocess.check_output(["git", *args], cwd=clone, text=True).strip()

    head = git("rev-parse", "HEAD")
    try:
        for commit in git("rev-list", "--first-parent", "--reverse", f"-{count + 1}", head, "--", "*.py").split():
            git("checkout", "-q", commit)
            yield commit
    finally:
        git("checkout", "-q", head)


def main() -> int:
    parser = parser_for_a_project(__doc__)
    parser.add_argument("--count", type=int, default=20)
    options = parser.parse_args()
    flags, clone = options.flag or ["--incremental"], options.project

    remove_stores(clone)
    tests: Counter[str] = Counter()
    seconds: Counter[str] = Counter()
    misses: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        env = project_env(options, Path(scratch))

        def run(*flag: str) -> Run:
            return run_pytest(options.python, [*flag, "-q", "--tb=no", *options.args], clone, env, 1800)

        for place, commit in enumerate(replay(clone, options.count)):
            run("--collect-only")  # Compiles the changed files, so that no timed run pays for it.
            runs = {"full": run(), **{flag: run(flag) for flag in flags}}
            print(
                commit[:8], *(f"{name} {len(each.ran)} {each.seconds:.1f} s" for name, each in runs.items()), flush=True
            )
            if not place or runs["full"].exit not in (0, 1) or not runs["full"].ran:
                continue
            for name, each in runs.items():
                tests[name] += len(each.ran)
                seconds[name] += each.seconds
                if missed := runs["full"].failed - set(each.ran):
                    misses[name] += 1
                    print(f"    {name} misses", *sorted(missed), flush=True)
    for flag in flags:
        print(
            f"{clone.name} {flag}: ran {tests[flag] / tests['full']:.1%} of the tests in "
            f"{seconds[flag] / seconds['full']:.0%} of a full run's time; {misses[flag]} commits with a miss"
        )
    return 1 if misses[flags[0]] else 0


if __name__ == "__main__":
    sys.exit(main())
