"""Chooses between the two kinds of run. It imports little, because an idle run is only as quick as this."""

import os
import platform
import sys
import time
from sys import _getframe
from types import FrameType

import pytest

from ..adapters.reporters import EDITORS
from ..decide.receipts import holds
from ..decide.savings import Overhead, savings
from ..inputs.current import CurrentDigests
from ..inputs.places import Places
from ..inputs.roles import count_as_installed
from ..store.access import Store
from ..store.folder import is_sqlite_too_old
from .collecting.runners import picked_at_random
from .idle import Idle
from .invocation import keys_of, wants_every_item
from .output.notices import Notices
from .settings import Settings, read_settings
from .xdist import environment


def start(config: pytest.Config, arguments: list[str], first_run_at: int, began: float) -> None:
    """`began` is on the performance counter."""
    settings, notices = read_settings(config), Notices()
    saved = settings.plan["arguments"] if settings.plan else []
    if not any(arguments[start : start + len(saved)] == saved for start in range(len(arguments) + 1)):
        arguments[:0] = saved
        config._parser.parse_known_args(arguments, namespace=config.known_args_namespace)
    is_worker, sharing = _is_xdist_worker(), None
    count_as_installed(*(name for name in EDITORS if hasattr(sys.modules.get(name), "__path__")))
    if is_worker:
        count_as_installed("pytest", "_pytest")  # xdist copies them into the checkout of a worker elsewhere.
        platform.platform()  # xdist is about to ask. Its first call runs `uname`, which every item would inherit.
    if settings.remote.url and not is_sqlite_too_old():
        from .sharing import Sharing

        sharing = Sharing(config, settings, notices.inform)
        if not is_worker:
            with notices.guard("nothing was pulled"):
                sharing.pull()
        settings = sharing.settings
    own = [str(each) for each in (settings.store, settings.report) if each]
    places = Places(str(config.rootpath), settings.ignore_paths, own)
    today = CurrentDigests(places, settings.ignore_env, environment.take() if is_worker else os.environ)
    today.may_trace, today.first_run_at = "strace" in settings.observers, first_run_at
    store = Store(settings.index, lambda _: None, readonly=True)  # A full run opens it again, and says what is wrong.
    config.add_cleanup(store.close)
    keys = None
    with notices.guard("every test was collected"):
        today.variables.picked_at_random = picked_at_random(config.rootpath)
        today.disk.hints = store.read(lambda index: index.hints()) or {}
        keys = keys_of(config, arguments, today)
        selection = keys.selection
        may_idle = not is_worker and _may_idle(config, settings)
        receipt = store.read(lambda index: index.shortcuts.receipt(selection)) if may_idle else None
        if receipt and holds(receipt, keys.whole_context, today):
            share = store.read(lambda index: index.history.recording_share()) or 0
            savings_of_idling = savings(receipt.seconds, 0, Overhead(time.perf_counter() - began), share)
            store.close()
            idle = Idle(settings, notices, sharing, receipt, today, savings_of_idling)
            config.pluginmanager.register(idle, "stillgreen-idle")
            return
    from .run import Run

    Run(config, settings, notices, sharing, today, store, keys).start(began)


def _may_idle(config: pytest.Config, settings: Settings) -> bool:
    options = config.known_args_namespace
    lists_items = options.cache_report is not None or (options.cache_explain and getattr(options, "verbose", 0) > 0)
    lists_items |= settings.lists_cached_in_junit and bool(getattr(options, "xmlpath", None))
    return not (lists_items or options.cache_force or wants_every_item(options))


def _is_xdist_worker() -> bool:
    """xdist says so only later, and a pytest that a test starts inherits its variables."""
    frame: FrameType | None = _getframe()
    while frame is not None and frame.f_globals.get("__name__") != "__channelexec__":
        frame = frame.f_back
    return frame is not None
