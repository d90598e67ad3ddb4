"""Pulls, pushes and trims. A remote holds packs of results, withdrawals, and the blobs of stages."""

import contextlib
import io
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar, cast

from ..inputs.model import digest_of
from ..inputs.real import now
from ..store.access import Store
from ..store.blobs import DRAFT, Blobs
from ..store.index import Index
from ..store.packs import Latest, blobs_of
from ..store.rows import Malformed
from .backends import Backend, Listed, Unusable
from .envelopes import MAX_BYTES, OF_ANOTHER_FORMAT, Keyring, Refused

T = TypeVar("T")
PACKS, WITHDRAWALS, BLOBS = "packs", "withdrawals", "blobs"
_NAME = re.compile(r"\w+/[0-9a-f]{64}")
_RESULTS_PER_PACK = 10_000
_BATCH, _BATCH_BYTES = 32, 64 << 20
# A result that is still in use is pushed again before its pack is far down the list, or old enough to be trimmed.
_FRESH_PACKS, _FRESH_SECONDS = 40, 7 * 24 * 3600
_LONGEST_PUSH_SECONDS = 3600


class _Watched(io.BufferedIOBase):
    """Passes reads and writes on to a file. A long transfer is no silence."""

    def __init__(self, file: IO[bytes], on_progress: Callable[[], None]) -> None:
        self._file, self._on_progress = file, on_progress

    def read(self, size: int | None = -1) -> bytes:
        self._on_progress()
        return self._file.read(-1 if size is None else size)

    def write(self, chunk: Any) -> int:
        self._on_progress()
        return self._file.write(chunk)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def seekable(self) -> bool:
        return True

    def readable(self) -> bool:
        return True


def _watched(file: IO[bytes], on_progress: Callable[[], None]) -> IO[bytes]:
    return cast(IO[bytes], _Watched(file, on_progress))


