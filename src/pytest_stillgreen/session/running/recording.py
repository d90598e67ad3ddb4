"""Runs each item inside a scope, and turns what happened into a result."""

import functools
from collections import Counter
from collections.abc import Generator, Sequence, Set
from sys import _getframe

import pytest

from ...decide.bookkeeper import Result
from ...expiry import deadline
from ...inputs.model import Trace, expiring
from ...inputs.real import now
from ...record.names.nodes import Scope, Vertex
from ...shortcuts.surveys import Draft
from ...store.rows import FAILED, Covered
from ..collecting import declared
from ..collecting.items import Items, Profile, given_to
from ..collecting.roots import Roots
from . import skips
from .meter import Meter
from .observation import Observation
from .results import Finished, Receiver, Results
from .shared_setup import SharedWork

RETRIED = "passed only on a retry"


def outcome_of(report: pytest.TestReport) -> str:
    """For a report that is no failure. A skipped subtest does not make a skipped test."""
    if not report.skipped or type(report) is not pytest.TestReport:
        return "passed"
    return "xfailed" if hasattr(report, "wasxfail") else "skipped"


class _Attempt:
    """What the reports of one item have shown so far."""

    def __init__(self, item: pytest.Item) -> None:
        self.item = item
        self.scope = Scope(item.nodeid)
        self.phases: set[str] = set()
        self.outcome = "passed"
        self.seconds = 0.0
        self.children_before = 0
        self.parameters = 0  # how many of them can hold work
        self.doubt = ""  # why its skip may be owed to another test
        self.has_failed = self.was_retried = self.is_unclean = False


