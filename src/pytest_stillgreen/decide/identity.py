"""The part of a key that comes from collecting the item, not from running it."""

from hashlib import sha256

ASPECTS = (
    "parameters",
    "marks",
    "fixtures or hooks",
    "declared inputs",
    "the test's definition",
    "the tests that it goes with",
)
_DIGEST, _CLUE = 32, 2


def identity_of(*digests: str) -> bytes:
    """Takes one digest for each aspect, the last only if there is any.

    The SHA-256 decides; the clues after it only serve to name a change.
    """
    clues = "".join(digest[: 2 * _CLUE].ljust(2 * _CLUE, "0") for digest in digests)
    return sha256(" ".join(digests).encode()).digest() + bytes.fromhex(clues)


def identity_changes(before: bytes, now: bytes) -> list[str]:
    starts = range(_DIGEST, len(now), _CLUE)
    differ = [
        aspect for aspect, at in zip(ASPECTS, starts, strict=False) if before[at : at + _CLUE] != now[at : at + _CLUE]
    ]
    return [f"{aspect} changed" for aspect in differ or ["the test"]] if before != now else []
