"""What a run has gained over plain pytest."""

from typing import NamedTuple


class Overhead(NamedTuple):
    """The seconds that the plugin has taken, in all processes of a run."""

    total: float = 0
    in_tests: float = 0  # the part that has gone into the durations of tests

    def plus(self, other: "Overhead") -> "Overhead":
        return Overhead(self.total + other.total, self.in_tests + other.in_tests)


class Savings(NamedTuple):
    net: float  # negative if the run would have been quicker without the cache
    recording_share: float  # of the stored durations, as it is after this run


def savings(cached: float, ran: float, overhead: Overhead, recording_share: float) -> Savings:
    """`cached` and `ran` are the durations of tests under recording. `recording_share` is from the last run."""
    plain = cached * (1 - recording_share)
    recording = cached - plain + min(overhead.in_tests, ran)
    return Savings(plain - overhead.total, recording / (cached + ran) if cached + ran else recording_share)
