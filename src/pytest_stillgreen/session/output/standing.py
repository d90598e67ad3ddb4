"""How a corpus stands, as lines that fit on one screen."""

from collections.abc import Iterator

from ...corpus.judging.standing import Standing

GROUPS_IN_FULL = 1  # For these, pytest shows the sample's whole message.
_GROUPS, _NAMED, _WIDTH = 8, 3, 100


def lines_of(standing: Standing, *, is_whole: bool) -> Iterator[str]:
    """None, if all passes as it did before."""
    groups = standing["failures"]
    if not groups and not standing["newly_passing"] and not standing["listed_but_passing"]:
        return
    width = max(len(each["stage"]) for each in standing["stages"])
    yield from (f"{each['stage']:{width}}  {rate(each)}" for each in standing["stages"])
    for label, key in (("newly passing", "newly_passing"), ("newly failing", "newly_failing")):
        yield from [f"{label}: {_some(standing[key], is_whole)}"] if standing[key] else ()
    if listed := standing["listed_but_passing"]:
        yield f"listed as failing, and passing: {_some(listed, is_whole)}"
    first = sorted(groups, key=lambda each: each["known"] == each["count"])[: None if is_whole else _GROUPS]
    shown = [each for each in groups if each in first]  # Known failures never crowd out new ones.
    for each in shown:
        known = (
            "" if not each["known"] else " (known)" if each["known"] == each["count"] else f" ({each['known']} known)"
        )
        cause = each["cause"] if is_whole or len(each["cause"]) <= _WIDTH else each["cause"][: _WIDTH - 1] + "…"
        yield f"{each['count']:5}  {each['stage']}: {cause}{known}"
        yield f"       {each['sample']}"
    if rest := [each for each in groups if each not in shown]:
        yield f"and {sum(each['count'] for each in rest)} more, of {len(rest)} other causes; -v shows all"


def rate(stage: Standing) -> str:
    trend = f"; earlier {', '.join(map(str, stage['earlier']))}" if set(stage["earlier"]) - {stage["passed"]} else ""
    return f"{stage['passed']} of {stage['total']} pass ({100 * stage['passed'] // stage['total']}%){trend}"


def _some(nodeids: list[str], is_whole: bool) -> str:
    names = [each.partition("::")[2] for each in nodeids]
    is_cut = len(names) > _NAMED and not is_whole
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" if is_cut else ", ".join(names)
