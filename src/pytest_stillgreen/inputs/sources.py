"""The project's Python files, each read once, so that every digest describes the text that was loaded."""

import ast
import sys
from functools import cached_property
from hashlib import sha256

from .model import ABSENT, Kind
from .outline import Outline
from .places import Places
from .real import read_bytes
from .syntax import parse

# Raise the number whenever the same text would get other digests.
_ANALYSIS = f"1 {sys.implementation.cache_tag}"


class Source:
    def __init__(self, path: str, name: str, text: bytes | None) -> None:
        self.path = path
        self.name = name
        self.text = text
        self.content = ABSENT if text is None else sha256(text).hexdigest()
        self.digests: dict[str, str] = {}
        self.has_new_digests = False

    @property
    def version(self) -> str:
        """What remembered digests are valid for."""
        return f"{_ANALYSIS} {self.content}"

    @cached_property
    def _tree(self) -> ast.Module | None:
        return None if self.text is None else parse(self.text)

    @cached_property
    def outline(self) -> Outline:
        return Outline(self._tree or ast.Module([], []), self.text or b"")

    def drop_tree(self) -> None:
        for cached in ("_tree", "outline"):
            vars(self).pop(cached, None)

    def digest(self, kind: Kind, detail: str = "") -> str:
        key = f"{kind} {detail}"
        if key not in self.digests:
            self.digests[key] = self.outline.digest(kind, detail) if self._tree else f"unusable {self.content}"
            self.has_new_digests = True
        return self.digests[key]


class Sources:
    def __init__(self, places: Places) -> None:
        self._places = places
        self.by_path: dict[str, Source] = {}
        self.remembered: dict[str, tuple[str, dict[str, str]]] = {}

    def at(self, path: str) -> Source:
        source = self.by_path.get(path)
        if source is None:
            source = self.by_path[path] = Source(path, self._places.portable(path), read_bytes(path))
            self._recall(source)
        return source

    def remember(self, digests: dict[str, tuple[str, dict[str, str]]]) -> None:
        """Take the digests of earlier runs, by file name. A file that has not changed need not be parsed."""
        self.remembered = digests
        for source in self.by_path.values():
            self._recall(source)

    def _recall(self, source: Source) -> None:
        version, digests = self.remembered.get(source.name, ("", {}))
        if version == source.version:
            source.digests.update(digests)
