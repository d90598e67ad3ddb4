#!/usr/bin/env python3
"""Kill, crowd, starve and damage the cache of a generated project. After each mishap, plant faults and run it.

Run it with the Python that has the plugin. A disk that fills up is a small tmpfs, which only root may mount.
"""

import argparse
import contextlib
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from runs import Run, base_env, run_pytest

MODULES, TESTS, CASES = 6, 25, 3
ENTRIES = MODULES * TESTS + 2 * 2 * CASES  # A stage has a result and a command.
MANIFEST = """
[corpus]
items = "cases/*"
[corpus.stages.copy]
run = ["cp", "{item}", "{out}/text"]
[corpus.stages.check]
run = ["grep", "-qx", "good [0-9]*", "{copy}/text"]
"""
STILLGREEN = str(Path(sys.executable).with_name("stillgreen"))


class Bench:
    def __init__(self, scratch: Path, seed: int) -> None:
        self.scratch, self.project, self.chance = scratch, scratch / "project", random.Random(seed)
        self.store, self.remote = scratch / "store", scratch / "remote"
        self.env = base_env(sys.executable, scratch) | {"STILLGREEN_DIR": str(self.store)}
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)
        self._version, self._clock = 0, time.time() - 10**6
        (self.project / "cases").mkdir(parents=True)
        self._write("pytest.ini", "[pytest]\nincremental_ignore_env = PROBE_RESULT\n")
        self._write("corpus.toml", MANIFEST)
        for module in range(MODULES):
            tests = (f"def test_{n}():\n    assert part.value() > {-n}\n" for n in range(TESTS))
            self._write(f"test_{module}.py", f"import part{module} as part\n" + "".join(tests))
        self.edit_everything()
        self.everything = set(self.run().ran)

    def edit_everything(self) -> None:
        self._version += 1
        self._lay_out(())

    def run(self, *arguments: str, **variables: object) -> Run:
        env = self.env | {name: str(value) for name, value in variables.items()}
        return run_pytest(sys.executable, ["-q", "--tb=no", "-rN", "--incremental", *arguments], self.project, env, 300)

    def command(self, *words: object, kill_after: float = 300) -> bool:
        """Returns whether it was killed."""
        quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
        child = subprocess.Popen(list(map(str, words)), cwd=self.project, env=self.env, start_new_session=True, **quiet)
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(kill_after)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        return child.wait() == -signal.SIGKILL

    def committed(self, since: float) -> set[str]:
        """The items whose results SQLite itself finds. It is asked of a copy, since it recovers what it opens."""
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(self.store, folder, dirs_exist_ok=True)
            with contextlib.closing(sqlite3.connect(Path(folder, "index.db"))) as index:
                rows = index.execute("SELECT CAST(item AS TEXT) FROM passes WHERE checked_at >= ?", (since,))
                found = {item for (item,) in rows}
        assert found <= self.everything
        self.counts["results committed before a kill"]["runs"] += bool(found)
        return found

    def judge(self, mishap: str, kept: set[str], *arguments: str, **variables: object) -> None:
        """`kept` has the items whose results must have survived."""
        module, case = self.chance.randrange(MODULES), self.chance.randrange(CASES)
        faulty = {f"test_{module}.py::test_{n}" for n in range(TESTS)} | {f"corpus.toml::cases/{case}::check"}
        self._lay_out((f"part{module}.py", f"cases/{case}"))
        run = self.run(*arguments, **variables)
        self._lay_out(())
        lost = (kept & set(run.ran)) - faulty - {f"corpus.toml::cases/{case}::copy"}
        self.note(mishap, run, faulty, lost=bool(lost))

    def note(self, mishap: str, run: Run, faulty: set[str], *, lost: bool = False) -> None:
        crashed = (
            "Traceback" in run.output
            or run.exit != bool(faulty)
            or bool(run.failed - faulty)
            or "after a fault" in run.output
        )
        found = {"stale passes": bool(faulty - run.failed), "crashes": crashed, "losses": lost}
        for what, is_so in {"runs": True, "with a warning": "stillgreen: warning" in run.output, **found}.items():
            self.counts[mishap][what] += is_so
        if any(found.values()):
            print(f"{mishap}: {found}\n{run.output[-600:]}", flush=True)

    def _lay_out(self, faulty: tuple[str, ...]) -> None:
        for name in (f"part{module}.py" for module in range(MODULES)):
            self._write(name, f"def value():\n    return {-TESTS if name in faulty else self._version}\n")
        for name in (f"cases/{case}" for case in range(CASES)):
            self._write(name, "bad\n" if name in faulty else f"good {self._version}{name[-1]}\n")

    def _write(self, name: str, text: str) -> None:
        path = self.project / name
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
            self._clock += 2  # Python trusts bytecode whose source has the same size and the same second.
            os.utime(path, (self._clock, self._clock))


