"""Sees children start, and puts an observer into each: the recorder if it is our Python, strace otherwise."""

from __future__ import annotations

import os
import sys
from sys import _getframe

from ...inputs.real import read_bytes, real, shebang, status, tidy
from .. import events
from ..askers import CODE
from .direct import STANDARD_ERROR, UNKNOWN, Descriptors, descriptors_after, quickest_way, quoted, through_a_shell
from .python import BOOT_FOLDER, Setup, booting, is_our_python, new_log
from .windows import WindowsSpawns, is_running_on_windows

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from types import FrameType
    from typing import Any

    from ..core import Core

    Frame = FrameType | None

# -DDD leaves the child its pid, parent and process group. -y shows the path behind each descriptor.
_TRACED_CALLS = "trace=%file,getdents64,fchdir,connect,sendto,bind"
_DECODED = "verbose=connect,sendto,bind,openat2"  # The structures of other calls are not needed.
STRACE_OPTIONS = ("-DDD", "-f", "--seccomp-bpf", "-qqq", "-y", "-e", "signal=none", "-e", _TRACED_CALLS, "-e", _DECODED)
_USE_PTRACE = ("strace", "ltrace", "gdb", "lldb", "rr", "valgrind", "py-spy")
_SET_ID_BITS = 0o6000
_WAITS_FOR_EXEC = 10_000
_SIGPIPE = 13
# Positions among the arguments of `_posixsubprocess.fork_exec`.
_ARGUMENTS, _EXECUTABLES, _FOLDER, _ENVIRONMENT, _RESTORES_SIGNALS = 0, 1, 4, 5, 14
_CLOSES_OTHERS, _KEPT_OPEN, _ERRORS, _IDENTITY, _BEFORE_EXEC = 2, 3, 11, slice(17, 20), 21
_environment: dict[bytes, bytes] = getattr(os.environ, "_data", {})


class _Launch:
    """How to start a child, and how it will be observed."""

    def __init__(self, program: str, arguments: list[str], environment: dict[str, str] | None, folder: str) -> None:
        self.program, self.arguments, self.environment, self.folder = program, arguments, environment, folder
        self.kind = self.log = self.unseen = ""


