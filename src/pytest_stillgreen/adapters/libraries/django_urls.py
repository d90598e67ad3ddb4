"""A test relies on the routes that match the paths which it resolves, and on those whose names it reverses."""

import re
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from importlib import import_module
from types import FrameType
from typing import Any, NamedTuple

import pytest

from ...inputs.model import ABSENT, digest_of
from ...inputs.roles import PROJECT
from ...record import objects
from ...record.names import nodes
from ...record.names.nodes import Node, Vertex
from ...record.questions import Answerer, Questions
from .descriptions import Description

_TOPIC = "the URLs of "
_HANDLERS = ("handler400", "handler403", "handler404", "handler500")
# They use the resolver only to find the view for an error, or to see whether it has language prefixes.
_ASK_FOR_NO_ROUTE = ("django.core.handlers.exception", "django.conf.urls.i18n")


class _Route(NamedTuple):
    regex: re.Pattern[str]
    name: str
    shape: Description  # all that reversing shows of it
    view: Description
    children: Sequence["_Route"] | None  # None unless it includes others
    namespace: tuple[str | None, ...] = ()


class DjangoUrls:
    def __init__(self, resolvers: Any, questions: Questions, _: pytest.Config) -> None:
        self._django, self._questions = resolvers, questions
        self._plain_patterns = (resolvers.RoutePattern, resolvers.RegexPattern)
        self._tables: dict[str, list[_Route] | None] = {}
        self._remembered = lru_cache(1024)(lambda *given: list(self._find(*given)))
        questions.tap(resolvers.get_resolver, self._on_use)
        questions.answerers["path"] = Answerer(self._for_path, self._load)
        questions.answerers["endpoint"] = Answerer(self._for_name, self._load)
        questions.redirect(self._on_lookup)
        questions.changes_nothing_through(resolvers.URLPattern, resolvers.URLResolver)

    def _on_use(self, frame: FrameType) -> None:
        urlconf, caller = frame.f_locals["urlconf"], frame.f_back
        if urlconf is None:
            settings = vars(self._django.settings).get("_wrapped")
            self._questions.give_later(frame, partial(self._inputs_by_default, settings, _question_of(caller)))
        else:
            self._questions.give_later(frame, partial(self._inputs, urlconf, _question_of(caller)))

    def _on_lookup(self, module: str, frame: FrameType) -> Sequence[Vertex] | None:
        """Django's shared resolver is to be had only from `get_resolver`."""
        if frame.f_code.co_qualname != "URLResolver.urlconf_module":
            return None
        if frame.f_locals["self"] is not self._django.get_resolver(module):
            return None
        self._questions.give_to_forks(_whole(module))
        return []

    def _inputs_by_default(self, settings: object, question: str | None) -> list[Vertex]:
        """The settings may not have been loaded at the time."""
        urlconf = getattr(settings, "ROOT_URLCONF", None) or getattr(self._django.settings, "ROOT_URLCONF", None)
        return self._inputs(urlconf, question)

    def _inputs(self, urlconf: object, question: str | None) -> list[Vertex]:
        if type(urlconf) is not str:  # Whoever has handed it over has named it.
            return []
        return self._remembered(urlconf, question) if urlconf in self._tables else list(self._find(urlconf, question))

    def _find(self, urlconf: str, question: str | None) -> Iterator[Vertex]:
        table = self._table(urlconf)
        if question is None or table is None or self._questions.holds_a_secret(question):
            yield _whole(urlconf)
            return
        topic = _TOPIC + urlconf
        yield from (Node(nodes.LOOKUP, name=f"{urlconf}.{name}") for name in _HANDLERS)
        yield self._questions.topic(topic, [_whole(urlconf)])
        yield self._questions.answer(topic, question)
        word, _, subject = question.partition(" ")
        chains = _matching(table, subject) if word == "path" else _named(table, subject)
        for route in (each for chain in chains for each in chain):
            for description in (route.shape, route.view) if word == "path" else (route.shape,):
                yield from description.definitions if description.is_exact else [_whole(urlconf)]

    def _for_path(self, topic: str, path: str) -> str:
        table = self._table(topic.removeprefix(_TOPIC))
        if table is None:
            return ABSENT
        return digest_of(
            [[(each.shape.digest, each.view.digest) for each in chain] for chain in _matching(table, path)]
        )

    def _for_name(self, topic: str, name: str) -> str:
        table = self._table(topic.removeprefix(_TOPIC))
        if table is None:
            return ABSENT
        found = [[each.shape.digest for each in chain] for chain in _named(table, name)]
        return digest_of(found, _namespaces(table) if ":" in name else None)

    def _load(self, topic: str, _: str) -> None:
        import_module(topic.removeprefix(_TOPIC))

    def _table(self, urlconf: str) -> list[_Route] | None:
        """As it is when it is first needed. None if it is of a kind that only Django can follow."""
        if urlconf not in self._tables and urlconf in sys.modules:
            modules = self._questions.modules.by_name.get(urlconf, ())
            try:
                is_shared = bool(modules) and not any(each.has_tests for each in modules)
                self._tables[urlconf] = self._routes(sys.modules[urlconf]) if is_shared else None
            except Exception:
                self._tables[urlconf] = None
        return self._tables.get(urlconf)

    def _routes(self, holder: Any) -> list[_Route]:
        return list(map(self._route, getattr(holder, "urlpatterns", holder)))

    def _route(self, entry: Any) -> _Route:
        pattern, describe = entry.pattern, partial(Description, questions=self._questions)
        text = vars(pattern).get("_route", vars(pattern).get("_regex"))
        if type(pattern) not in self._plain_patterns or type(text) is not str:  # It may depend on the language.
            raise TypeError(pattern)
        self._django.normalize(pattern.regex.pattern)  # If this fails for one route, none can be reversed.
        shape = [text, pattern.regex, {name: _class_of(each) for name, each in pattern.converters.items()}]
        if type(entry) is self._django.URLPattern:
            shape += (entry.name, entry.default_args)
            return _Route(pattern.regex, entry.name or "", describe(shape), describe(entry.callback), None)
        if type(entry) is not self._django.URLResolver:
            raise TypeError(entry)
        namespace = (entry.app_name, entry.namespace)
        shape += (namespace, entry.default_kwargs)
        return _Route(pattern.regex, "", describe(shape), describe(None), self._routes(entry.urlconf_name), namespace)