def kill(bench: Bench, count: int) -> None:
    """At a moment between the end of the program's start-up and the end of its work."""
    record = (sys.executable, "-m", "pytest", "-p", "probe", "--incremental")
    commands = {
        "recording": (record, (sys.executable, "-m", "pytest", "--markers")),
        "pushing": ((STILLGREEN, "push", bench.remote), (STILLGREEN, "violations")),
        "collecting garbage": ((STILLGREEN, "gc", "--max-age=0s", f"--keep={ENTRIES}"), (STILLGREEN, "--version")),
    }

    def prepare(words: tuple[object, ...]) -> None:
        bench.edit_everything()
        shutil.rmtree(bench.remote, ignore_errors=True)
        if words is not record:
            bench.run()

    def seconds(words: tuple[object, ...]) -> float:
        start = time.perf_counter()
        bench.command(*words)
        return time.perf_counter() - start

    for place, (name, (words, start_up)) in enumerate(commands.items()):
        prepare(words)
        whole, due = seconds(words), len(range(place, count, len(commands)))
        earliest = min(0.7, seconds(start_up) / whole)
        while due:
            prepare(words)
            start, began = time.perf_counter(), time.time()
            if not bench.command(*words, kill_after=whole * bench.chance.uniform(earliest, 1)):
                whole = time.perf_counter() - start  # The machine has become quicker.
            else:
                whole *= 1.01
                due -= 1
                bench.judge(f"killed while {name}", bench.committed(began) if words is record else bench.everything)
                if name == "pushing":
                    read_the_remote(bench, "reading what a killed push has left")


def read_the_remote(bench: Bench, mishap: str) -> None:
    with tempfile.TemporaryDirectory() as store:
        bench.judge(mishap, set(), f"--cache-remote={bench.remote}", "--cache-force=check", STILLGREEN_DIR=store)


def crowd(bench: Bench, runs: int = 16) -> None:
    def one(number: int) -> Run:
        return bench.run(
            f"--cache-remote={bench.remote}", "--cache-push", PROBE_RESULT=bench.scratch / f"{number}.json"
        )

    for is_new in (True, False):
        bench.edit_everything()
        if is_new:
            shutil.rmtree(bench.store)
        with ThreadPoolExecutor(runs) as pool:
            for run in pool.map(one, range(runs)):
                bench.note(f"{runs} runs at once", run, set())
        bench.judge(f"{runs} runs at once", bench.everything)


def starve(bench: Bench) -> None:
    disk = bench.scratch / "disk"
    disk.mkdir()
    for kilobytes in (4, 8, 64, 128, 192, 256, 384, 512, 1024, 2048):
        if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={kilobytes}k", "tmpfs", disk]).returncode:
            print("no disk can be mounted, so none is filled")
            return
        try:
            arguments = (f"--cache-remote={disk}/remote", "--cache-push")
            bench.note("a full disk", bench.run(*arguments, STILLGREEN_DIR=disk / "store"), set())
            bench.judge("a full disk", set(), *arguments, STILLGREEN_DIR=disk / "store")
            bench.edit_everything()
            bench.note("a full remote", bench.run(*arguments), set())
            subprocess.run(["mount", "-o", "remount,size=64m", disk], check=True)
            bench.judge("a full disk", set(), *arguments, STILLGREEN_DIR=disk / "store")
        finally:
            subprocess.run(["umount", disk], check=True)


def damage(bench: Bench, count: int) -> None:
    def truncate(content: bytearray) -> None:
        del content[bench.chance.randrange(len(content)) :]

    def flip(content: bytearray) -> None:
        used = [place for place, byte in enumerate(content) if byte]
        for place in bench.chance.choices(used, k=bench.chance.choice([1, 1, 3, 10])):
            content[place] ^= 1 << bench.chance.randrange(8)

    whole = bench.scratch / "whole"
    for folder in (bench.store, bench.remote):
        shutil.rmtree(folder, ignore_errors=True)
    bench.run(f"--cache-remote={bench.remote}", "--cache-push")
    for folder in (bench.store, bench.remote):
        shutil.copytree(folder, whole / folder.name)
    targets = {
        "index": "store/index.db",
        "blobs": "store/blobs/*/*",
        "remote packs": "remote/packs/*",
        "remote blobs": "remote/blobs/*",
    }
    for name, pattern in targets.items():
        for how, harm in [("truncated", truncate), ("bit-flipped", flip)]:
            for _ in range(count * (10 if (name, harm) == ("index", flip) else 1)):
                for folder in (bench.store, bench.remote):
                    shutil.rmtree(folder)
                    shutil.copytree(whole / folder.name, folder)
                path = bench.chance.choice(sorted(each for each in bench.scratch.glob(pattern) if each.stat().st_size))
                harm(content := bytearray(path.read_bytes()))
                path.write_bytes(content)
                if name.startswith("remote"):
                    read_the_remote(bench, f"{how} {name}")
                else:
                    bench.judge(f"{how} {name}", set(), "--cache-force=check")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=["kill", "crowd", "starve", "damage"])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--damages", type=int, default=10, help="of each kind; ten times as many for the index's bits")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    parts = {
        "kill": lambda bench: kill(bench, options.kills),
        "crowd": crowd,
        "starve": starve,
        "damage": lambda bench: damage(bench, options.damages),
    }
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), options.seed)
        for name in options.part or parts:
            parts[name](bench)
    for mishap, counts in bench.counts.items():
        print(f"{mishap}: {', '.join(f'{count} {what}' for what, count in counts.items())}")
    return any(each[what] for each in bench.counts.values() for what in ("stale passes", "crashes", "losses"))


if __name__ == "__main__":
    sys.exit(main())