class Spawns:
    def __init__(self, core: Core, setup: Setup, after_fork: Callable[[str], None]) -> None:
        self._core = core
        self._setup = setup
        self._after_fork = after_fork
        self._pid = real.getpid()
        self._fork_log = ""
        self._works: dict[str, bool] = {}  # by the kind of launch
        for event in ("os.system", "os.exec", "os.spawn", "os.posix_spawn", "os.startfile"):
            core.audited[event] = self._on_unobserved
        if sys.platform == "win32":
            WindowsSpawns(core, setup)
            return
        import _posixsubprocess

        self._real_fork_exec: Callable[..., int] = _posixsubprocess.fork_exec
        self._real_system, self._real_spawn = os.system, os.posix_spawn
        fork_exec = core.stand_in(_posixsubprocess, "fork_exec", self._fork_exec)
        if "subprocess" in sys.modules:
            core.patch(sys.modules["subprocess"], "_fork_exec", fork_exec)
        core.stand_in(os, "system", self._system)
        core.stand_in(os, "posix_spawn", self._posix_spawn)
        self._real_execve, self._real_wait = os.execve, os.waitpid
        core.stand_in(os, "execv", lambda frame, path, argv: self._exec(frame, path, argv, None))
        core.stand_in(os, "execve", self._exec)
        os.register_at_fork(
            before=lambda: core.guarded(self._before_fork, _getframe().f_back),
            after_in_child=lambda: core.guarded(self._in_fork),
        )

    def _fork_exec(self, frame: Frame, /, *args: Any) -> int:
        __tracebackhide__ = True
        plain = type(args[_BEFORE_EXEC]) in (
            type(None),
            type(len),
        )  # Python code between fork and exec goes unobserved.
        identity = ""  # Another user could not write the log, so the launcher becomes that user last.
        if any(each not in (None, -1) for each in args[_IDENTITY]):
            group, groups, user = args[_IDENTITY]
            numbers = [-1 if each is None else each for each in (user, group)]
            identity = ",".join(map(str, numbers)) + ("" if groups is None else ":" + ",".join(map(str, groups)))
            plain &= real.geteuid() == 0
        given = args[_ENVIRONMENT]
        environment = None if given is None else dict(entry.split(b"=", 1) for entry in given)
        errors = STANDARD_ERROR if args[_ERRORS] < 0 else args[_ERRORS]
        errors = errors if len(args[_KEPT_OPEN]) <= 1 else UNKNOWN  # One is `subprocess`'s own, and closes on exec.
        launch = self._core.guarded(
            self._plan,
            frame,
            args[_EXECUTABLES],
            args[_ARGUMENTS],
            environment,
            args[_FOLDER],
            plain,
            bool(args[_RESTORES_SIGNALS]),
            Descriptors(errors, closes_others=bool(args[_CLOSES_OTHERS]), can_wait=True),
            identity,
        )
        changed = list(args)
        if launch and launch.kind:
            changed[_ARGUMENTS], changed[_EXECUTABLES] = launch.arguments, (real.fsencode(launch.program),)
            changed[_IDENTITY] = [None] * 3 if identity else args[_IDENTITY]
            if launch.environment is not None:
                changed[_ENVIRONMENT] = [real.fsencode(f"{name}={value}") for name, value in launch.environment.items()]
        nowhere = real.open(os.devnull, os.O_WRONLY) if launch and launch.kind == events.REOPENED else None
        try:
            changed[_ERRORS] = args[_ERRORS] if nowhere is None else nowhere
            pid: int = self._core.covering(self._real_fork_exec, *changed)
        finally:
            if nowhere is not None:
                real.close(nowhere)
        self._core.guarded(self._started, frame, launch, pid)
        return pid

    def _posix_spawn(self, frame: Frame, path: Any, arguments: Any, environment: Any, /, **options: Any) -> int:
        __tracebackhide__ = True
        given = None if environment is os.environ else environment
        restores, descriptors = _SIGPIPE in options.get("setsigdef", ()), descriptors_after(options.get("file_actions"))
        launch = self._core.guarded(self._plan, frame, [path], arguments, given, None, True, restores, descriptors)
        if launch and launch.kind:
            path, arguments = launch.program, launch.arguments
            environment = environment if launch.environment is None else launch.environment
        if launch and launch.kind == events.REOPENED:
            nowhere = (os.POSIX_SPAWN_OPEN, STANDARD_ERROR, os.devnull, os.O_WRONLY, 0)
            options["file_actions"] = [*(options.get("file_actions") or ()), nowhere]
        pid: int = self._core.covering(self._real_spawn, path, arguments, environment, **options)
        self._core.guarded(self._started, frame, launch, pid)
        return pid

    def _exec(self, frame: Frame, /, path: Any, argv: Any, env: Any) -> None:
        """gevent's `subprocess` forks and then calls this, as do `pty` and `os.spawnv`."""
        __tracebackhide__ = True
        core, is_fork = self._core, real.getpid() != self._pid
        launch = core.guarded(
            self._plan, frame, [path], argv, env, None, is_fork, _has_default_sigpipe(), Descriptors()
        )
        if launch and launch.kind:
            path, argv, env = (
                launch.program,
                launch.arguments,
                env if launch.environment is None else launch.environment,
            )
            core.guarded(core.emit, frame, events.SPAWN, launch.log, f"{launch.kind} {real.getpid()} {launch.folder}")
        else:
            core.guarded(self._started, frame, launch, 0)
        core.covering(self._real_execve, path, argv, self._inherited() if env is None else env)

    def _system(self, frame: Frame, /, command: Any) -> int:
        __tracebackhide__ = True
        launch = self._core.guarded(
            self._plan, frame, ["/bin/sh"], ["/bin/sh", "-c", command, "sh"], None, None, True, False, Descriptors()
        )
        if launch and launch.kind:
            command = "exec " + " ".join(map(quoted, launch.arguments))
        result: int = self._core.covering(self._real_system, command)
        self._core.guarded(self._started, frame, launch, 0)
        return result

    def _plan(
        self,
        frame: Frame,
        candidates: Sequence[Any],
        arguments: Any,
        environment: Any,
        folder: Any,
        plain: bool,
        restores_signals: bool,
        descriptors: Descriptors,
        identity: str = "",
    ) -> _Launch | None:
        if self._core.askers.of(frame) != CODE:
            return None
        try:
            words = [real.fsdecode(word) for word in arguments]
            variables = _decoded(self._inherited() if environment is None else environment)
            here = real.getcwd()
            start = tidy(real.join(here, real.fsdecode(folder or "")))
        except (TypeError, OSError):
            return None  # The real function is about to refuse these too.
        if not folder or not real.isabs(folder):
            self._core.emit(frame, events.WORKING_FOLDER, here)
        spelling = self._first_executable(frame, start, [real.fsdecode(each) for each in candidates])
        program = real.join(start, spelling)  # A script sees the spelling as its name.
        if not spelling or not words or not status(start):
            self._core.emit(frame, events.PROBE, start)
            return None
        launch = _Launch(program, words, None, start)
        if self._setup.python and plain and not identity and is_our_python(program, words[1:], variables):
            launch.kind, launch.log = events.PYTHON, new_log(self._setup)
            launch.environment = booting(variables, launch.log, self._setup)
        elif plain and self._setup.strace and can_be_traced(program, start):
            quickest = events.LAUNCHED if identity else quickest_way(spelling, words[0], variables, descriptors)
            if kind := next(filter(self._can_launch, (quickest, events.LAUNCHED)), ""):
                launch.kind, launch.log = kind, new_log(self._setup)
                words = through_a_shell(words, variables, descriptors.errors) if kind == events.REOPENED else words
                launch.arguments = self._under_strace(kind, launch.log, spelling, words, restores_signals, identity)
                launch.program = launch.arguments[0]
        if not launch.kind:
            launch.unseen = f"runs {real.split(program)[1]}, which cannot be traced here"
        if launch.kind != events.PYTHON and environment is None:
            self._core.emit(frame, events.ENVIRONMENT)
        return launch

    def _inherited(self) -> dict[bytes, bytes]:
        """`os.putenv` changes what children get, and not `os.environ`."""
        merged = {**_environment, **self._core.put_variables}
        return {name: value for name, value in merged.items() if value is not None}

    def _under_strace(
        self, kind: str, log: str, program: str, words: list[str], restores_signals: bool, identity: str = ""
    ) -> list[str]:
        tracer = [self._setup.strace, *STRACE_OPTIONS, "-o", log, "--"]
        if kind != events.LAUNCHED:
            return [*tracer, *words]
        launcher = [sys.executable, "-I", "-S", real.join(BOOT_FOLDER, "launch.py"), "park"]
        return [*launcher, *tracer, "default" if restores_signals else "ignored", identity, program, *words]

    def _first_executable(self, frame: Frame, start: str, candidates: list[str]) -> str:
        for candidate in candidates:
            path = tidy(real.join(start, candidate))
            self._core.emit(frame, events.STAT, path)
            if _is_executable(path):
                self._core.emit(frame, events.PROGRAM, path)
                return candidate
        return ""

    def _started(self, frame: Frame, launch: _Launch | None, pid: int) -> None:
        if launch and launch.unseen:
            self._core.emit(frame, events.UNSEEN, launch.unseen, events.DECLARABLE)
        elif launch:
            # Without strace, the program is running by the time its parent goes on.
            for _ in range(_WAITS_FOR_EXEC if launch.kind != events.PYTHON and pid else 0):
                if _has_started(launch) or not is_running(pid):
                    break
                real.sleep(0.0005)
            self._core.emit(frame, events.SPAWN, launch.log, f"{launch.kind} {pid} {launch.folder}")

    def _can_launch(self, kind: str) -> bool:
        """Tried once: strace may be too old, or tracing may be forbidden or already taken."""
        if kind not in self._works:
            log, pipe, words = new_log(self._setup), os.pipe(), ["/bin/sh", "-c", "cd /; : < dev/null"]
            words = through_a_shell(words, {}, pipe[1]) if kind == events.REOPENED else words
            arguments = self._under_strace(kind, log, "/bin/sh", words, True)
            errors = [(os.POSIX_SPAWN_OPEN, 2, log + ".errors", os.O_WRONLY | os.O_CREAT, 0o600)]
            try:  # noqa: SIM105  A child must not be seen to import `contextlib`.
                self._real_wait(self._real_spawn(arguments[0], arguments, {}, file_actions=errors), 0)
            except OSError:
                pass  # The log tells: a test may have had the child reaped for it.
            for each in pipe:
                real.close(each)
            has_traced = b'AT_FDCWD</>, "dev/null"' in (read_bytes(log) or b"")
            self._works[kind] = has_traced and not read_bytes(log + ".errors")
        return self._works[kind]

    def _before_fork(self, frame: Frame) -> None:
        self._fork_log = ""
        if not self._core.thread.covered:
            self._fork_log = new_log(self._setup)
            is_for_another = frame is not None and frame.f_globals.get("__name__") == "multiprocessing.forkserver"
            folder = events.BY_A_FORK_SERVER if is_for_another else "/"
            self._core.emit(frame, events.SPAWN, self._fork_log, f"{events.FORK} 0 {folder}")
            if not self._setup.python:
                self._core.emit(frame, events.UNSEEN, "forks, and children are not observed", events.DECLARABLE)

    def _in_fork(self) -> None:
        self._after_fork(self._fork_log)

    def _on_unobserved(self, frame: Frame, *args: object) -> None:
        if not self._core.thread.covered and self._core.askers.of(frame) == CODE:
            program = next((real.fsdecode(each) for each in args if isinstance(each, str | bytes)), "a program")
            name = real.split(program.partition(" ")[0])[1]
            self._core.emit(frame, events.UNSEEN, f"runs {name}, which cannot be traced here", events.DECLARABLE)


