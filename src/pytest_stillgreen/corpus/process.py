"""Runs one command to its end, and leaves none of its processes behind."""

import contextlib
import os
import select
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..inputs.real import read_bytes

_GROUP = "group"  # a file beside the logs, while the command runs


def run(
    arguments: Sequence[str], cwd: str, variables: Mapping[str, str], stdin: str, folder: Path, timeout: float
) -> int | None:
    """The exit code, or None after a timeout. The output goes straight into the files `stdout` and `stderr`."""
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
        return _wait(child, timeout)
    finally:
        _kill_group(child.pid)
        child.kill()
        child.wait()
        (folder / _GROUP).unlink(missing_ok=True)


def end_orphan(folder: Path) -> None:
    """A command outlives a pytest that was killed, and would write into the folder of the next."""
    pid, _, started = (read_bytes(str(folder / _GROUP)) or b"").decode(errors="replace").partition(" ")
    if pid.isdigit() and started and started == _start_time(int(pid)):
        _kill_group(int(pid))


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
    try:
        return child.wait(timeout or None)
    except subprocess.TimeoutExpired:
        return None


def _kill_group(leader: int) -> None:
    with contextlib.suppress(OSError, AttributeError):
        os.killpg(leader, signal.SIGKILL)


def _start_time(pid: int) -> str:
    """Tells a process from a later one with its pid. Empty where that cannot be told."""
    fields = (read_bytes(f"/proc/{pid}/stat") or b"").rpartition(b") ")[2].split()
    boot = (read_bytes("/proc/sys/kernel/random/boot_id") or b"").strip()
    return (fields[19] + boot).decode() if fields else ""
