"""Covered lines in a form that survives their moving: by function, and counted from its first line.

A piece is a text of three parts: a file, an anchor, and numbers. The anchor is a function with a digest of its exact
text, or else the digest of the whole file.
"""

from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple

from ..inputs.current import CurrentDigests
from ..inputs.roles import PROJECT, role_of

Step = tuple[int, ...]  # a line, or an arc from one line to another; a negative one enters or leaves a function


class Piece(NamedTuple):
    file: str
    function: str  # empty for the rest of the file
    steps: list[Step]
    is_entered: bool  # more has run than the `def`


class _Span(NamedTuple):
    anchor: str
    function: str
    first: int
    start: int  # the line of the `def`


class _Layout:
    def __init__(self, today: CurrentDigests, path: str) -> None:
        self.name = today.places.portable(path)
        source = today.sources.at(path) if path.endswith(".py") and role_of(path) == PROJECT else None
        self.whole = _Span((source.content if source else today.disk.content(path))[:24], "", 1, 0)
        self.by_anchor, self.by_line = {self.whole.anchor: self.whole}, {}
        lines = (source.text or b"").splitlines() if source else []
        for body in source.outline.bodies.values() if source else ():
            for place, (first, start, last) in enumerate(zip(*[iter(body.spans)] * 3, strict=True)):
                text = sha256(b"\n".join(lines[first - 1 : last])).hexdigest()[:24]
                span = _Span(f"{body.name} {place} {text}", body.name, first, start)
                self.by_anchor[span.anchor] = span
                self.by_line.update(dict.fromkeys(range(first, last + 1), span))


class Lines:
    def __init__(self, today: CurrentDigests) -> None:
        self._today = today
        self._layouts: dict[str, _Layout] = {}
        self._pieces: dict[str, Piece | None] = {}

    def pieces(self, path: str, steps: Iterable[Step]) -> Iterator[str]:
        layout, groups = self._layout(path), dict[_Span, list[Step]]()
        find, whole = layout.by_line.get, layout.whole
        for step in steps:
            span = find(abs(step[0]), whole)
            groups.setdefault(span if span is find(abs(step[-1]), whole) else whole, []).append(step)
        for span, members in groups.items():
            numbers = " ".join(",".join(map(str, _moved(step, 1 - span.first))) for step in sorted(members))
            yield f"{layout.name}\0{span.anchor}\0{numbers}"

    def today(self, text: str) -> Piece | None:
        """With today's line numbers. None if the text of its function or file has changed."""
        if text not in self._pieces:
            name, anchor, numbers = text.split("\0")
            span = self._layout(self._today.places.absolute(name)).by_anchor.get(anchor)
            steps = [_moved([*map(int, each.split(","))], span.first - 1) for each in numbers.split()] if span else []
            is_entered = span is not None and any(abs(line) > span.start or line < 0 for step in steps for line in step)
            self._pieces[text] = span and Piece(name, span.function, steps, is_entered)
        return self._pieces[text]

    def _layout(self, path: str) -> _Layout:
        if path not in self._layouts:
            self._layouts[path] = _Layout(self._today, path)
        return self._layouts[path]


def _moved(step: Sequence[int], by: int) -> Step:
    return tuple([line + by if line > 0 else line - by for line in step])