def _class_of(converter: object) -> object:
    """A library may make one in a function, as REST framework does for formats. Its pattern says the rest."""
    kind = type(converter)
    return kind if objects.role_of_class(kind) == PROJECT else (kind.__module__, kind.__qualname__)


def _whole(urlconf: str) -> Node:
    return Node(nodes.LOOKUP, name=urlconf, number=1)


def _question_of(caller: FrameType | None) -> str | None:
    """None for a caller that may look at every route."""
    if caller is None:
        return None
    module, function, given = caller.f_globals.get("__name__"), caller.f_code.co_name, caller.f_locals
    word, subject = "path", None
    if module in _ASK_FOR_NO_ROUTE:
        subject = ""
    elif (module, function) == ("django.core.handlers.base", "resolve_request"):
        subject = getattr(given.get("request"), "__dict__", {}).get("path_info")
    elif (module, function) == ("django.urls.base", "resolve"):
        subject = given.get("path")
    elif (module, function) == ("django.urls.base", "reverse"):
        word, subject = "endpoint", given.get("viewname")
    return f"{word} {str.__str__(subject)}" if issubclass(type(subject), str) else None


def _matching(table: Sequence[_Route], path: str) -> Iterator[list[_Route]]:
    """All that match, each with those that include it. A converter may turn the first one down."""

    def below(routes: Sequence[_Route], rest: str) -> Iterator[list[_Route]]:
        for route in routes:
            if match := route.regex.search(rest):
                if route.children is None:
                    yield [route]
                else:
                    yield from ([route, *chain] for chain in below(route.children, rest[match.end() :]))

    return below(table, path[1:]) if path.startswith("/") else iter(())


def _named(table: Sequence[_Route], name: str) -> Iterator[list[_Route]]:
    """In any namespace."""
    for route in table:
        if route.children is not None:
            yield from ([route, *chain] for chain in _named(route.children, name))
        elif route.name == name.rpartition(":")[2]:
            yield [route]


def _namespaces(table: Sequence[_Route]) -> list[object]:
    found = ((each.namespace, _namespaces(each.children)) for each in table if each.children is not None)
    return [(namespace, inner) for namespace, inner in found if any(namespace) or inner]
