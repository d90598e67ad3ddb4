"""When a result expires: after an age such as `12h`, or at the next tick of a cron expression."""

from datetime import UTC, datetime

from .quantities import age_in_seconds

_CRON_FIELDS = 5
_LAST_MOMENT = 4_102_444_800  # the year 2100


def deadline(rule: str, now: float) -> int:
    """In seconds since the epoch. Cron goes by UTC, so that all who share a result agree. Raises ValueError."""
    if len(rule.split()) < _CRON_FIELDS:
        try:
            return int(min(now + age_in_seconds(rule), _LAST_MOMENT))
        except ValueError as error:
            raise ValueError(f"{error}, nor a cron expression such as '0 6 * * *'") from None
    try:
        from cronsim import CronSim, CronSimError
    except ImportError:
        raise ValueError("a cron expression needs cronsim, which the extra [cron] installs") from None
    try:
        return int(next(CronSim(rule, datetime.fromtimestamp(now, UTC))).timestamp())
    except (CronSimError, StopIteration) as error:
        raise ValueError(f"{rule!r} is no cron expression that will tick: {str(error) or 'it never does'}") from None
