"""What the index holds, as Python values, and how those are packed."""

import contextlib
import itertools
import json
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..inputs.model import Fact
from .folder import Damaged

STATES_PER_ITEM = 8
VALIDATIONS_TO_REGAIN_TRUST = 3
NO_TRACE = 0  # of a result that only a saved plan vouches for
FAILED = "failed last time"
_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_NUMBERS_OF_A_PASS = struct.Struct("<qdd").pack
_decode = json.JSONDecoder().raw_decode


class Malformed(Exception):
    """Of what comes from another store."""


class Pass(NamedTuple):
    trace: int
    identity: bytes
    outcome: str
    seconds: float
    checked_at: float
    used_at: float

    def sealed(self) -> bytes:
        return _NUMBERS_OF_A_PASS(self.trace, self.seconds, self.checked_at) + self.identity + self.outcome.encode()


class Covered(NamedTuple):
    settings: str
    pieces: list[str]
    made: list[tuple[str, str]]  # by file and name, the functions that have kept work in this item
    stateful: list[tuple[str, str]]  # those that it has entered, and that had kept some before

    @classmethod
    def from_json(cls, row: list[Any]) -> "Covered":
        settings, pieces, made, stateful = row
        return cls(settings, pieces, [(file, name) for file, name in made], [(file, name) for file, name in stateful])


class Trouble(NamedTuple):
    reason: str
    trace: int | None
    validations_due: int

    @property
    def has_failed(self) -> bool:
        return self.reason == FAILED

    def after_a_pass(self, trace: int) -> "Trouble | None":
        return Trouble("", trace, self.validations_due - 1) if self.validations_due > 1 else None


class StoredTrace(NamedTuple):
    ledger: int
    shared: int
    own: tuple[Fact, ...]


def to_blob(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def to_text(blob: bytes) -> str:
    return blob.decode("utf-8", "surrogatepass")


def as_text(value: object) -> str:
    if type(value) is not str:
        raise TypeError("no text")
    return value


def as_time(value: object) -> float:
    if not isinstance(value, int | float) or not 0 <= value < 1e11:
        raise ValueError("no time")
    return float(value)


def pack_numbers(numbers: Iterable[int]) -> bytes:
    numbers = list(numbers)
    return pack(struct.pack(f"<{len(numbers)}q", *numbers))


def unpack_numbers(blob: bytes) -> tuple[int, ...]:
    raw = unpack(blob)
    return struct.unpack(f"<{len(raw) // 8}q", raw)


def pack_bits(bits: int) -> bytes:
    return pack(bits.to_bytes(bits.bit_length() // 8 + 1, "little"))


def unpack_bits(blob: bytes) -> int:
    return int.from_bytes(unpack(blob), "little")


def pack_json(value: object) -> bytes:
    return pack(_encode(value).encode("ascii"))


def pack_json_list(values: Iterable[object]) -> bytes:
    """As `pack_json`, without holding the whole text."""
    packer, values = zlib.compressobj(1), iter(values)
    parts, comma = [packer.compress(b"[")], ""
    while some := list(itertools.islice(values, 1000)):
        parts.append(packer.compress((comma + _encode(some)[1:-1]).encode("ascii")))
        comma = ","
    return b"".join([*parts, packer.compress(b"]"), packer.flush()])


def unpack_json(blob: bytes) -> Any:
    return _decode(unpack(blob).decode("ascii"))[0]


def pack(raw: bytes) -> bytes:
    # For a short text, setting up zlib's usual tables takes longer than all the rest.
    packer = zlib.compressobj(1, wbits=10, memLevel=2) if len(raw) < 2000 else zlib.compressobj(1)
    return packer.compress(raw) + packer.flush()


def unpack(blob: bytes) -> bytes:
    """zlib's checksum keeps a flipped bit from dropping an input."""
    try:
        return zlib.decompress(blob)
    except (zlib.error, TypeError) as error:
        raise Damaged(f"an entry does not unpack: {error}") from error


def seal_of(*values: object) -> int:
    """Bytes count as they are, and all else by its `ascii`."""
    seal = 0
    for value in values:
        seal = zlib.crc32(value if type(value) is bytes else ascii(value).encode(), seal)
    return seal


def check_seal(seal: int | None, *values: object) -> None:
    if seal is not None and seal != seal_of(*values):
        raise Damaged("an entry does not match its seal")


@contextlib.contextmanager
def checked() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, AttributeError, KeyError, struct.error) as error:
        raise Damaged(f"an entry makes no sense: {error}") from error
