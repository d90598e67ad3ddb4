"""Sees calls on Python 3.11, which has no `sys.monitoring`, through five instructions at each function's start.

The trace and profile hooks would double the run time, and they belong to debuggers and coverage.py.
Probes go in just before a module's code runs. Its bytecode file is written by then, so none reaches the disk.
"""

from __future__ import annotations

import ctypes
import gc
from sys import _getframe
from types import CodeType, FunctionType

from .calls import Calls, is_wanted

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Container, Iterator

    from .calls import Listener

# The opcodes of 3.11 are final.
_POP_TOP, _GET_ITER, _LOAD_CONST, _POP_JUMP_FORWARD_IF_FALSE, _EXTENDED_ARG, _RESUME = 1, 68, 100, 114, 144, 151
_NO_LOCATION = 0xF8
_NOTHING: Iterator[int] = iter(())
_increase_references = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("Py_IncRef", ctypes.pythonapi))
_decrease_references = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("Py_DecRef", ctypes.pythonapi))


class _Probe(bytearray):
    """The inserted code is `if probe: iter(probe)`. The probe is armed while it is not empty.

    As a bytearray it is tested without a call, and `marshal` writes it as harmless bytes.
    """

    __slots__ = ("code", "owner")
    code: CodeType
    owner: Probes

    def __iter__(self) -> Iterator[int]:
        owner = self.owner
        if owner.listener is None or not owner.listener(self.code, _getframe(1)):
            self.clear()
            owner.fired.append(self)
        return _NOTHING

    def __hash__(self) -> int:  # type: ignore[override]
        return 0

    def __eq__(self, other: object) -> bool:
        return type(other) is _Probe

    def __reduce_ex__(self, protocol: object) -> tuple[type[bytes], tuple[()]]:
        return bytes, ()


class Probes(Calls):
    sees_resumes = False

    def __init__(self, listener: Listener) -> None:
        self.listener: Listener | None = listener
        self.fired: list[_Probe] = []
        self._tables: dict[bytes, bytes] = {}  # The functions of a module share equal ones, as Python's own do.

    def watch_nested(self, code: CodeType, only: Container[str] | None = None) -> None:
        # The `exec` audit event cannot hand back other code, so the constants are exchanged in place.
        constants = code.co_consts
        for index, constant in enumerate(constants):
            if type(constant) is type(code) and self._probe_in(constant) is None:
                address = id(constants) + tuple.__basicsize__ + index * tuple.__itemsize__
                probed = self._probed(constant, only)
                _increase_references(ctypes.py_object(probed))
                slot, pointer = ctypes.c_void_p.from_address(address), id(probed)
                # No call comes between the read and the write, so two threads never release the same constant.
                replaced, slot.value = constants[index], pointer
                _decrease_references(ctypes.py_object(replaced))
        self._tables = {}

    def watch(self, function: FunctionType) -> None:
        code = function.__code__
        if self._probe_in(code) is None:
            function.__code__ = self._insert(code, code.co_consts)

    def watch_code(self, code: CodeType, namespace: dict[str, object]) -> None:
        if self._probe_in(code) is None:
            found: object = None
            for name in code.co_qualname.split("."):
                found = namespace.get(name)
                namespace = dict(vars(found)) if issubclass(type(found), type) else {}
            is_it = type(found) is FunctionType and found.__code__ is code
            for function in [found] if is_it else gc.get_referrers(code):  # The search is slow.
                if type(function) is FunctionType and function.__code__ is code:
                    self.watch(function)

    def release(self, function: FunctionType) -> None:
        if self._probe_in(function.__code__) is not None:
            function.__code__ = self._restored(function.__code__)

    def rearm(self) -> int:
        fired, count = self.fired, len(self.fired)
        while fired:
            fired.pop().append(1)
        return count

    def close(self) -> None:
        self.listener = None

    def _probe_in(self, code: CodeType) -> _Probe | None:
        last = code.co_consts[-1] if code.co_consts else None
        return last if type(last) is _Probe and last.owner is self else None

    def _probed(self, code: CodeType, only: Container[str] | None) -> CodeType:
        constants = tuple([self._probed(each, only) if type(each) is type(code) else each for each in code.co_consts])
        return self._insert(code, constants) if is_wanted(code, only) else code.replace(co_consts=constants)

    def _restored(self, code: CodeType) -> CodeType:
        """Keeping the original would double the memory that all code takes."""
        constants = tuple([self._restored(each) if type(each) is type(code) else each for each in code.co_consts])
        if self._probe_in(code) is None:
            return code.replace(co_consts=constants)
        old = code.co_code
        at, length = _start_of(old), len(_instructions(len(constants) - 1)) // 2
        cut = _entry_at(code.co_linetable, at)
        return code.replace(
            co_code=old[: at * 2] + old[(at + length) * 2 :],
            co_consts=constants[:-1],
            co_stacksize=code.co_stacksize - 1,
            co_linetable=code.co_linetable[:cut] + code.co_linetable[cut + length :],
            co_exceptiontable=_shift_handlers(code.co_exceptiontable, -length),
        )

    def _insert(self, code: CodeType, constants: tuple[object, ...]) -> CodeType:
        probe = _Probe(b"\1")
        inserted = _instructions(len(constants))
        # Jumps are relative and none crosses the first RESUME, so only the two tables need mending.
        old = code.co_code
        at, length = _start_of(old), len(inserted) // 2
        cut = _entry_at(code.co_linetable, at)
        # The new instructions have no line, so tracers see the same events as before.
        lines = code.co_linetable[:cut] + bytes([_NO_LOCATION]) * length + code.co_linetable[cut:]
        handlers = _shift_handlers(code.co_exceptiontable, length)
        probe.owner = self
        probe.code = code.replace(
            co_code=old[: at * 2] + inserted + old[at * 2 :],
            co_consts=(*constants, probe),
            co_stacksize=code.co_stacksize + 1,
            co_linetable=self._tables.setdefault(lines, lines),
            co_exceptiontable=self._tables.setdefault(handlers, handlers),
        )
        return probe.code


def _instructions(index: int) -> bytes:
    """For a probe with this place among the constants."""
    load = bytes([_LOAD_CONST, index & 0xFF])
    while index := index >> 8:
        load = bytes([_EXTENDED_ARG, index & 0xFF]) + load
    fire = load + bytes([_GET_ITER, 0, _POP_TOP, 0])
    return load + bytes([_POP_JUMP_FORWARD_IF_FALSE, len(fire) // 2]) + fire


def _start_of(instructions: bytes) -> int:
    return instructions[::2].index(_RESUME) + 1


def _entry_at(locations: bytes, at: int) -> int:
    """The offset of the first entry from this instruction on."""
    covered = 0
    for offset, byte in enumerate(locations):
        if byte & 0x80:  # An entry starts here, and covers up to eight instructions.
            if covered >= at:
                return offset
            covered += (byte & 7) + 1
    return len(locations)


def _shift_handlers(table: bytes, length: int) -> bytes:
    """Each entry is four numbers in groups of six bits: start, size, target and stack depth."""
    numbers, value = [], 0
    for byte in table:
        value = value << 6 | byte & 0x3F
        if not byte & 0x40:
            numbers.append(value)
            value = 0
    shifted = bytearray()
    for place, number in enumerate(numbers):
        number += length if place % 4 in (0, 2) else 0
        groups = [number & 0x3F]
        while number := number >> 6:
            groups.insert(0, number & 0x3F | 0x40)
        groups[0] |= 0 if place % 4 else 0x80
        shifted += bytes(groups)
    return bytes(shifted)
