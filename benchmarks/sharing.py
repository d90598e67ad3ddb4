#!/usr/bin/env python3
"""Measure a shared cache through each back end, and four shards, on a real project.

Run it with a Python that has moto. Set the project up twice with `suite.py`, each time with the plugin's extras `s3`
and `postgres`. The second checkout is edited and put back.
"""

import argparse
import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from runs import Run, base_env, run_pytest
from speed import edited

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from support import servers

SHARDS = 4
REQUEST = re.compile(rb"HTTP/1\.1|LOG:  (?:statement|execute)")


class Checkout:
    def __init__(self, project: str, python: str, home: Path, arguments: list[str]) -> None:
        self.project, self._python, self._arguments = Path(project).resolve(), os.path.abspath(python), arguments
        home.mkdir()
        self.store = home / "store"
        self._env = base_env(self._python, home) | servers.S3_VARIABLES | {"USER": home.name, "LOGNAME": home.name}

    def run(self, *more: str) -> Run:
        return run_pytest(self._python, ["-q", "--tb=no", *more, *self._arguments], self.project, self.env, 3600)

    def command(self, *words: object) -> dict:
        command = [Path(self._python).with_name("stillgreen"), *map(str, words), "--json"]
        return json.loads(subprocess.check_output(command, cwd=self.project, env=self.env))

    @property
    def env(self) -> dict[str, str]:
        return self._env | {"STILLGREEN_DIR": str(self.store)}

    def forget(self) -> None:
        shutil.rmtree(self.store, ignore_errors=True)


def remotes(scratch: Path, stack: contextlib.ExitStack) -> Iterator[tuple[str, str, Path]]:
    """Each with the log of its server."""
    for name in ("folder", "s3", "postgres"):
        log = scratch / f"{name}.log"
        file = stack.enter_context(log.open("ab"))
        yield (
            name,
            str(scratch / "remote") if name == "folder" else stack.enter_context(getattr(servers, name)(file)),
            log,
        )


def time_a_pull(reader: Checkout, url: str, log: Path) -> str:
    reader.forget()
    before, start = len(REQUEST.findall(log.read_bytes())), time.perf_counter()
    results = reader.command("pull", url)["pulled"][0]["results"]
    seconds, requests = time.perf_counter() - start, len(REQUEST.findall(log.read_bytes())) - before
    return f"pulled {results:,} results in {seconds:.1f} s and {requests} requests"


def plant_a_fault(reader: Checkout, place: str, url: str) -> str:
    name, _, function = place.partition(":")
    text = (reader.project / name).read_text()
    try:
        (reader.project / name).write_text(edited(text, function, "raise RuntimeError"))
        reader.forget()
        full, chosen = reader.run(), reader.run(f"--cache-remote={url}")
    finally:
        (reader.project / name).write_text(text)
    return f"a fault fails {len(full.failed)} tests, of which {len(full.failed - chosen.failed)} are missed"


def measure_shards(planner: Checkout, worker: Checkout, scratch: Path, arguments: list[str]) -> str:
    plan = scratch / "plan.json"
    items = planner.command("plan", f"--save={plan}", "-p", "probe", "--cache-force=*", "-q", "--tb=no", *arguments)
    recorded = {each["nodeid"]: each["seconds"] for each in items["items"]}
    runs, stores = [], [scratch / f"shard{number}" for number in range(1, SHARDS + 1)]
    for number, worker.store in enumerate(stores, 1):
        runs.append(worker.run(f"--cache-plan={plan}", f"--cache-shard={number}/{SHARDS}"))
        if runs[-1].exit:
            return f"shard {number} exits {runs[-1].exit}: {runs[-1].output[-1000:]}"
    planner.forget()
    planner.command("pull", *stores)
    times = [sum(recorded.get(name, 0) for name in run.ran) for run in runs]
    taken = [sum(run.ran.values()) for run in runs]
    return (
        f"{sum(len(run.ran) for run in runs)} runs of {len(recorded)} items; the longest shard is "
        f"{max(times) / min(times) - 1:.1%} above the shortest as recorded, and {max(taken) / min(taken) - 1:.0%} as "
        f"run; with the merged stores, {len(planner.run('--incremental').ran)} ran"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", nargs=2, required=True, metavar=("PROJECT", "PYTHON"))
    parser.add_argument("--second", nargs=2, required=True, metavar=("PROJECT", "PYTHON"))
    parser.add_argument("--args", default="tests", type=shlex.split, help="pytest's arguments")
    parser.add_argument("--fault", metavar="FILE:FUNCTION", help="a function to break in the second checkout")
    parser.add_argument("--shards", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        scratch = Path(folder)
        started = list(remotes(scratch, stack))  # First, as a test may list the temporary folder.
        first = Checkout(*options.first, scratch / "first", options.args)
        second = Checkout(*options.second, scratch / "second", options.args)
        tests = len(first.run("--incremental").ran)
        local = tests - len(first.run("--incremental", "-oincremental_always_collect=*").ran)
        for name, url, log in started:
            first.command("push", url)
            pull = time_a_pull(second, url, log)
            hits = tests - len(second.run(f"--cache-remote={url}").ran)
            fault = f"; {plant_a_fault(second, options.fault, url)}" if options.fault else ""
            print(f"{first.project.name} {name}: {pull}; {hits:,} hits of {local:,} local ones{fault}", flush=True)
        if options.shards:
            print(f"{first.project.name}: {measure_shards(first, second, scratch, options.args)}")


if __name__ == "__main__":
    main()