class Recording:
    def __init__(
        self,
        observation: Observation,
        shared: SharedWork,
        items: Items,
        roots: Roots,
        receiver: Receiver,
        skipping_modules: Set[str],
    ) -> None:
        self._skipping_modules = skipping_modules
        self._has_seen_a_failure = False
        self._dependants = Counter[str]()  # how many items that are still to run need each node id
        self._inputs_of: dict[str, set[Vertex]] = {}  # for those that have run and are needed
        self.overhead = 0.0  # the plugin's seconds inside the durations of tests
        self._observation, self._recorder = observation, observation.recorder
        self._shared, self._items, self._roots = shared, items, roots
        self._results = Results(observation.recorder, receiver)
        self.profiles: dict[pytest.Item, Profile] = {}
        self.meter: Meter | None = None
        self._attempt: _Attempt | None = None
        self._watch_requests()

    def expect(self, profiles: dict[pytest.Item, Profile]) -> None:
        """These items are about to run."""
        self.profiles = profiles
        self._results.expect(len(profiles))
        self._dependants = Counter(need for each in profiles.values() for need in each.needs)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_protocol(
        self, item: pytest.Item, nextitem: pytest.Item | None
    ) -> Generator[None, object, object]:
        attempt = self._attempt = _Attempt(item)
        self._shared.begin(item)
        self._observation.leave()
        self._observation.safely(self._begin, attempt)
        before = self._observation.seconds
        try:
            outcome = yield
        except BaseException:
            self._observation.pop()
            self._shared.take_closed()  # Nothing says how their teardown went.
            raise
        finally:
            self._attempt = None
        self.overhead += self._observation.seconds - before
        self._has_seen_a_failure |= attempt.has_failed
        self._observation.leave()
        self._observation.safely(self._end, attempt, nextitem is None)
        return outcome

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(
        self, item: pytest.Item, call: pytest.CallInfo[None]
    ) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        """Plugins that retry hide the first failure from the log, and not from this hook."""
        report = yield
        attempt = self._attempt
        if attempt is not None and attempt.item is item:
            attempt.was_retried |= report.failed
            attempt.is_unclean |= report.failed and report.when != "call"
            if report.when != "setup" or not report.passed:
                self._observation.safely(self._note_fixtures, attempt, report)
            if report.skipped:
                self._observation.safely(self._judge_skip, attempt, call)
        return report

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        attempt = self._attempt
        if attempt is not None:
            attempt.has_failed |= report.failed
            attempt.was_retried |= not (report.passed or report.skipped)
            if type(report) is pytest.TestReport:  # Not a subtest's
                attempt.phases.add(report.when or "")
                attempt.seconds += report.duration
                attempt.outcome = outcome_of(report) if report.skipped else attempt.outcome

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_sessionfinish(self) -> Generator[None, object, object]:
        """An interrupted run tears its fixtures down here, and raises if that fails."""
        outcome = yield
        self._observation.safely(self._end_session)
        return outcome

    def send_survey(self, draft: Draft) -> None:
        self._results.send_survey(draft)

    def _watch_requests(self) -> None:
        """No hook tells of a request that fails, or of the shared fixture that makes one."""
        original = pytest.FixtureRequest.getfixturevalue

        def note(item: pytest.Item, name: str) -> None:
            facts = list(self._items.asked_for(item, name))
            self._shared.note_request([fact.detail for fact in facts])
            self._recorder.give(facts)

        def hand_over() -> None:
            for shared in self._shared.used:
                self._recorder.is_handed(shared.setup)

        @functools.wraps(original)
        def getfixturevalue(request: pytest.FixtureRequest, argname: str) -> object:
            __tracebackhide__ = True
            if not self._attempt or type(argname) is not str or _getframe(1).f_globals is original.__globals__:
                return original(request, argname)
            self._observation.safely(note, self._attempt.item, argname)
            try:
                return original(request, argname)
            finally:
                self._observation.safely(hand_over)

        self._recorder.observer.core.patch(pytest.FixtureRequest, "getfixturevalue", getfixturevalue)

    def _begin(self, attempt: _Attempt) -> None:
        profile = self.profiles.get(attempt.item)
        for inputs in profile.declared if profile else ():
            attempt.scope.add(declared.facts_of(inputs, self._recorder.today))
        attempt.scope.add(expiring(rule, deadline(rule, now())) for rule in (profile.expires if profile else ()))
        state = self._recorder.state
        for value in given_to(attempt.item):
            if shared_cell := state.share(attempt.parameters, value):
                state.activity_of(attempt.scope).shared_cells.append(shared_cell)
                attempt.parameters += 1
        self._recorder.push(attempt.scope)
        attempt.children_before = self._recorder.children_at_work

    def _note_fixtures(self, attempt: _Attempt, report: pytest.TestReport) -> None:
        self._shared.note_use(attempt.item, skipped=report.skipped)
        attempt.scope.add(self._items.late_fixtures(attempt.item))
        attempt.scope.add(self._roots.of_fixtures(attempt.item))

    def _judge_skip(self, attempt: _Attempt, call: pytest.CallInfo[None]) -> None:
        profile = self.profiles.get(attempt.item)
        if profile and self._has_seen_a_failure and not skips.is_its_own(call, is_marked=profile.may_skip):
            attempt.doubt = skips.AFTER_A_FAILURE
        elif profile and skips.is_raised_in(call, self._skipping_modules):
            # With all that it needs, it is skipped for the same reason in a full run.
            is_explained = (
                profile.needs and self._inputs_of.keys() >= set(profile.needs) and not self._has_seen_a_failure
            )
            attempt.doubt = "" if is_explained else skips.FOR_LACK_OF_ANOTHER

    def _hand_on(self, item: pytest.Item, profile: Profile, scopes: Sequence[Scope]) -> None:
        """An item works on what those that it needs have left, so their inputs are its own."""
        for need in profile.needs:
            scopes[0].add(self._inputs_of.get(need, ()))
            self._dependants[need] -= 1
            if not self._dependants[need]:
                self._inputs_of.pop(need, None)
        if self._dependants[item.nodeid]:
            self._inputs_of[item.nodeid] = set[Vertex]().union(*(each.nodes for each in scopes))

    def _end(self, attempt: _Attempt, is_last: bool) -> None:
        item, recorder = attempt.item, self._recorder
        recorder.pop()
        for place in range(attempt.parameters):
            recorder.state.stop_sharing(place, attempt.scope)
        finished = Finished(recorder.end_item(attempt.scope), closed=self._shared.take_closed())
        finished.is_clean = not attempt.is_unclean
        profile = self.profiles.pop(item, None)
        is_whole = "teardown" in attempt.phases and ("call" in attempt.phases or attempt.outcome != "passed")
        if profile is not None and (is_whole or attempt.has_failed):
            self._describe(attempt, profile, finished)
        self._results.add(finished, is_last=is_last)

    def _describe(self, attempt: _Attempt, profile: Profile, finished: Finished) -> None:
        item, used = attempt.item, self._shared.used
        collected, scopes = self._shared.collected, [attempt.scope, *(each.setup for each in used)]
        if not getattr(item, "has_own_inputs", False):
            scopes += filter(None, map(collected.get, item.listchain()))
            attempt.scope.add(self._roots.of_item(item))
        for name in {name for each in used for name in each.asked_for}:  # Any of its users may be the first.
            attempt.scope.add(self._items.asked_for(item, name))
        builders = self._builders(attempt) if hasattr(item, "callspec") or not profile.is_exact else []
        attempt.scope.given = [*(each.setup for each in used), *builders]
        scopes += () if profile.is_exact else builders
        self._hand_on(item, profile, scopes)
        trouble = FAILED if attempt.has_failed else RETRIED if attempt.was_retried else attempt.doubt
        result = Result(item.nodeid, profile.identity, attempt.outcome, attempt.seconds, Trace(0, frozenset()), trouble)
        has_had_children = self._recorder.children_at_work > attempt.children_before
        if self.meter and not (self.meter.measures_children and has_had_children):
            pieces = attempt.scope.covered.union(*(each.setup.covered for each in used))
            result.covered = Covered(self.meter.settings, sorted(pieces), [], [])
        finished.result, finished.scopes, finished.is_vouched_for = result, scopes, profile.is_vouched_for
        for shared in used:
            if not shared.delays_results:
                shared.users.append(item.nodeid)
            elif not trouble:
                finished.awaited.append(shared)

    def _end_session(self) -> None:
        finished = Finished(self._recorder.end_item(Scope()), closed=self._shared.take_closed())
        self._results.add(finished, is_last=True)

    def _builders(self, attempt: _Attempt) -> list[Scope]:
        """What made the item's parameters and marks."""
        item, statements = attempt.item, Scope()
        statements.add(self._roots.builders(item, tuple(attempt.scope.nodes)))
        by_hooks = self._shared.collected.get((item.parent, getattr(item, "originalname", "")))
        return [statements, by_hooks] if by_hooks else [statements]