class Exchange:
    def __init__(self, backend: Backend, keys: Keyring, on_progress: Callable[[], None]) -> None:
        self._backend, self._keys, self._on_progress = backend, keys, on_progress
        self._refused: Counter[str] = Counter()

    def pull(self, store: Store, kinds: Sequence[str] = (WITHDRAWALS, PACKS)) -> dict[str, Any]:
        """Withdrawals come first, so that a pull which is cut short lets in nothing that they forbid."""
        seen, counts = _read(store, lambda index: index.packs.seen()), Counter[str]()
        for kind in kinds:
            entries = self._list(kind)
            new = [each for each in entries if seen.get(each.name) not in ("", self._circumstances(each))]
            for listed, content in self._open(new):
                counts[kind] += self._take_in(store, listed, content)
        return {
            "results": counts[PACKS],
            "withdrawals": counts[WITHDRAWALS],
            "refused": self._refused,
            "is_empty": not entries,
            "is_missing": not entries and not self._backend.exists(),
        }

    def push(self, store: Store, chosen: Sequence[tuple[str, int]] | None = None) -> dict[str, Any]:
        """The latest result of each item, unless some are `chosen` by name and trace."""
        if not self._keys.can_push:
            raise Unusable("readers take only signed entries, and STILLGREEN_SIGNING_KEY is not set")
        there = {each.name for each in self._list(WITHDRAWALS)}
        sealed = [self._keys.seal(WITHDRAWALS, [row]) for row in _read(store, lambda index: index.withdrawals.all())]
        withdrawals = [(name, entry) for name, entry in sealed if name not in there]
        for name, entry in withdrawals:
            self._put(name, entry)
            store.write(partial(_note_pushed, name, set()))
        packs = self._list(PACKS)
        fresh = {each.name for each in packs[:_FRESH_PACKS] if now() - each.written_at < _FRESH_SECONDS}

        def due(index: Index) -> list[Latest]:
            ever, lately = index.packs.shared_in({each.name for each in packs}), index.packs.shared_in(fresh)
            unsent = (each for each in index.packs.latest() if each.trace not in lately)
            return [each for each in unsent if each.trace not in ever or now() - each.used_at < _FRESH_SECONDS]

        wanted = due if chosen is None else lambda index: index.packs.chosen(chosen)
        results = sorted(_read(store, wanted), key=lambda each: each.trace)
        blobs = {each.name for each in self._list(BLOBS)} if any(not each.state for each in results) else set()
        for part in _in_parts(results, _RESULTS_PER_PACK):
            self._push(store, part, blobs)
        return {"results": sum(bool(each.state) for each in results), "withdrawals": len(withdrawals)}

    def fetch(self, blobs: Blobs, digests: Sequence[str]) -> dict[str, Any]:
        """Those that are gone or altered stay missing."""
        blobs.folder.mkdir(parents=True, exist_ok=True)
        draft = blobs.folder / f"{DRAFT}fetched-{os.getpid()}"
        for digest in digests:
            try:
                with contextlib.suppress(FileNotFoundError), draft.open("wb") as file:
                    self._backend.download(f"{BLOBS}/{blobs.path(digest).name}", _watched(file, self._on_progress))
                blobs.put(draft, digest)
            finally:
                draft.unlink(missing_ok=True)
            self._on_progress()
        return {}

    def trim(self, size: int, age: float) -> dict[str, Any]:
        """The newest packs stay, with their blobs. So do all withdrawals: some store may still hold the result."""
        packs = self._list(PACKS)
        blobs = {each.name: each for each in self._backend.list(BLOBS)}
        kept, total = set[str](), 0
        for listed, content in self._open([each for each in packs if now() - each.written_at <= age]):
            try:
                needed = {f"{BLOBS}/{digest}" for digest in blobs_of(content)} & blobs.keys() - kept
            except (ValueError, TypeError, KeyError):
                needed = blobs.keys() - kept if str(content) == OF_ANOTHER_FORMAT else set()
            total += listed.size + sum(blobs[name].size for name in needed)
            if total > size:
                break
            kept |= {listed.name, *needed}
        old = [each for each in packs if each.name not in kept]
        # A push under way has written its blobs, and not yet the pack that names them.
        newest = max((each.written_at for each in old), default=0)
        settled = (each for each in blobs.values() if each.written_at <= max(newest, now() - _LONGEST_PUSH_SECONDS))
        orphans = [each for each in settled if each.name not in kept and _NAME.fullmatch(each.name)]
        gone = [each.name for each in (*old, *orphans)]
        self._backend.delete(gone)
        still_listed = (each.name for kind in (PACKS, BLOBS) for each in self._backend.list(kind))
        if gone and (left := set(gone).intersection(still_listed)):
            raise Unusable(f"{len(left)} of {len(gone)} objects were not deleted; may these credentials delete?")
        return {"packs": len(old), "blobs": len(orphans), "bytes": sum(each.size for each in (*old, *orphans))}

    def _list(self, kind: str) -> list[Listed]:
        """Newest first."""
        found = [each for each in self._backend.list(kind) if _NAME.fullmatch(each.name)]
        self._on_progress()
        return sorted(found, key=lambda each: -each.written_at)

    def _open(self, entries: Sequence[Listed]) -> Iterator[tuple[Listed, Any]]:
        """In their order. The content of a refused entry is the refusal."""
        batch: list[Listed] = []
        for place, entry in enumerate(entries, 1):
            batch.append(entry)
            if place == len(entries) or len(batch) == _BATCH or sum(each.size for each in batch) > _BATCH_BYTES:
                data = dict(self._backend.get([each for each in batch if 0 < each.size <= MAX_BYTES]))
                for each in batch:
                    if each.name in data or not 0 < each.size <= MAX_BYTES:
                        yield each, self._content(each, data.pop(each.name, b""))
                        self._on_progress()
                batch = []

    def _content(self, listed: Listed, data: bytes) -> Any:
        try:
            return Refused("oversized") if listed.size > MAX_BYTES else self._keys.open(listed.name, data)
        except Refused as refusal:
            return refusal

    def _take_in(self, store: Store, listed: Listed, content: Any) -> int:
        counts = []

        def take_in(index: Index) -> None:
            try:
                if isinstance(content, Refused):
                    raise content
                is_pack = listed.name.startswith(PACKS)
                counts.append(
                    index.packs.take_in(content, listed.name, now()) if is_pack else index.withdrawals.take_in(content)
                )
                index.packs.note_seen(listed.name)
            except (Refused, Malformed) as refusal:
                self._refused["malformed" if isinstance(refusal, Malformed) else str(refusal)] += 1
                index.packs.note_seen(listed.name, self._circumstances(listed))

        store.write(take_in)
        return sum(counts)

    def _circumstances(self, listed: Listed) -> str:
        """While they stay the same, a refused entry would be refused again."""
        return digest_of(listed, self._keys.digest)

    def _push(self, store: Store, results: Sequence[Latest], blobs_there: set[str]) -> None:
        pack = _read(store, lambda index: index.packs.export(results))
        name, entry = self._keys.seal(PACKS, pack)
        if len(entry) > MAX_BYTES // 4 and len(parts := list(_in_parts(results, len(results) // 2))) > 1:
            for part in parts:
                self._push(store, part, blobs_there)
            return
        blobs = Blobs(store.path / "blobs")
        for digest in set(blobs_of(pack)):
            if f"{BLOBS}/{digest}" not in blobs_there and blobs.is_intact(digest):
                with blobs.path(digest).open("rb") as file:
                    self._backend.put(f"{BLOBS}/{digest}", _watched(file, self._on_progress))
                blobs_there.add(f"{BLOBS}/{digest}")
                self._on_progress()
        self._put(name, entry)
        store.write(partial(_note_pushed, name, {each.trace for each in results}))

    def _put(self, name: str, entry: bytes) -> None:
        self._backend.put(name, _watched(io.BytesIO(entry), self._on_progress))
        self._on_progress()


