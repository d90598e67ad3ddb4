"""Sizes and times as people write them. Each function raises a ValueError that is fit to be shown."""

import re
from collections.abc import Mapping

_SIZES = {"": 1, "b": 1} | {
    prefix + ending: base**power
    for power, prefix in enumerate("kmgt", 1)
    for ending, base in (("", 1000), ("b", 1000), ("ib", 1024))
}
_AGES = {"s": 1, "m": 60, "h": 3600, "": 86400, "d": 86400, "w": 7 * 86400}


def size_in_bytes(text: str) -> int:
    return int(_quantity(text, _SIZES, "a size such as 500MB or 10GB"))


def age_in_seconds(text: str) -> float:
    return _quantity(text, _AGES, "an age such as 12h, 30d or 4w")


def timeout_in_seconds(text: str) -> float:
    return min(_quantity(text, _AGES | {"": 1}, "a time such as 15s or 2m"), _AGES["d"])


def _quantity(text: str, units: Mapping[str, int], wanted: str) -> float:
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?([a-z]*)", text.strip().lower())
    if not found or found[2] not in units:
        raise ValueError(f"{text!r} is not {wanted}")
    return float(found[1]) * units[found[2]]
