"""FastAPI's routes, which its decorators add to an application or a router."""

import sys
from types import FrameType
from typing import Any

import pytest

from ...record.questions import Questions
from .routes import Routes, Rule


class FastApi:
    def __init__(self, fastapi: Any, questions: Questions, _: pytest.Config) -> None:
        routes = self._routes = Routes(questions, "FastAPI", ["routes"])
        router = fastapi.APIRouter
        questions.tap(router.add_api_route, self._on_route)
        questions.tap(router.add_api_websocket_route, self._on_route)
        questions.tap(router.__call__, self._on_request)
        questions.tap(router.url_path_for, lambda frame: routes.reversed(frame, frame.f_locals["name"]))
        questions.tap(fastapi.FastAPI.openapi, routes.listed)
        questions.tap(sys.modules["fastapi.openapi.utils"].get_openapi, routes.listed)
        questions.takes_code_only_from_calls("fastapi", "starlette")
        routes.start()

    def _on_route(self, frame: FrameType) -> None:
        given = frame.f_locals
        name = given["name"] or getattr(given["endpoint"], "__name__", "")
        self._routes.added(frame, Rule(f"{given['self'].prefix}{given['path']}", str(name)))

    def _on_request(self, frame: FrameType) -> None:
        if (path := frame.f_locals["scope"].get("path")) is not None:
            self._routes.requested(frame, path)
