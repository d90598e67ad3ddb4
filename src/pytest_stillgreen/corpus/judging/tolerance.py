"""The differences between an output and what is expected that a manifest says do not matter."""

import json
import math
import re
from typing import NamedTuple

_NUMBER = re.compile(r"((?<![\w.])[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")


class Tolerance(NamedTuple):
    replacements: tuple[tuple[str, str], ...] = ()  # regular expressions, each with the text for what it matches
    sorts_lines: bool = False
    of_numbers: float = 0  # relative, or absolute near zero
    is_json: bool = False

    def replaced(self, text: str) -> str:
        for pattern, replacement in self.replacements:
            text = re.sub(pattern, replacement, text, flags=re.MULTILINE)
        return text

    def lines_of(self, text: str) -> list[str]:
        """Those to compare. Raises ValueError for what should be JSON and is not."""
        if self.is_json:
            documents = [
                json.dumps(each, indent=1, sort_keys=True, ensure_ascii=False) + "\n" for each in _values_in(text)
            ]
            return "".join(sorted(documents) if self.sorts_lines else documents).splitlines(keepends=True)
        if not self.sorts_lines:
            return text.splitlines(keepends=True)
        return sorted((line + "\n" for line in text.removesuffix("\n").split("\n")), key=self._place_of)

    def matches(self, expected: str, actual: str) -> bool:
        """For two lines."""
        if expected == actual or not self.of_numbers:
            return expected == actual
        one, other = _NUMBER.split(expected), _NUMBER.split(actual)
        return one[::2] == other[::2] and all(
            math.isclose(float(left), float(right), rel_tol=self.of_numbers, abs_tol=self.of_numbers)
            for left, right in zip(one[1::2], other[1::2], strict=True)
        )

    def _place_of(self, line: str) -> tuple[list[str], list[float]]:
        """Numbers that are close must get the same place."""
        parts = _NUMBER.split(line) if self.of_numbers else [line]
        return parts[::2], list(map(float, parts[1::2]))


def _values_in(text: str) -> list[object]:
    """One JSON value, or one on each line."""
    try:
        return [json.loads(text, parse_float=_number)]
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return [json.loads(line, parse_float=_number) for line in text.split("\n") if line.strip()]


def _number(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() else value
