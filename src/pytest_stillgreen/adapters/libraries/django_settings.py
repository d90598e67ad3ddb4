"""Django's settings count by name: its own for every user of Django, and the others for whoever reads them."""

import sys
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

import pytest

from ...inputs.model import digest_of
from ...record.names import nodes
from ...record.names.modules import Module
from ...record.names.nodes import Node, Vertex, attribute_cell
from ...record.questions import Answerer, Questions

_TOPIC = "Django's settings"


class DjangoSettings:
    def __init__(self, conf: Any, questions: Questions, config: pytest.Config) -> None:
        self._questions, self._config = questions, config
        self._lazy, self._holder = conf.LazySettings, conf.UserSettingsHolder
        self._of_django = frozenset(filter(str.isupper, dir(conf.global_settings)))
        self._modules: list[str] = []
        questions.before_loading.append(self._set_up_as_for_tests)
        if conf.settings.configured:  # It has been read unseen.
            return
        questions.tap(self._lazy.__getattr__, self._on_read)
        questions.answerers["settings"] = Answerer(self._answer)
        questions.redirect(self._on_load)

    def _on_load(self, module: str, frame: FrameType) -> Sequence[Vertex] | None:
        if (frame.f_globals.get("__name__"), frame.f_code.co_qualname) != ("django.conf", "Settings.__init__"):
            return None
        whole = Node(nodes.LOOKUP, name=module, number=1)
        self._modules.append(module)
        self._questions.give_to_forks(whole)
        self._questions.keep(attribute_cell("_wrapped"), whole)
        self._questions.give_later(frame, lambda: self._shared_by_all(module, whole))
        return []

    def _shared_by_all(self, module: str, whole: Node) -> Iterator[Vertex]:
        """A call may bind names that no statement shows, as those that gather settings from several files do."""
        loading = [Node(nodes.LOADING, each.path) for each in self._files_of(module)]
        if not loading or self._made_by_calls(module):
            yield from (whole, *loading)
        else:
            yield from (self._questions.topic(_TOPIC, loading), self._questions.answer(_TOPIC, f"settings {module}"))
            yield from (Node(nodes.LOOKUP, name=f"{module}.{name}") for name in self._of_django)

    def _answer(self, _: str, module: str) -> str:
        return digest_of(module in sys.modules, self._made_by_calls(module))

    def _made_by_calls(self, module: str) -> list[str]:
        def is_bound(name: str) -> bool:
            return any(name in each.source.outline.binders for each in self._files_of(module))

        names = vars(sys.modules[module]) if module in sys.modules else ()
        return sorted(name for name in names if name.isupper() and not is_bound(name))

    def _files_of(self, module: str) -> list[Module]:
        """With those from which it takes all names."""
        found = list(self._questions.modules.by_name.get(module, ()))
        for each in found:
            found += (origin for origin in self._questions.modules.star_origins(each)[0] if origin not in found)
        return found

    def _on_read(self, frame: FrameType) -> None:
        settings, name = (frame.f_locals[each] for each in frame.f_code.co_varnames[:2])
        if not name.isupper():
            return
        if self._is_overridden(vars(settings).get("_wrapped"), name):
            self._questions.depends_on_its_test(frame)
        if name not in self._of_django:
            self._questions.give_later(
                frame, lambda: [Node(nodes.LOOKUP, name=f"{each}.{name}") for each in self._modules]
            )
            if name not in vars(self._lazy):  # It hides Django's copy of the value, so that each read comes here.
                self._questions.patch(self._lazy, name, property())

    def _is_overridden(self, holder: object, name: str) -> bool:
        while isinstance(holder, self._holder):
            if name in vars(holder):
                return True
            holder = vars(holder).get("default_settings")
        return False

    def _set_up_as_for_tests(self) -> None:
        """pytest-django does so in a fixture."""
        settings = sys.modules["django.conf"].settings
        if "pytest_django.plugin" in sys.modules and settings.configured:
            mode = str(self._config.getini("django_debug_mode")).lower()
            if mode != "keep":
                settings.DEBUG = mode in ("true", "1", "yes")
