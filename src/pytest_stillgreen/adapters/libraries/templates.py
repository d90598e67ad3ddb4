"""A template that an engine has cached counts for those who ask for it by name, and not for all who use the engine."""

from typing import Any

import pytest

from ...record.questions import Questions


class Jinja:
    def __init__(self, environment: Any, questions: Questions, _: pytest.Config) -> None:
        questions.keeps_by_name(environment.Environment._load_template, "name")


class DjangoTemplates:
    def __init__(self, cached: Any, questions: Questions, _: pytest.Config) -> None:
        questions.keeps_by_name(cached.Loader.get_template, "template_name")
