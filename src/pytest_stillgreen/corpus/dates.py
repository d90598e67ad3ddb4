"""Items whose paths carry a date, and the periods that they fall into."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta

PERIODS = ("hour", "day", "week", "month", "year")
DATE = re.compile(r"\{date(?::([^{}]*))?\}")
_DEFAULT_FORMAT = "%Y-%m-%d"
_SHOWN = {"hour": "%Y-%m-%dT%H", "day": "%Y-%m-%d", "week": "%Y-%m-%d", "month": "%Y-%m", "year": "%Y"}
_DIRECTIVES = {"Y": r"\d{4}", "j": r"\d{3}", "b": r"[^\W\d]+", "B": r"[^\W\d]+", **dict.fromkeys("ymdHMS", r"\d\d?")}
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*?", "?": "[^/]"}


class DatedPattern:
    """A glob pattern with `{date:FORMAT}` in it, perhaps in several parts."""

    def __init__(self, pattern: str) -> None:
        pieces = DATE.split(pattern)
        formats = [each or _DEFAULT_FORMAT for each in pieces[1::2]]
        self._format = "|".join(formats)
        letters = re.findall("%(.?)", self._format)
        for letter in letters:
            if letter not in _DIRECTIVES or letters.count(letter) > 1:
                known = " ".join(f"%{each}" for each in _DIRECTIVES)
                raise ValueError(f"%{letter} cannot be used here; a date takes each of {known} at most once")
        if not {"Y", "y"} & set(letters):
            raise ValueError("the date has no year")
        finest = (
            period for marks, period in (("HMS", "hour"), ("dj", "day"), ("mbB", "month")) if {*marks} & {*letters}
        )
        self.period = next(finest, "year")
        self.glob = re.sub(r"(?<!\*)\*?\0[\0]*\*?", "*", DATE.sub(_as_wildcards, pattern))
        dates = (f"({re.sub('%(.)', lambda found: _DIRECTIVES[found[1]], re.escape(each))})" for each in formats)
        parts = itertools.zip_longest(map(_as_regex, pieces[::2]), dates, fillvalue="")
        self._regex = re.compile("".join(itertools.chain(*parts)), re.DOTALL)

    def fits(self, path: str) -> bool:
        """Whether it has the shape of a date, which may still be none."""
        return bool(self._regex.fullmatch(path))

    def date_of(self, path: str) -> datetime | None:
        found = self._regex.fullmatch(path)
        try:
            return found and datetime.strptime("|".join(found.groups()), self._format)
        except ValueError:
            return None


def start_of(moment: datetime, period: str) -> datetime:
    moment = moment.replace(minute=0, second=0, microsecond=0, hour=moment.hour if period == "hour" else 0)
    if period == "week":
        return moment - timedelta(days=moment.weekday())
    return moment.replace(day=1, month=1 if period == "year" else moment.month) if period in PERIODS[3:] else moment


def shifted(start: datetime, period: str, count: int) -> datetime:
    """The start of a later or earlier period."""
    try:
        if period in PERIODS[:3]:
            return start + timedelta(**{f"{period}s": count})
        year, month = divmod(start.year * 12 + start.month - 1 + count * (12 if period == "year" else 1), 12)
        return start.replace(year=year, month=month + 1)
    except (OverflowError, ValueError):
        return datetime.max if count > 0 else datetime.min


def normal_date(text: str) -> str:
    start, period = _parse(text)
    return start.strftime(_SHOWN[period])


def span_of(since: str | None, until: str | None) -> tuple[datetime, datetime]:
    """The first moment of a range, and the first after it. Each end is a year, month, day or hour."""
    return _parse(since)[0] if since else datetime.min, shifted(*_parse(until), 1) if until else datetime.max


def _parse(text: str) -> tuple[datetime, str]:
    for period in ("year", "month", "day", "hour"):
        with contextlib.suppress(ValueError):
            return datetime.strptime(text, _SHOWN[period]), period
    raise ValueError(f"{text!r} is not a date such as 2025, 2025-03, 2025-03-31 or 2025-03-31T08")


def ranges(states: Mapping[datetime, str], period: str, first: datetime, last: datetime) -> Iterator[tuple[str, str]]:
    """Runs of periods in one state, as the state and a text. Those that `states` lacks have the state ""."""
    runs: list[tuple[str, datetime, datetime]] = []
    expected = first
    for start in [*sorted(states), None]:
        end = shifted(start, period, -1) if start else last
        if expected <= end:
            runs.append(("", expected, end))
        if start:
            is_joined = bool(runs) and runs[-1][0] == states[start]
            runs.append((states[start], runs.pop()[1] if is_joined else start, start))
            expected = shifted(start, period, 1)
    for state, start, end in runs:
        yield state, " to ".join(each.strftime(_SHOWN[period]) for each in dict.fromkeys((start, end)))


def _as_wildcards(found: re.Match[str]) -> str:
    return re.sub("%.", "\0", found[1] or _DEFAULT_FORMAT)


def _as_regex(pattern: str) -> str:
    parts = re.split(r"(\*\*/|\*\*|\*|\?|\[[^]]+\])", pattern)
    return "".join(
        re.escape(part) if place % 2 == 0 else _WILDCARDS.get(part, "[^/]") for place, part in enumerate(parts)
    )