def merge(store: Store, other: Store) -> dict[str, Any]:
    """From another store on this machine, such as a shard's. It takes no signature to be trusted."""
    counts = Counter[str]()
    rows = _read(other, lambda index: index.withdrawals.all())
    store.write(lambda index: counts.update(withdrawals=index.withdrawals.take_in(rows)))
    failed = [item for item, trouble in _read(other, lambda index: index.troubles()).items() if trouble.has_failed]
    store.write(lambda index: index.withdrawals.fail(failed))
    for part in _in_parts(
        sorted(_read(other, lambda index: index.packs.latest()), key=lambda each: each.trace), _RESULTS_PER_PACK
    ):
        _merge(store, other, part, counts)
    return {
        "results": counts["results"],
        "withdrawals": counts["withdrawals"],
        "refused": {},
        "is_empty": False,
        "is_missing": False,
    }


def _merge(store: Store, other: Store, results: Sequence[Latest], counts: Counter[str]) -> None:
    pack = _read(other, lambda index: index.packs.export(results))
    source, target = Blobs(other.path / "blobs"), Blobs(store.path / "blobs")
    for digest in filter(lambda each: Path.exists(source.path(each)), set(blobs_of(pack))):
        target.put(source.path(digest), digest)
    store.write(lambda index: counts.update(results=index.packs.take_in(pack, "", now())))


def _note_pushed(name: str, traces: set[int], index: Index) -> None:
    index.packs.note_shared(traces, name)
    index.packs.note_seen(name)


def _in_parts(results: Sequence[Latest], size: int) -> Iterator[Sequence[Latest]]:
    """Results that share a trace stay together: a store notes by trace what a remote has."""
    start = 0
    for end in range(1, len(results) + 1):
        if end == len(results) or (end - start >= size and results[end].trace != results[end - 1].trace):
            yield results[start:end]
            start = end


def _read(store: Store, query: Callable[[Index], T]) -> T:
    answer = store.read(lambda index: [query(index)])
    if answer is None:
        raise Unusable(f"the store {store.path} cannot be read")
    return answer[0]
