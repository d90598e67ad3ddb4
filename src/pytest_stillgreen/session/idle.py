"""A run that a receipt answers for. It observes nothing, collects nothing and starts no workers."""

import os
from collections.abc import Container, Generator
from typing import TYPE_CHECKING

import pytest

from ..adapters.registry import Adapters
from ..decide.savings import Savings
from ..inputs.current import CurrentDigests
from ..inputs.model import Kind
from ..inputs.places import Matcher
from ..inputs.real import now
from ..source.sources import Sources
from ..store.access import Store
from ..store.history import Run
from ..store.index import Index
from ..store.shortcuts import Receipt
from .collecting.hooks import COME_AFTER, leaving_something, project_hooks
from .invocation import paths_of
from .output.github import write_step_summary
from .output.notices import Notices
from .output.totals import UNTRACED, count_as_deselected, totals, write_last_lines
from .running import tidying
from .settings import Settings

if TYPE_CHECKING:
    from .sharing import Sharing

_SEE_THE_ITEMS = ("pytest_collection_modifyitems", "pytest_collection_finish")
_OF_COLLECTION = Matcher(
    [
        "pytest_collect*",
        "pytest_pycollect*",
        "pytest_itemcollected",
        "pytest_generate_tests",
        "pytest_make_*",
        "pytest_deselected",
    ]
)
_NEED_A_COLLECTION = ("pytest_runtestloop", "pytest_sessionfinish", "pytest_configure_node")


def can_idle(config: pytest.Config, start_up: Container[str], sources: Sources) -> bool:
    """Whether the project's hooks can do without collection. `start_up` has the files that load before it."""
    hooks = {
        name: project_hooks(config, name) for name in vars(config.pluginmanager.hook) if name.startswith("pytest_")
    }
    if config.hook.pytest_stillgreen_plan.get_hookimpls() or any(map(hooks.get, _NEED_A_COLLECTION)):
        return False
    if any(hook.tryfirst or hook.wrapper or hook.hookwrapper for hook, _ in hooks["pytest_collection"]):
        return False  # It would be called all the same, and find no items.
    late = [path for name in COME_AFTER for _, path in hooks.get(name, ())]
    needs_collection = leaving_something(config, filter(_OF_COLLECTION.match, hooks), sources)
    return not late or (not needs_collection and all(path in start_up for path in late))


class Idle:
    def __init__(
        self,
        settings: Settings,
        notices: Notices,
        sharing: "Sharing | None",
        receipt: Receipt,
        today: CurrentDigests,
        savings: Savings,
    ) -> None:
        self._settings, self._notices, self._sharing = settings, notices, sharing
        self._receipt, self._disk = receipt, today.disk
        self._savings = savings
        removed = tidying.removed_by(receipt.facts, today.places)
        self._to_remove = [
            each for each in removed if each.startswith(today.places.root + os.sep) and not os.path.lexists(each)
        ]
        self._remarks: list[str] = []
        self._totals = totals(0, receipt.count, savings.net)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_cmdline_main(self, config: pytest.Config) -> Generator[None, object, object]:
        if hasattr(config.option, "numprocesses"):
            config.option.numprocesses, config.option.dist, config.option.tx = 0, "no", []
        if not getattr(config.option, "newfirst", False):
            config.pluginmanager.set_blocked("nfplugin")  # It would read and write the id of every test.
        return (yield)

    @pytest.hookimpl(tryfirst=True)
    def pytest_collection(self, session: pytest.Session) -> bool:
        """Installed plugins see an empty collection. The project's hooks might take that for a mistake."""
        config = session.config
        for name in _SEE_THE_ITEMS:
            left_out = [hook.plugin for hook, _ in project_hooks(config, name)]
            left_out += filter(None, [config.pluginmanager.get_plugin("terminalreporter")])
            given = {"config": config, "items": session.items} if name == _SEE_THE_ITEMS[0] else {}
            config.pluginmanager.subset_hook_caller(name, left_out)(session=session, **given)
        return True

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> Generator[None, object, object]:
        """pytest derives the exit code from this count, before any plugin sees it."""
        outcome = yield
        session.testscollected = self._receipt.count
        with self._notices.guard("other plugins were not told of the cached tests"):
            Adapters(session.config).leaves_out((), ())
        with self._notices.guard("what start-up made was not removed"):
            tidying.remove(self._to_remove)
        return outcome

    @pytest.hookimpl(trylast=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        figures = (int(session.exitstatus), 0, self._receipt.count, 0, self._receipt.seconds)
        run = Run(now(), paths_of(session.config), *figures, {}, [], *self._savings)

        def save(index: Index) -> None:
            index.add_hints(self._disk.new_hints, {})
            index.history.add_run(run, None)

        if not session.config.option.cache_readonly:
            store = Store(self._settings.store, lambda _: None, readonly=False)
            store.write(save)
            store.close()
        self._remarks += self._sharing.finish() if self._sharing else []
        write_step_summary(self._totals)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> Generator[None, object, object]:
        outcome = yield
        is_untraced = any(fact.kind is Kind.UNTRACED for fact in self._receipt.facts)
        if is_untraced and terminalreporter.config.option.cache_explain:
            self._remarks.append(UNTRACED)
        write_last_lines(terminalreporter, self._remarks, self._notices.take(), self._totals)
        count_as_deselected(terminalreporter, self._receipt.count)
        return outcome