def planned_at(log: str) -> int:
    """A moment before the child started."""
    return int(real.split(log)[1].split("-")[1])


def is_running(pid: int) -> bool:
    if sys.platform == "win32":
        return is_running_on_windows(pid)
    state = read_bytes(f"/proc/{pid}/stat")
    if state:
        return state.rpartition(b") ")[2][:1] not in (b"Z", b"X")
    try:
        real.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _has_default_sigpipe() -> bool:
    return bool(sys.modules["_signal"].getsignal(_SIGPIPE) != 1)  # SIG_IGN


def _decoded(environment: Any) -> dict[str, str]:
    return {real.fsdecode(name): real.fsdecode(value) for name, value in environment.items()}


def _is_executable(path: str) -> bool:
    found = status(path)
    return found is not None and found.st_mode >> 12 == 0o10 and real.access(path, os.X_OK)


def can_be_traced(program: str, start: str) -> bool:
    """Whether the program will start under strace, and behave there as it does without."""
    found, runner = status(program), shebang(program)
    if found is None or real.split(program)[1] in _USE_PTRACE:
        return False
    if found.st_mode & _SET_ID_BITS and (found.st_mode & _SET_ID_BITS, found.st_uid, real.geteuid()) != (0o4000, 0, 0):
        return False  # It would gain privileges, unless root runs one of root's, such as `su`.
    head = read_bytes(program, size=1 << 16) or b""
    starts = _is_executable(real.join(start, runner[0])) if runner else head.startswith(b"\x7fELF")
    return starts and b"__asan_init" not in head and b"__lsan_init" not in head  # LeakSanitizer needs ptrace.


def _has_started(launch: _Launch) -> bool:
    """The first `execve` may be that of the shell or the launcher. A shell tries each folder of PATH."""
    calls = (read_bytes(launch.log) or b"").split(b" execve(")[1:]
    results = [
        line.rpartition(b" = ")[2] for line, is_whole, _ in (each.partition(b"\n") for each in calls) if is_whole
    ]
    return sum(not each.startswith(b"-1") for each in results) > (launch.kind != events.TRACED)
