"""Narrower inputs for libraries that gather a whole project in one place, such as a table of routes."""

from functools import partial
from importlib import import_module
from types import ModuleType

import pytest

from ...record.recorder import Recorder

# By the module whose import calls for it: the adapter's module and class.
_ADAPTERS = (
    ("django.conf", "django_settings", "DjangoSettings"),
    ("django.urls.resolvers", "django_urls", "DjangoUrls"),
    ("django.db.models", "django_models", "DjangoModels"),
    ("django.template.loaders.cached", "templates", "DjangoTemplates"),
    ("jinja2.environment", "templates", "Jinja"),
    ("flask", "flask", "Flask"),
    ("fastapi", "fastapi", "FastApi"),
)


def install(config: pytest.Config, recorder: Recorder) -> None:
    """An adapter raises if it lacks something in its library. It narrows last, so the wide inputs then stand."""

    def start(module: str, name: str, library: ModuleType) -> None:
        getattr(import_module(f".{module}", __package__), name)(library, recorder.questions, config)

    for library, module, name in _ADAPTERS:
        recorder.observer.patches.after_import(library, partial(start, module, name))
    recorder.observer.patches.catch_up()
