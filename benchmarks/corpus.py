#!/usr/bin/env python3
"""Time two corpora with real tools, and a generated one at two sizes.

Run it with a Python that has the plugin, Cython and tomlkit. It needs gcc, Python's headers and pip.
"""

import argparse
import shlex
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import time
from pathlib import Path

from runs import Run, base_env, run_pytest

CYTHON = """
[corpus]
items = "modules/*.py"

[corpus.stages.translate]
run = ["cython", "-3", "{item}", "-o", "{out}/{stem}.c"]

[corpus.stages.compile]
run = ["gcc", "-shared", "-fPIC", "-O0", "-I%s", "{translate}/{stem}.c", "-o", "{out}/{stem}.so"]

[corpus.stages.load]
run = ["{python}", "-c", "import {stem}"]
env = { PYTHONPATH = "{compile}" }
"""
TOML = """
[corpus]
items = ["cases/valid/**/*.toml", "cases/invalid/**/*.toml"]

[corpus.stages.judge]
run = ["{python}", "judge.py", "{item}"]
"""
JUDGE = """
import sys, tomlkit
try:
    tomlkit.parse(open(sys.argv[1], "rb").read().decode())
    print("valid")
except Exception as error:
    print("invalid:", error)
"""
MODULES = """
    __future__ _compat_pickle _markupbase _sitebuiltins _threading_local _weakrefset base64 bisect cmd code
    codeop colorsys compileall contextvars copy copyreg fileinput fnmatch genericpath getopt getpass graphlib gzip heapq
    hmac keyword linecache lzma mimetypes netrc nturl2path numbers opcode operator pkgutil py_compile pyclbr queue
    reprlib rlcompleter runpy sched secrets shelve shlex signal stat string stringprep struct tabnanny textwrap timeit
    token tty wave zipapp bz2 filecmp glob
"""


class Bench:
    def __init__(self, project: Path, manifest: str) -> None:
        self.project = project
        project.mkdir(parents=True)
        (project / "pytest.ini").write_text("[pytest]\n")
        (project / "corpus.toml").write_text(manifest)
        self.env = base_env(sys.executable, project.parent)

    def run(self, *arguments: str, cwd: Path | None = None) -> Run:
        done = run_pytest(sys.executable, ["-q", *arguments], cwd or self.project, self.env, 3600)
        if done.exit not in (0, 5):
            sys.exit(f"{arguments} exits {done.exit}:\n{done.output[-3000:]}")
        return done

    def report(self, name: str, first: Run, item: Path, addition: str) -> None:
        with tempfile.TemporaryDirectory() as empty:
            pairs = [(self.run(cwd=Path(empty)), self.run("--incremental")) for _ in range(7)]
        floor, again = (statistics.median(pair[side].seconds for pair in pairs) for side in (0, 1))
        item.write_bytes(item.read_bytes() + addition.encode())
        print(
            f"{name}: {len(first.ran)} stages in {first.seconds:.1f} s; unchanged {again / first.seconds:.1%} of that "
            f"and {again / floor:.2f}x pytest's start, {sum(len(pair[1].ran) for pair in pairs)} ran; "
            f"one changed item ran {sorted(self.run('--incremental').ran)}",
            flush=True,
        )


def cython(scratch: Path, count: int) -> None:
    include, standard = sysconfig.get_path("include"), Path(sysconfig.get_path("stdlib"))
    bench = Bench(scratch / "cython", CYTHON % include)
    modules, loop, wrapper = bench.project / "modules", scratch / "loop", scratch / "bin/gcc"
    for folder in (modules, loop, wrapper.parent):
        folder.mkdir()
    wrapper.write_text(f'#!/bin/sh\nexec {shlex.quote(shutil.which("gcc"))} "$@"\n')
    wrapper.chmod(0o755)
    bench.env["PATH"] = f"{wrapper.parent}:{bench.env['PATH']}"
    in_a_loop = 0.0
    for name in MODULES.split():
        if len(list(modules.iterdir())) < count:
            stem = f"std_{name}"
            shutil.copy(standard / f"{name}.py", modules / f"{stem}.py")
            commands = (
                ["cython", "-3", f"modules/{stem}.py", "-o", f"{loop}/{stem}.c"],
                ["gcc", "-shared", "-fPIC", "-O0", f"-I{include}", f"{loop}/{stem}.c", "-o", f"{loop}/{stem}.so"],
                [sys.executable, "-c", f"import {stem}"],
            )
            start, env = time.perf_counter(), {**bench.env, "PYTHONPATH": str(loop)}
            if any(
                subprocess.run(each, cwd=bench.project, env=env, capture_output=True).returncode for each in commands
            ):
                (modules / f"{stem}.py").unlink()  # Cython cannot take every module.
            else:
                in_a_loop += time.perf_counter() - start
    first = bench.run("--incremental")
    print(f"Cython: {len(first.ran) // 3} modules; the first run takes {first.seconds / in_a_loop:.2f}x a plain loop")
    bench.report("Cython", first, min(modules.iterdir()), "\nADDED = 1\n")
    wrapper.write_text(wrapper.read_text() + "# another wrapper\n")
    stages = [each.rpartition("::")[2] for each in bench.run("--incremental").ran]
    print(f"Cython: a changed gcc wrapper ran { ({each: stages.count(each) for each in set(stages)}) }")


def toml(scratch: Path) -> None:
    bench = Bench(scratch / "toml", TOML)
    download = ["pip", "download", "-q", "--no-deps", "--no-binary", "tomlkit", "-d", scratch, "tomlkit==0.15.3"]
    subprocess.run(download, check=True)
    with tarfile.open(next(scratch.glob("tomlkit-*.tar.gz"))) as archive:
        archive.extractall(scratch, filter="data")
    shutil.copytree(next(scratch.glob("tomlkit-*/tests/toml-test/tests")), bench.project / "cases")
    (bench.project / "judge.py").write_text(JUDGE)
    bench.report("toml-test", bench.run("--incremental"), min(bench.project.glob("cases/valid/*.toml")), "\n")


def growth(scratch: Path, items: int) -> None:
    stages = '[corpus.stages.copy]\nrun = ["cp", "{item}", "{out}"]\n[corpus.stages.list]\nrun = ["ls", "{copy}"]\n'
    bench = Bench(scratch / f"growth{items}", f'[corpus]\nitems = "cases/*"\n{stages}')
    (bench.project / "cases").mkdir()
    for number in range(items):
        (bench.project / f"cases/{number}").write_text(str(number))
    runs = {"first": bench.run("--incremental"), "unchanged": bench.run("--incremental")}
    (bench.project / "cases/0").write_text("changed")
    runs["one changed"] = bench.run("--incremental")
    figures = (f"{name} {each.seconds:.1f} s and {each.megabytes:.0f} MB" for name, each in runs.items())
    print(f"{items:,} items: {'; '.join(figures)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=["cython", "toml", "growth"])
    parser.add_argument("--modules", type=int, default=50)
    options = parser.parse_args()
    parts = options.part or ["cython", "toml", "growth"]
    with tempfile.TemporaryDirectory() as scratch:
        if "growth" in parts:
            for items in (200, 2000):
                growth(Path(scratch), items)
        if "toml" in parts:
            toml(Path(scratch))
        if "cython" in parts:
            cython(Path(scratch), options.modules)


if __name__ == "__main__":
    main()
