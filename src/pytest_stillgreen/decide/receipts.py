"""The quickest answer: when nothing that a run saw has changed, all of its items are cached.

A receipt holds coarse facts from which the fine ones follow: the text of each Python file in place of its functions
and names, and nothing of what collection would work out from the others.
"""

from collections.abc import Collection, Iterable, Mapping

from ..inputs.current import CurrentDigests
from ..inputs.imported import Imported
from ..inputs.model import OF_SOURCE, Fact, Kind
from ..store.shortcuts import Receipt

_IMPLIED = OF_SOURCE | {
    *(Kind.NAME, Kind.SIGNATURE, Kind.OUTLINE, Kind.EFFECTS, Kind.MODULE, Kind.FIXTURE),
    *(Kind.PLUGINS, Kind.OPTION, Kind.SETTING, Kind.OUTPUT, Kind.NORMALISED, Kind.STAGE, Kind.BASIS, Kind.ANSWER),
    Kind.COLUMN,
}


def is_coarse(fact: Fact) -> bool:
    return fact.kind not in _IMPLIED


def receipt_facts(facts: Iterable[Fact], contents: Mapping[str, str], selected: Collection[str]) -> list[Fact] | None:
    """`contents` has the digest of each Python file that the run has looked at. None if there can be no receipt."""
    kept = {Fact(Kind.FILE, name, "", content) for name, content in contents.items()}
    for fact in filter(is_coarse, facts):
        is_link = fact.kind in (Kind.AFTER, Kind.UPSTREAM)  # It holds while the other item is cached.
        if fact.kind is Kind.UNSEEN or (is_link and fact.name not in selected):
            return None
        kept.update(() if is_link else [fact])
    return sorted(kept, key=lambda fact: (fact.kind is Kind.LIBRARY, fact))  # What changes most comes first.


def holds(receipt: Receipt, context: str, today: CurrentDigests) -> bool:
    if receipt.context != context:
        return False
    with today.assuming(Imported(search_path=receipt.search_path)) as assumed:
        return all(assumed.digest(kind, name, detail) == digest for kind, name, detail, digest in receipt.facts)
