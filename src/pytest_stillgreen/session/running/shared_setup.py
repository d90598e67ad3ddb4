"""Set-up that several items share: fixtures of a wider scope than the function, and collectors."""

import inspect
from collections.abc import Callable, Container, Generator, Sequence
from typing import Any

import pytest

from ...inputs.real import read_bytes
from ...inputs.roles import PROJECT, role_of
from ...record.imports.steps import Steps
from ...record.names.nodes import CELL, Scope
from ..collecting.items import fixtures_of
from .observation import Observation


class Shared:
    """One instance, from set-up to teardown."""

    def __init__(self, *, delays_results: bool) -> None:
        self.setup, self.teardown = Scope(), Scope()
        self.delays_results = delays_results
        self.has_raised = self.is_closing = self.is_closed = False
        self.is_set_up = False
        self.asked_for: set[str] = set()  # the fixtures that its set-up has requested by name
        self.users: list[str] = []


class SharedWork:
    def __init__(self, observation: Observation, steps: Steps, has_set_up: Callable[[str], None]) -> None:
        """`has_set_up` hears the name of each session fixture at the end of its set-up."""
        self._observation, self._steps, self._has_set_up = observation, steps, has_set_up
        self.collected: dict[object, Scope] = {}  # by collector, or by the node id of a test function
        self._open: dict[object, Shared] = {}
        self._item: pytest.Item | None = None
        self.used: set[Shared] = set()
        self._closed: list[Shared] = []

    def begin(self, item: pytest.Item) -> None:
        self._item, self.used = item, set()

    def take_closed(self) -> list[Shared]:
        """Those that were torn down since the last call."""
        closed, self._closed = self._closed, []
        return closed

    def note_use(self, item: pytest.Item, *, skipped: bool = False) -> None:
        """pytest calls no hook when it hands out a value that it has kept."""
        if self._open:
            found = map(self._open.get, (*fixtures_of(item), *item.listchain()))
            self.used.update(each for each in found if each is not None and not each.is_closed)
            if skipped:
                self._use_those_that_raised()

    def note_request(self, names: Sequence[str]) -> None:
        """The first is asked for by name, and needs the others. The caller may catch what that raises."""
        self._use_those_that_raised()
        self.used.update(self._named(names))
        for shared in (each for each in self.used if not each.is_set_up):
            shared.asked_for.add(names[0])

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_make_collect_report(self, collector: pytest.Collector) -> Generator[None, object, object]:
        if collector not in self.collected and _has_own_setup(collector):
            self._wrap_setup(collector)
        scope = self.collected.setdefault(collector, Scope())
        try:
            with self._observation.within(scope):
                if isinstance(collector, pytest.File) and collector.path.suffix != ".py":
                    self._observation.reads(str(collector.path))
                return (yield)
        finally:
            self._steps.current.scopes.append(scope)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_generate_tests(self, metafunc: pytest.Metafunc) -> Generator[None, object, object]:
        scope = Scope()
        try:
            with self._observation.within(scope):
                return (yield)
        finally:
            if scope.nodes:
                self.collected[metafunc.definition.parent, metafunc.definition.name] = scope
                self._steps.current.scopes.append(scope)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_fixture_setup(self, fixturedef: Any, request: pytest.FixtureRequest) -> Generator[None, object, object]:
        if request.scope == "function":
            return (yield)
        shared = self._start(fixturedef, _delays_results(fixturedef, request), request.addfinalizer)
        shared.setup.given = [each.setup for each in self._named(fixturedef.argnames) if each is not shared]
        for given in shared.setup.given:  # A later user may have other definitions under these names.
            shared.setup.add(given.nodes)
        try:
            with self._observation.within(shared.setup):
                value = yield
                if shared_cell := self._observation.safely(self._observation.recorder.state.share, shared, value):
                    shared.setup.add([shared_cell])
                if request.scope == "session":
                    self._observation.safely(self._has_set_up, fixturedef.argname)
                return value
        except BaseException:
            shared.has_raised = True
            raise
        finally:
            shared.is_set_up = True
            request.addfinalizer(lambda: self._begin_teardown(shared))
            if "request" in fixturedef.argnames and self._item is not None:  # It may have asked for others by name.
                self.note_use(self._item)
                for other in self.used - {shared}:
                    shared.setup.add(other.setup.nodes)
                    shared.asked_for |= other.asked_for

    def _named(self, names: Container[str | None]) -> list[Shared]:
        """Overridden ones too."""
        return [each for key, each in self._open.items() if getattr(key, "argname", None) in names]

    def _use_those_that_raised(self) -> None:
        """Such a set-up raises again for each later request, and leaves no other sign."""
        self.used.update(each for each in self._open.values() if each.has_raised and not each.is_closed)

    def _wrap_setup(self, collector: pytest.Collector) -> None:
        own_setup = collector.setup

        def setup() -> None:
            shared = self._start(collector, True, collector.addfinalizer)
            with self._observation.within(shared.setup):
                try:
                    own_setup()
                finally:
                    shared.is_set_up = True
                    collector.addfinalizer(lambda: self._begin_teardown(shared))

        collector.setup = setup  # type: ignore[method-assign]

    def _start(self, key: object, delays_results: bool, add_finalizer: Callable[[Callable[[], None]], None]) -> Shared:
        """Finalizers run in reverse, so the two of ours enclose those that the set-up adds."""
        shared = self._open[key] = Shared(delays_results=delays_results)
        self.used.add(shared)
        add_finalizer(lambda: self._end_teardown(key, shared))
        return shared

    def _begin_teardown(self, shared: Shared) -> None:
        self._observation.safely(self._observation.recorder.state.before_teardown, shared)
        shared.is_closing = True
        self._observation.push(shared.teardown)

    def _end_teardown(self, key: object, shared: Shared) -> None:
        if shared.is_closing:
            self._observation.pop()
        shared.is_closed = True
        self._closed.append(shared)
        recorder = self._observation.recorder
        if not shared.delays_results:  # It counts for the item that happens to be last, less what others have kept.
            recorder.current.add(each for each in shared.teardown.nodes if each.kind != CELL)
            recorder.current.covered |= shared.teardown.covered
        self._observation.safely(recorder.state.stop_sharing, shared, recorder.current)
        if self._open.get(key) is shared:
            del self._open[key]


def _has_own_setup(collector: pytest.Collector) -> bool:
    if isinstance(collector, pytest.Package):
        return b"odule" in (read_bytes(str(collector.path / "__init__.py")) or b"")  # setup_module and its kin
    kind = type(collector)
    return kind.setup is not pytest.Collector.setup or kind.teardown is not pytest.Collector.teardown


def _delays_results(fixturedef: Any, request: pytest.FixtureRequest) -> bool:
    """Whether its users' results wait for its teardown.

    Plugins' session fixtures would hold back a whole run. Their users are saved at once, and withdrawn if it fails.
    """
    function = inspect.unwrap(fixturedef.func)
    yields = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    is_ours = not hasattr(function, "__code__") or role_of(function.__code__.co_filename) == PROJECT
    return (yields or "request" in fixturedef.argnames) and (is_ours or request.scope != "session")
