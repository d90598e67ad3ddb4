"""What the index holds, as Python values, and how those are packed."""

import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from .folder import Damaged

FAILED = "failed last time"


class Pass(NamedTuple):
    trace: int
    identity: bytes
    outcome: str
    seconds: float
    checked_at: float


class Trouble(NamedTuple):
    reason: str
    trace: int | None
    validations_due: int

    @property
    def has_failed(self) -> bool:
        return self.reason == FAILED


class StoredTrace(NamedTuple):
    ledger: int
    shared: int
    own: tuple[int, ...]


def to_blob(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def to_text(blob: bytes) -> str:
    return blob.decode("utf-8", "surrogatepass")


def pack_numbers(numbers: Iterable[int]) -> bytes:
    numbers = list(numbers)
    return zlib.compress(struct.pack(f"<{len(numbers)}q", *numbers), 1)


def unpack_numbers(blob: bytes) -> tuple[int, ...]:
    raw = unpack(blob)
    return struct.unpack(f"<{len(raw) // 8}q", raw)


def pack_bits(bits: int) -> bytes:
    return zlib.compress(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), 1)


def unpack_bits(blob: bytes) -> int:
    return int.from_bytes(unpack(blob), "little")


def unpack(blob: bytes) -> bytes:
    """zlib's checksum keeps a flipped bit from dropping an input."""
    try:
        return zlib.decompress(blob)
    except (zlib.error, TypeError) as error:
        raise Damaged(f"an entry does not unpack: {error}") from error
