"""Libraries that copy the whole environment, and then use a few variables of it."""

from __future__ import annotations

from sys import _getframe

from .. import events

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

    from ..core import Core

_LOOK_UP_ONE = ("get", "__getitem__", "__contains__", "pop")
_GO_THROUGH_ALL = ("__iter__", "keys", "values", "items", "copy")


class SettingsReaders:
    def __init__(self, core: Core) -> None:
        self._core = core

    def patchers(self) -> dict[str, Callable[[Any], None]]:
        return {"pydantic_settings": self._pydantic_settings, "dotenv.main": self._dotenv}

    def _pydantic_settings(self, module: Any) -> None:
        core, load = self._core, module.EnvSettingsSource._load_env_vars
        methods = {name: self._reporting(name) for name in (*_LOOK_UP_ONE, *_GO_THROUGH_ALL)}
        watched = type("dict", (dict,), methods)

        def _load_env_vars(source: object) -> object:
            return watched(core.unobserved(load, source))

        core.patch(module.EnvSettingsSource, "_load_env_vars", _load_env_vars)

    def _reporting(self, method: str) -> Callable[..., object]:
        """A method for a copy of the environment whose names may have been lowered."""
        core, original = self._core, getattr(dict, method)

        def report(variables: object, *args: object) -> object:
            frame = _getframe(1)
            names: list[object] = list(args[:1])
            if method in _GO_THROUGH_ALL and frame.f_code.co_name == "explode_env_vars":  # It fills a nested field.
                names = [f"{prefix}*" for prefix in frame.f_locals.get("prefixes", ())]
            for name in names:
                core.guarded(core.emit, frame, events.GETENV, str(name).upper(), events.ANY_CASE)
            if not names:
                core.guarded(core.emit, frame, events.ENVIRONMENT)
            return original(variables, *args)

        return report

    def _dotenv(self, module: Any) -> None:
        core, resolve = self._core, module.resolve_variables

        def resolve_variables(values: Iterable[tuple[str, str | None]], *args: Any, **kwargs: Any) -> object:
            values = list(values)
            for _, value in values:
                for reference in (value or "").split("${")[1:]:
                    name = reference.partition("}")[0].partition(":")[0]
                    core.guarded(core.emit, _getframe(1), events.GETENV, name)
            return core.unobserved(resolve, values, *args, **kwargs)

        core.patch(module, "resolve_variables", resolve_variables)
