"""Runs one command to its end, within its limits, and leaves none of its processes behind."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..inputs.real import read_bytes
from ..store.blobs import walk
from .stage import Stage

_GROUP = "group"  # a file beside the logs, while the command runs
_BETWEEN_CHECKS = 0.02  # seconds


class OverTheLimit(Exception):
    """The text says which."""


def run(
    arguments: Sequence[str], cwd: str, variables: Mapping[str, str], stdin: str, folder: Path, limits: Stage
) -> int:
    """Returns the exit code. The output goes straight into the files `stdout` and `stderr`."""
    with (
        open(stdin or os.devnull, "rb") as source,
        (folder / "stdout").open("wb") as out,
        (folder / "stderr").open("wb") as err,
    ):
        child = subprocess.Popen(
            arguments, cwd=cwd, env=variables, stdin=source, stdout=out, stderr=err, start_new_session=True
        )
    try:
        (folder / _GROUP).write_text(f"{child.pid} {_start_time(child.pid)}")
        return _watch(child, folder, limits)
    finally:
        if os.name == "posix" or child.poll() is None:
            _kill_all(child.pid)
        child.kill()
        child.wait()
        (folder / _GROUP).unlink(missing_ok=True)


def end_orphan(folder: Path) -> None:
    """A command outlives a pytest that was killed, and would write into the folder of the next."""
    pid, _, started = (read_bytes(str(folder / _GROUP)) or b"").decode(errors="replace").partition(" ")
    if pid.isdigit() and started and started == _start_time(int(pid)):
        _kill_all(int(pid))


def _watch(child: subprocess.Popen[bytes], folder: Path, limits: Stage) -> int:
    """Limits of the kernel would bind the tracer too, break sanitizers, and not say that they were the cause."""
    end = time.monotonic() + limits.timeout
    while True:
        code = _wait(child, _BETWEEN_CHECKS if limits.max_memory or limits.max_output else limits.timeout)
        if limits.max_output and _size_of_the_output(folder) > limits.max_output:
            raise OverTheLimit(f"it wrote more than max_output, {limits.max_output:,} bytes")
        if code is not None:
            return code
        if limits.max_memory and _memory_of(child.pid) > limits.max_memory:
            raise OverTheLimit(f"it took more memory than max_memory, {limits.max_memory:,} bytes")
        if limits.timeout and time.monotonic() >= end:
            raise OverTheLimit(f"it timed out after {limits.timeout:g} s")


def _wait(child: subprocess.Popen[bytes], timeout: float) -> int | None:
    if timeout:
        with contextlib.suppress(OSError, AttributeError):  # `wait` polls when it has a timeout, and so is late.
            descriptor = os.pidfd_open(child.pid)
            poll = select.poll()
            poll.register(descriptor, select.POLLIN)
            try:
                if not poll.poll(min(timeout * 1000, 2**31 - 1)):
                    return None
            finally:
                os.close(descriptor)
            return child.wait()
    try:
        return child.wait(timeout or None)
    except subprocess.TimeoutExpired:
        return None


def _size_of_the_output(folder: Path) -> int:
    size = sum((folder / name).stat().st_size for name in ("stdout", "stderr"))
    with contextlib.suppress(OSError):  # The command may be removing files.
        for name in ("out", "tmp"):
            for _, found in walk(folder / name):
                size += found.st_size
    return size


def _memory_of(pid: int) -> int:
    """What it and its descendants have resident."""
    import psutil

    total = 0
    with contextlib.suppress(psutil.Error):
        for process in (first := psutil.Process(pid), *first.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
    return total


def _kill_all(leader: int) -> None:
    if sys.platform == "win32":  # It has no groups, and descendants are found only while their parents live.
        import psutil

        with contextlib.suppress(psutil.Error):
            for process in (*psutil.Process(leader).children(recursive=True), psutil.Process(leader)):
                with contextlib.suppress(psutil.Error):
                    process.kill()
    else:
        with contextlib.suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def _start_time(pid: int) -> str:
    """Tells a process from a later one with its pid. Empty where that cannot be told."""
    fields = (read_bytes(f"/proc/{pid}/stat") or b"").rpartition(b") ")[2].split()
    boot = (read_bytes("/proc/sys/kernel/random/boot_id") or b"").strip()
    return (fields[19] + boot).decode() if fields else ""
