#!/usr/bin/env python3
"""Hold a corpus's first run against a shell loop over the same commands: on trivial stages, and on c-testsuite.

Run it with a Python that has the plugin. It needs gcc and strace.
"""

import argparse
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from runs import base_env

C_PROGRAMS = """
[corpus]
items = "cases/*.c"

[corpus.stages.compile]
run = ["gcc", "-w", "{item}", "-o", "{out}/program", "-lm"]

[corpus.stages.run]
run = ["{compile}/program"]
cwd = "{out}"
stdout = "{item}.expected"
"""
C_LOOP = """
for each in cases/*.c; do
    gcc -w "$each" -o "$TMPDIR/program" -lm && (cd "$TMPDIR" && ./program) | cmp -s - "$each.expected" || exit 1
done
"""
TRIVIAL = '[corpus]\nitems = "cases/*"\n[corpus.stages.look]\nrun = ["cat", "{item}"]\n'
TRIVIAL_LOOP = 'for each in cases/*; do cat "$each"; done'
TRIVIAL_ITEMS = 500


def cpu_of_the_machine() -> float:
    """The tracer is nobody's child, so only the machine's own count has its time. Nothing else may be running."""
    user, nice, system, _, _, interrupts, soft = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + interrupts + soft) / 100


def measure(command: list[str], project: Path) -> tuple[float, float, float]:
    """Seconds on the clock, of all processors, and of the command with its children."""
    shutil.rmtree(project / ".stillgreen", ignore_errors=True)
    env = base_env(sys.executable, project.parent)

    def readings() -> tuple[float, float, float]:
        return time.perf_counter(), cpu_of_the_machine(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = readings()
    done = subprocess.run(command, cwd=project, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command[-1]} exits {done.returncode}:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    clock, machine, own = (after - start for start, after in zip(before, readings(), strict=True))
    return clock, machine, own


def compare(name: str, project: Path, manifest: str, loop: str, stages: int, rounds: int) -> None:
    (project / "pytest.ini").write_text("[pytest]\n")
    (project / "corpus.toml").write_text(manifest)
    commands = (["sh", "-c", loop], [sys.executable, "-m", "pytest", "-q", "--incremental"])
    pairs = [[measure(each, project) for each in commands] for _ in range(rounds)]
    for place, what in enumerate(("wall time", "CPU", "CPU less the tracer's")):
        plain, recorded = (statistics.median(pair[side][place] for pair in pairs) for side in (0, 1))
        added = (recorded - plain) / stages * 1000
        print(f"{name}, {what}: {recorded:.1f} s, {recorded / plain:.2f}x the loop, {added:.1f} ms more for a stage")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone", type=Path, help="of c-testsuite")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        trivial, programs = Path(scratch, "trivial"), Path(scratch, "programs")
        (trivial / "cases").mkdir(parents=True)
        for number in range(TRIVIAL_ITEMS):
            (trivial / f"cases/{number}").write_text(str(number))
        compare("trivial", trivial, TRIVIAL, TRIVIAL_LOOP, TRIVIAL_ITEMS, options.rounds)
        shutil.copytree(options.clone / "tests/single-exec", programs / "cases")
        compare("c-testsuite", programs, C_PROGRAMS, C_LOOP, 2 * len(list(programs.glob("cases/*.c"))), options.rounds)


if __name__ == "__main__":
    main()
