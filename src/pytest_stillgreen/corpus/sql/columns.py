"""The columns of SQL items as the inputs of a job."""

import os
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

from ...inputs.current import CurrentDigests
from ...inputs.model import ABSENT, ROWS, Fact, Kind, changed_meanwhile
from ..jobs import Job, Locate

if TYPE_CHECKING:
    from .lineage import Lineage

_OF_A_TEXT = (Kind.FILE, Kind.NORMALISED, Kind.STATUS, Kind.COLUMN)


class ColumnInputs:
    def __init__(self, today: CurrentDigests) -> None:
        self._today = today
        self._items: dict[str, tuple[Lineage, str]] = {}  # by the portable name of the file

    def add(self, root: str, lineage: "Lineage") -> list[Fact]:
        """Returns the inputs of having read the items."""
        self._items.update((self._name(root, item), (lineage, item)) for item in lineage.contents)
        return [Fact(Kind.FILE, self._name(root, item), "", content) for item, content in lineage.contents.items()]

    def digest(self, name: str, part: str) -> str:
        if name not in self._items:
            return ABSENT
        lineage, item = self._items[name]
        return self._today.disk.remembered(
            f"{part} of {name}", lineage.version(item), lambda: lineage.digest(item, part)
        )

    def own(self, job: Job) -> list[Fact]:
        """They let `plan` say what an edit has done."""
        parts = job.lineage.parts(job.item) if job.lineage and job.may_read_its_item(is_traced=True) else ()
        return self._facts(job, job.item, parts)

    def narrowed(self, job: Job, facts_of: Callable[[Job], list[Fact]]) -> dict[str, frozenset[str]]:
        """The items of which only some columns count for the job, with those columns."""
        if not job.lineage or not job.uses_only_columns:
            return {}
        used = job.lineage.used_by(job.item)
        for earlier in job.ancestors()[:-1]:  # Its inputs do not tell what it gives.
            if earlier.must_run or any(each.kind is Kind.UNSEEN for each in facts_of(earlier)):
                used[earlier.item] = None
        return {item: columns for item, columns in used.items() if columns is not None}

    def in_place_of_outputs(
        self, job: Job, narrowed: dict[str, frozenset[str]], facts_of: Callable[[Job], list[Fact]], locate: Locate
    ) -> list[Fact]:
        """The definitions of those columns, and all else that the stages of their items have used."""
        stages = [each for each in job.ancestors() if each.item in narrowed] if narrowed else []
        texts = {self._name(job.root, item) for item in narrowed}
        texts.update(self._name("", path) for each in stages for path in each.expected_files(locate))
        outputs = {each.name for each in stages}
        inherited = [
            fact
            for each in stages
            for fact in facts_of(each)
            if not (fact.kind in _OF_A_TEXT and (fact.name in texts or fact.detail in texts))
            and not (fact.kind is Kind.UPSTREAM and fact.name in outputs)
        ]
        return inherited + [fact for item, used in narrowed.items() for fact in self._facts(job, item, [ROWS, *used])]

    def _facts(self, job: Job, item: str, parts: Collection[str]) -> list[Fact]:
        name = self._name(job.root, item)
        if not parts or not job.lineage:
            return []
        if self._today.disk.content(os.path.join(job.root, item)) != job.lineage.contents[item]:
            return [changed_meanwhile(name)]
        return [Fact(Kind.COLUMN, name, part, self.digest(name, part)) for part in parts]

    def _name(self, root: str, item: str) -> str:
        return self._today.places.portable(os.path.normpath(os.path.join(root, item)))
