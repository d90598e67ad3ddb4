"""Starts a program under strace, in this process, so that it sees no difference. Run as a script, twice.

strace's detached tracer keeps every descriptor above 1 that it inherits, until the last descendant ends.
Whoever waits for the end of a pipe would then wait for a daemon too. So the first stage parks those descriptors
in a socket, and the second, which strace starts, takes them out again. It also gives the program its name.

    launch.py park STRACE OPTION... -- SIGPIPE IDENTITY PROGRAM NAME ARGUMENT...

IDENTITY is empty, or USER,GROUP with -1 for no change, and then perhaps a colon and the other groups.
"""

import _signal  # type: ignore[import-not-found]
import _socket
import os
import sys

_MAX_DESCRIPTORS = 250


def _environment() -> dict[bytes, bytes]:
    """As it was given: Python's start may have added to its own."""
    with open("/proc/self/environ", "rb") as file:
        entries = (entry.partition(b"=") for entry in file.read().split(b"\0"))
    return {name: value for name, _, value in entries if name}


def _park(arguments: list[str]) -> None:
    listed = map(int, os.listdir("/proc/self/fd"))
    descriptors = [each for each in listed if each > 1 and os.path.lexists(f"/proc/self/fd/{each}")][:_MAX_DESCRIPTORS]
    packed = b"".join(each.to_bytes(4, sys.byteorder) for each in descriptors)
    sender, receiver = _socket.socketpair()
    sender.sendmsg([b"." + packed], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, packed)])
    os.set_inheritable(receiver.fileno(), True)
    for each in descriptors:
        os.set_inheritable(each, False)
    if 2 in descriptors:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    end = arguments.index("--") + 1
    second = [sys.executable, "-I", "-S", __file__, str(receiver.fileno())]
    os.execve(arguments[0], [*arguments[:end], *second, *arguments[end:]], _environment())


def _become(identity: str) -> None:
    main, has_groups, groups = identity.partition(":")
    user, group = map(int, main.split(","))
    if has_groups:
        os.setgroups([int(each) for each in groups.split(",") if each])
    os.setregid(group, group)
    os.setreuid(user, user)


def _run(socket: int, sigpipe: str, identity: str, program: str, arguments: list[str]) -> None:
    receiver = _socket.socket(fileno=socket)
    numbers, extras, _, _ = receiver.recvmsg(4096, _socket.CMSG_LEN(4 * _MAX_DESCRIPTORS), _socket.MSG_CMSG_CLOEXEC)
    receiver.close()
    places = list(memoryview(numbers[1:]).cast("i"))
    received = list(memoryview(extras[0][2]).cast("i")) if extras else []
    environment, spare = _environment(), max([2, *places, *received]) + 1
    copies = [os.dup2(each, spare + index, inheritable=False) for index, each in enumerate(received)]
    for copy, place in zip(copies, places, strict=True):
        os.dup2(copy, place)
    for signal in (_signal.SIGPIPE, _signal.SIGXFSZ) if sigpipe == "default" else ():
        _signal.signal(signal, _signal.SIG_DFL)
    if identity:
        _become(identity)
    os.execve(program, arguments, environment)


if sys.argv[1] == "park":
    _park(sys.argv[2:])
else:
    _run(int(sys.argv[1]), sys.argv[2], sys.argv[3], sys.argv[4], sys.argv[5:])
