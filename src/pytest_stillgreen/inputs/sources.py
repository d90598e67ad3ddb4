"""The project's Python files, each read once, so that every digest describes the text that was loaded."""

import sys
import zlib
from collections.abc import Callable
from functools import cached_property
from hashlib import sha256

from .disk import Disk
from .model import ABSENT, Kind
from .outline import Outline
from .places import Places

# Raise the number whenever the same text would get another outline.
_ANALYSIS = f"2 {sys.implementation.cache_tag}"

# By file name and version: a compressed analysis, if an earlier run has made one.
Recall = Callable[[str, str], bytes | None]


class Source:
    def __init__(self, path: str, name: str, text: bytes | None, recall: Recall = lambda *_: None) -> None:
        self.path = path
        self.name = name
        self.text = text
        self.content = ABSENT if text is None else sha256(text).hexdigest()
        self.new_analysis = b""  # compressed
        self._recall = recall

    @property
    def version(self) -> str:
        """What an analysis is valid for."""
        return f"{_ANALYSIS} {self.content}"

    @cached_property
    def outline(self) -> Outline:
        try:
            return Outline(zlib.decompress(self.new_analysis or self._recall(self.name, self.version) or b""))
        except (zlib.error, TypeError):
            from .analysis import analyse  # Most runs analyse nothing.

            analysis = analyse(self.text)
            self.new_analysis = zlib.compress(analysis, 1)
            return Outline(analysis)

    def digest(self, kind: Kind, detail: str = "") -> str:
        outline = self.outline
        return outline.digest(kind, detail) if outline.parses else f"unusable {self.content}"


class Sources:
    def __init__(self, places: Places, disk: Disk) -> None:
        self._places, self._disk = places, disk
        self.by_path: dict[str, Source] = {}
        self._by_name: dict[str, Source] = {}
        self.recall: Recall = lambda *_: None

    def at(self, path: str) -> Source:
        source = self.by_path.get(path)
        if source is None:
            name, text = self._places.portable(path), self._disk.read(path)
            source = self.by_path[path] = Source(path, name, text, lambda *key: self.recall(*key))
        return source

    def named(self, name: str) -> Source:
        source = self._by_name.get(name)
        if source is None:
            source = self._by_name[name] = self.at(self._places.absolute(name))
        return source
