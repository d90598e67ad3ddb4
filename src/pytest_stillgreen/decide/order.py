"""Puts the likely failures first. Files move whole, and those that hand files to one another stay in order."""

from collections.abc import Collection, Mapping, Sequence

from .planner import NEW, Verdict

_PRIOR_FAILURES, _UNKNOWN_SECONDS = 0.1, 0.01
_OF_THE_ITEM = ("parameters", "marks", "the test", "the stage's")


def likely_failures_first(
    verdicts: Sequence[Verdict], failures: Mapping[str, int], linked: Collection[str]
) -> list[Verdict]:
    tied = {_file(nodeid) for nodeid in linked}
    groups: dict[str, list[Verdict]] = {}
    for verdict in verdicts:
        groups.setdefault("" if _file(verdict.nodeid) in tied else _file(verdict.nodeid), []).append(verdict)

    def urgency(group: list[Verdict]) -> tuple[bool, bool, float]:
        running = [each for each in group if not each.cached]
        has_failed = any(each.trouble and each.trouble.has_failed for each in running)
        # A test that runs only to be validated is far less likely to fail than one that a change has reached.
        risk = sum(failures.get(each.nodeid, 0) + _PRIOR_FAILURES * (0.01 if each.matches else 1) for each in running)
        seconds = sum(each.seconds or _UNKNOWN_SECONDS for each in running)
        return has_failed, any(map(_is_changed_itself, running)), risk / seconds if running else -1

    return [verdict for group in sorted(groups.values(), key=urgency, reverse=True) for verdict in group]


def _is_changed_itself(verdict: Verdict) -> bool:
    return any(each == NEW or each.startswith((_file(verdict.nodeid), *_OF_THE_ITEM)) for each in verdict.reasons)


def _file(nodeid: str) -> str:
    return nodeid.partition("::")[0]
