#!/usr/bin/env python3
"""Measure the plugin on generated suites: how it grows, what a lookup takes, huge inputs, and being off.

Run it with the Python that has the plugin.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from runs import Run, base_env, run_pytest

TESTS_PER_FILE, FUNCTIONS_PER_MODULE = 100, 20
START_WHEN_OFF = """
import time, _pytest.config
config = _pytest.config.get_config()
start = time.perf_counter()
config.pluginmanager.import_plugin("pytest_stillgreen.plugin")
print(time.perf_counter() - start)
"""
HUGE_INPUTS = {
    "200,000 paths under tmp_path": "def test_it(tmp_path):\n"
    "    assert not any(os.path.exists(f'{tmp_path}/{n}') for n in range(200_000))",
    "200,000 paths elsewhere": "def test_it():\n"
    "    assert not any(os.path.exists(f'{tempfile.gettempdir()}/absent-{n}') for n in range(200_000))",
    "a 2 GB file": "def test_it():\n"
    "    with open('huge', 'rb') as file:\n"
    "        assert sum(map(len, iter(lambda: file.read(1 << 20), b''))) == 2 << 30",
    "a memo, 10 million times": "class Box:\n"
    "    value = None\n"
    "    def get(self):\n"
    "        if self.value is None:\n"
    "            self.value = 1\n"
    "        return self.value\n"
    "BOX = Box()\n"
    "def test_it():\n"
    "    assert all(BOX.get() for _ in range(10_000_000))",
    "memos that 100 threads fill under one lock": "import threading\n"
    "LOCK, START = threading.Lock(), threading.Barrier(100)\n"
    "class Box:\n"
    "    value = None\n"
    "    def get(self):\n"
    "        with LOCK:\n"
    "            if self.value is None:\n"
    "                self.value = 1\n"
    "        return self.value\n"
    "def work():\n"
    "    START.wait()\n"
    "    for _ in range(20_000):\n"
    "        Box().get()\n"
    "def test_it():\n"
    "    threads = [threading.Thread(target=work) for _ in range(100)]\n"
    "    [each.start() for each in threads], [each.join() for each in threads]",
}


def generate(project: Path, tests: int) -> None:
    """Each test is a function of its own, and each test file has a module of its own beside one that all share."""
    for folder in ("app", "tests"):
        (project / folder).mkdir(parents=True)
    (project / "pytest.ini").write_text("[pytest]\n")
    (project / "app/__init__.py").write_text("")
    (project / "app/common.py").write_text("STEP = 1\ndef step(n):\n    return n + STEP\n")
    files = range(tests // TESTS_PER_FILE)
    (project / "conftest.py").write_text("".join(f"import app.part{file}\n" for file in files))
    for file in files:
        functions = (f"def add{n}(n):\n    return step(n) + {n}\n" for n in range(FUNCTIONS_PER_MODULE))
        (project / f"app/part{file}.py").write_text("from .common import step\n" + "".join(functions))
        calls = ((n, n % FUNCTIONS_PER_MODULE) for n in range(TESTS_PER_FILE))
        cases = (f"def test_{n}():\n    assert part.add{add}({n}) == {n + add + 1}\n" for n, add in calls)
        (project / f"tests/test_{file}.py").write_text(f"import app.part{file} as part\n" + "".join(cases))


def run(project: Path, *arguments: str) -> Run:
    done = run_pytest(sys.executable, ["-q", *arguments], project, base_env(sys.executable, project.parent), 3600)
    if done.exit:
        sys.exit(f"{arguments} exits {done.exit}:\n{done.output[-2000:]}")
    return done


def store_megabytes(project: Path) -> float:
    return sum(each.stat().st_size for each in (project / ".stillgreen").iterdir()) / 1e6


def lookup_milliseconds(project: Path) -> float:
    """The 99th percentile, one item at a time: its states from the index, and their traces held against the disk."""
    from pytest_stillgreen.decide.planner import Candidate, Planner, Policy
    from pytest_stillgreen.inputs.current import Today
    from pytest_stillgreen.inputs.model import OF_SOURCE, Kind
    from pytest_stillgreen.inputs.places import Places
    from pytest_stillgreen.store.access import Store

    store, today, times = Store(project / ".stillgreen", print, readonly=True), Today(Places(str(project))), []
    today.sources.recall = lambda name, version: store.read(lambda index: index.analysis(name, version))

    def digest(kind, name, detail):  # All else counts as changed: a miss with some 500 causes is the dear case.
        return today.digest(kind, name, detail) if kind in OF_SOURCE or kind is Kind.NAME else ""

    def look_up_all(index):
        planner = Planner(index, digest, Policy())
        for path in sorted((project / "tests").glob("*.py")):
            for name in (f"tests/{path.name}", f"app/part{path.name.removeprefix('test_')}"):
                today.digest(Kind.NAMES, name)  # Reading a file is no part of a lookup.
            for nodeid in (f"tests/{path.name}::test_{n}" for n in range(TESTS_PER_FILE)):
                start = time.perf_counter()
                planner.judge([Candidate(nodeid, index.passes([nodeid])[nodeid][0].identity)], lambda _: None)
                times.append(time.perf_counter() - start)

    store.read(look_up_all)
    return statistics.quantiles(times, n=100)[98] * 1000


def measure_growth(project: Path, tests: int) -> None:
    generate(project, tests)
    run(project, "--collect-only")
    runs = {"plain": run(project)}
    shutil.rmtree(project / ".pytest_cache")  # pytest would load the ids of all tests, which the plain run did not.
    runs |= {name: run(project, "--incremental") for name in ("first", "unchanged")}
    size = store_megabytes(project)
    for number, name in enumerate(("one function edited", "then another"), 1):
        part = project / f"app/part{number}.py"
        part.write_text(part.read_text().replace("step(n) + 3", "3 + step(n)"))
        runs[name] = run(project, "--incremental")
    with ProcessPoolExecutor(1) as pool:  # The peak memory of this process would count for later children.
        lookup = pool.submit(lookup_milliseconds, project).result()
    print(
        f"{tests:,} tests: store {size * 1000 / tests:.2f} MB per 1,000; lookup {lookup:.2f} ms at the 99th percentile"
    )
    for name, each in runs.items():
        print(f"    {name}: {each.seconds:.1f} s, {each.megabytes:.0f} MB, {len(each.ran):,} ran", flush=True)


def measure_huge_input(project: Path, name: str) -> None:
    project.mkdir()
    (project / "pytest.ini").write_text("[pytest]\n")
    (project / "test_it.py").write_text(f"import os, tempfile\n{HUGE_INPUTS[name]}\n")
    with (project / "huge").open("wb") as file:
        file.truncate(2 << 30)
    plain, first, again = run(project), run(project, "--incremental"), run(project, "--incremental")
    times = ", ".join(f"{each.seconds:.1f} s" for each in (plain, first, again))
    size = store_megabytes(project)
    print(f"{name}: plain, first and next run {times}; {len(again.ran)} ran again; store {size:.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, nargs="*", default=[10_000, 100_000])
    options = parser.parse_args()
    starts = [float(subprocess.check_output([sys.executable, "-c", START_WHEN_OFF])) for _ in range(7)]
    print(f"installed but off: {statistics.median(starts) * 1000:.1f} ms")
    with tempfile.TemporaryDirectory() as scratch:
        for place, name in enumerate(HUGE_INPUTS):
            measure_huge_input(Path(scratch, f"huge{place}"), name)
        for tests in options.tests:
            measure_growth(Path(scratch, str(tests)), tests)


if __name__ == "__main__":
    main()
