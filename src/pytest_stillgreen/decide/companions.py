"""Items that hand files to one another, or that a plugin ties together, run together, or not at all."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from ..inputs.model import BY_A_STAGE, Fact, Kind
from .planner import Verdict
from .traces import Traces


def run_companions(verdicts: Sequence[Verdict], traces: Traces, needs: Iterable[tuple[str, str]]) -> set[str]:
    """Returns the node ids of the items that another one may pull into a run by its files.

    `needs` pairs the node id of an item with that of one that it needs.
    """
    by_id = {verdict.nodeid: verdict for verdict in verdicts}
    writers: dict[str, list[Verdict]] = {}
    builders: dict[str, list[Verdict]] = {}
    pulls: dict[str, list[tuple[Verdict, str]]] = {}

    def link(reader: Verdict, writer: Verdict) -> None:
        if reader is not writer:
            pulls.setdefault(reader.nodeid, []).append((writer, f"writes files that {reader.nodeid} reads"))
            pulls.setdefault(writer.nodeid, []).append((reader, f"reads files that {writer.nodeid} writes"))

    recorded = [(verdict, verdict.last_trace) for verdict in verdicts if verdict.last_trace is not None]
    for verdict, trace in recorded:
        for fact in traces.select(trace, _is_link):
            if fact.detail == BY_A_STAGE:
                builders.setdefault(fact.name, []).append(verdict)
            elif fact.kind is Kind.OUTPUT:
                writers.setdefault(fact.name, []).append(verdict)
            elif fact.name in by_id:
                link(verdict, by_id[fact.name])
            elif verdict.cached:
                verdict.matches = []
                verdict.run(f"reads files that {fact.name} writes, which is not selected")
    if writers:
        # These read what an earlier run left behind, so the run itself never saw the two meet.
        def is_written(fact: Fact) -> bool:
            return fact.kind is Kind.FILE and fact.name in writers

        for verdict, trace in recorded:
            for fact in traces.select(trace, is_written):
                for writer in writers[fact.name]:
                    link(verdict, writer)
        for reader, writer in _possible_readers(
            verdicts, {each.nodeid for group in writers.values() for each in group}
        ):
            pulls.setdefault(reader.nodeid, []).append((writer, "leaves files that a new or failing test may read"))
    built = _await_builders(recorded, builders, traces) if builders else set()
    by_files, tied = set(pulls), set()
    for nodeid, needed in needs:
        pulls.setdefault(nodeid, []).append((by_id[needed], "a test that needs it runs"))
        pulls.setdefault(needed, []).append((by_id[nodeid], "a test that it needs runs"))
        tied.add(nodeid)
    running = [verdict for verdict in verdicts if not verdict.cached]
    for verdict in running:
        for companion, reason in pulls.get(verdict.nodeid, ()):
            if companion.cached:
                if companion.nodeid in tied:  # Its outcome may follow the other's, which is then no violation.
                    companion.matches = []
                companion.run(reason)
                running.append(companion)
    return {*built, *by_files, *(each.nodeid for group in writers.values() for each in group)}


def _await_builders(
    recorded: Sequence[tuple[Verdict, int]], builders: Mapping[str, list[Verdict]], traces: Traces
) -> set[str]:
    """A stage that runs may change what it has left in the project. Returns those that read such a file."""

    def is_built(fact: Fact) -> bool:
        return fact.kind in (Kind.FILE, Kind.PROGRAM) and fact.name in builders

    readers = set()
    for verdict, trace in recorded:
        for builder in (each for fact in traces.select(trace, is_built) for each in builders[fact.name]):
            readers |= {verdict.nodeid, builder.nodeid}
            if verdict.cached and not builder.cached:
                (state, *_), verdict.matches = verdict.matches, []
                verdict.run(f"reads files that {builder.nodeid} writes")
                verdict.waiting = state
    return readers


def _possible_readers(verdicts: Sequence[Verdict], writers: set[str]) -> Iterator[tuple[Verdict, Verdict]]:
    """Nothing says what a new item reads, nor what a failing one would have gone on to read."""
    waiting: list[Verdict] = []
    for verdict in verdicts:
        has_failed = verdict.trouble is not None and verdict.trouble.has_failed
        if not verdict.cached and (has_failed or verdict.last_trace is None):
            file = verdict.nodeid.partition("::")[0] + "::"
            found = [writer for writer in waiting if has_failed or writer.nodeid.startswith(file)]
            yield from ((verdict, writer) for writer in found)
            if found:
                taken = {writer.nodeid for writer in found}
                waiting = [writer for writer in waiting if writer.nodeid not in taken]
        if verdict.cached and verdict.nodeid in writers:
            waiting.append(verdict)


def _is_link(fact: Fact) -> bool:
    return fact.kind is Kind.OUTPUT or fact.kind is Kind.AFTER
