"""How a corpus stands after a run: the pass rate of each stage, and the failures by cause. The result is plain data."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ..jobs import Job
from .causes import cause_of

Standing = dict[str, Any]
PASSED, FAILED, KNOWN, SKIPPED = "passed", "failed", "xfailed", "skipped"
_EARLIER_RATES = 5
_KEPT, _KEPT_TEXT = 20, 2000


class Result(NamedTuple):
    outcome: str  # of the command itself, so a known failure that passes has passed
    message: str = ""


def standing_of(
    manifest: str,
    jobs: Iterable[Job],
    results: Mapping[str, Result],
    before: Mapping[str, str],
    earlier: Sequence[Standing],
) -> Standing:
    """`before` has the last outcome of each node id, and `earlier` the standings of past runs, oldest first."""
    by_stage: dict[str, list[bool]] = {}
    groups: dict[tuple[str, str], list[str]] = {}
    selected = [job for job in jobs if job.name in results and not job.skip]
    for job in selected:
        outcome, message = results[job.name]
        by_stage.setdefault(job.variant, []).append(outcome == PASSED)
        if outcome in (FAILED, KNOWN):
            groups.setdefault((job.variant, cause_of(message) or job.known_failure or outcome), []).append(job.name)
    passing = [job for job in selected if results[job.name].outcome == PASSED]
    failing = [job.name for job in selected if results[job.name].outcome in (FAILED, KNOWN)]
    return {
        "manifest": manifest,
        "stages": [_rate(manifest, stage, outcomes, earlier) for stage, outcomes in by_stage.items()],
        "failures": [_group(*key, groups[key], results) for key in sorted(groups, key=lambda key: -len(groups[key]))],
        "newly_passing": [job.name for job in passing if before.get(job.name, PASSED) != PASSED],
        "newly_failing": [name for name in failing if before.get(name) == PASSED],
        "listed_but_passing": [job.name for job in passing if job.known_failure is not None],
    }


def shortened(standing: Standing) -> Standing:
    """As the history keeps it."""
    groups = standing["failures"][:_KEPT]
    return {
        **{key: value[:_KEPT] if key.startswith(("newly", "listed")) else value for key, value in standing.items()},
        "failures": [
            {**each, "items": each["items"][:_KEPT], "message": each["message"][:_KEPT_TEXT]} for each in groups
        ],
    }


def _rate(manifest: str, stage: str, outcomes: list[bool], earlier: Sequence[Standing]) -> dict[str, object]:
    """Only runs of as many items are a trend."""
    rates = (rate for each in earlier if each["manifest"] == manifest for rate in each["stages"])
    trend = [each["passed"] for each in rates if (each["stage"], each["total"]) == (stage, len(outcomes))]
    return {"stage": stage, "passed": sum(outcomes), "total": len(outcomes), "earlier": trend[-_EARLIER_RATES:]}


def _group(stage: str, cause: str, names: list[str], results: Mapping[str, Result]) -> dict[str, object]:
    names = sorted(names, key=lambda name: results[name].outcome == KNOWN)
    known = sum(results[name].outcome == KNOWN for name in names)
    sample = {"sample": names[0], "message": results[names[0]].message}
    return {"stage": stage, "cause": cause, "count": len(names), "known": known, **sample, "items": names}
