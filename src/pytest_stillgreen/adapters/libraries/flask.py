"""Flask's routes, which its decorators add to an application or a blueprint."""

import re
import sys
from types import FrameType
from typing import Any

import pytest

from ...record.names import nodes
from ...record.names.nodes import Node, Vertex
from ...record.questions import Questions
from .routes import Routes, Rule

_USUAL_VARIABLE = re.compile(r"<(?:(?:int|float|uuid|string|path):)?([A-Za-z_]\w*)>")
_USUAL_OPTIONS = {"methods", "defaults", "strict_slashes"}


class Flask:
    def __init__(self, flask: Any, questions: Questions, _: pytest.Config) -> None:
        routes = self._routes = Routes(questions, "Flask", ("view_functions", "deferred_functions", "_rules"))
        routing = sys.modules["werkzeug.routing"]
        for kind in (flask.Flask, flask.Blueprint):
            questions.tap(kind.add_url_rule.__wrapped__, self._on_rule)
        questions.tap(flask.Blueprint.register, routes.registered)
        questions.tap(routing.Map.iter_rules, routes.listed)
        questions.tap(routing.MapAdapter.match, self._on_request)
        questions.tap(routing.MapAdapter.build, lambda frame: routes.reversed(frame, frame.f_locals["endpoint"]))
        questions.redirect(_on_lookup)
        questions.takes_code_only_from_calls("flask")
        routes.start()

    def _on_rule(self, frame: FrameType) -> None:
        given = frame.f_locals
        text, options = str(given["rule"]), given["options"]
        endpoint = str(given["endpoint"] or getattr(given["view_func"], "__name__", ""))
        variables = _USUAL_VARIABLE.findall(text)
        is_usual = text.startswith("/") and text.count("<") == text.count(">") == len(set(variables))
        is_usual &= options.keys() <= _USUAL_OPTIONS and type(options.get("methods", [])) in (list, tuple, set)
        self._routes.added(frame, Rule(text, endpoint, None if is_usual else (text, sorted(options))))

    def _on_request(self, frame: FrameType) -> None:
        given = frame.f_locals
        self._routes.requested(frame, given["self"].path_info if given["path_info"] is None else given["path_info"])


def _on_lookup(module: str, frame: FrameType) -> list[Vertex] | None:
    """Flask looks up the module of an application or a blueprint only for its folder."""
    is_for_the_folder = (frame.f_globals.get("__name__"), frame.f_code.co_name) == ("flask.helpers", "get_root_path")
    return [Node(nodes.IMPORT, name=module)] if is_for_the_folder else None
