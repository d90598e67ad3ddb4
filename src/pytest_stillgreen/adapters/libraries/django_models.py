"""A model's class counts for those who use it. Other users of models, and of the database, rely only on its fields."""

import sys
from collections.abc import Iterator
from functools import cached_property
from types import FrameType
from typing import Any

import pytest

from ...inputs.model import digest_of
from ...record import objects
from ...record.imports.effects import Claim
from ...record.names import nodes
from ...record.names.modules import Module
from ...record.names.nodes import Node, Vertex, cell
from ...record.questions import Answerer, Questions
from ...source.outline import Statement
from .descriptions import Description

_MODELS = "Django's models"
_IMPORT_FOR_EFFECT = (("django.apps.config", "import_models"), ("django.utils.module_loading", "autodiscover_modules"))
_MAKES_AN_APP = ("django.apps.config", "create")
_LISTINGS = ("get_models", "all_models", "models_module")


class DjangoModels:
    def __init__(self, models: Any, questions: Questions, _: pytest.Config) -> None:
        self._questions, self._base = questions, models.Model
        apps = sys.modules["django.apps"]
        self._registry = apps.apps
        self._claimed: dict[type, tuple[Module, Statement]] = {}
        questions.tap(models.Model.__init__, lambda frame: self._on_use(frame, type(frame.f_locals["self"])))
        questions.tap(models.sql.Query.__init__, lambda frame: self._on_use(frame, frame.f_locals["model"]))
        questions.tap(apps.AppConfig.get_model, self._on_get)
        questions.tap(models.Model.check.__func__, lambda frame: self._on_use(frame, None))
        questions.answerers["fields"] = Answerer(lambda *_: digest_of([each.digest for each in self._fields.values()]))
        questions.after_collection.append(self._link)
        questions.redirect(self._on_lookup)
        questions.claim(self._claim)

    def _claim(self, module: Module, statement: Statement) -> Claim | None:
        kind = module.namespace.get(statement.name)
        if len(statement.classes) != 1 or not isinstance(kind, type) or not issubclass(kind, self._base):
            return None
        self._claimed[kind] = (module, statement)
        return Claim(_MODELS)

    def _on_lookup(self, module: str, frame: FrameType) -> list[Vertex] | None:
        """Django imports these modules only for what they register, and an app's package only for its folder."""
        caller = (frame.f_globals.get("__name__"), frame.f_code.co_name)
        is_for_effect = caller in _IMPORT_FOR_EFFECT or (caller == _MAKES_AN_APP and not module.endswith(".apps"))
        return [Node(nodes.IMPORT, name=module)] if is_for_effect else None

    def _link(self) -> None:
        """Whoever names a model may look at the relations that others have to it."""
        inputs = list(self._inputs_of_fields()) if self._claimed else []
        self._questions.keep(cell(_MODELS), *inputs)
        for module, statement in self._claimed.values():
            self._questions.keep(cell(module.path, statement.name), cell(_MODELS))
        for target in (nodes.FORKS, *map(nodes.attribute_cell, _LISTINGS)):
            self._questions.keep(target, *self._questions.all_claimed(_MODELS))

    def _inputs_of_fields(self) -> Iterator[Vertex]:
        yield self._questions.topic(_MODELS, self._questions.all_claimed(_MODELS))
        yield self._questions.answer(_MODELS, "fields of the models")
        for kind, description in self._fields.items():
            if not description.is_exact:
                yield from self._names_of(kind)

    @cached_property
    def _fields(self) -> dict[type, Description]:
        """Of the project's models."""
        found = (each for models in self._registry.all_models.values() for each in models.values())
        ours = sorted((each for each in found if each in self._claimed), key=lambda each: each._meta.label)
        return {each: _Fields(_declared_in(each), self._questions) for each in ours}

    def _on_use(self, frame: FrameType, kind: object) -> None:
        if self._questions.is_first_time(kind):
            self._questions.give_to_all_work(frame, *self._names_of(kind), *self._fields_for(frame))

    def _on_get(self, frame: FrameType) -> None:
        given, caller = frame.f_locals, frame.f_back and frame.f_back.f_back
        kind = (given["self"].models or {}).get(str(given["model_name"]).lower())
        needs_only_fields = caller and caller.f_globals.get("__name__") == "django.core.management.commands.migrate"
        self._on_use(frame, None if needs_only_fields else kind)

    def _fields_for(self, frame: FrameType) -> list[Node]:
        """Not for Django's own start, which every test has behind it."""
        is_for_the_project = self._questions.have_tests_begun or self._questions.statement_of(frame)
        return [cell(_MODELS)] if is_for_the_project else []

    def _names_of(self, kind: object) -> list[Node]:
        cells = objects.class_cells(self._questions.modules, kind) if isinstance(kind, type) else []
        return [Node(nodes.NAME, each.where, each.name) for each in cells]


def _declared_in(model: Any) -> object:
    options = model._meta
    fields = [*options.local_fields, *options.local_many_to_many, *options.private_fields]
    return (options.label, options.original_attrs, [each.__qualname__ for each in model.__mro__], fields)


class _Fields(Description):
    """As migrations describe them."""

    def parts_of(self, value: Any) -> list[object] | None:
        if hasattr(type(value), "deconstruct") and not isinstance(value, type):
            return [value.deconstruct()]
        if type(value).__name__ == "__proxy__":  # a lazy translation
            return [vars(value).get("_args")]
        if isinstance(value, str):
            return None if type(value) is str else [str.__str__(value)]
        return super().parts_of(value)
