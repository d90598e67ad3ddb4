"""Routes that decorators add at import. A request relies on the statements whose rule may match its path.

A router may be mounted below any prefix, so a rule is held against the end of the path.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from types import FrameType
from typing import NamedTuple

from ...inputs.model import digest_of
from ...record.imports.effects import Claim
from ...record.imports.order import moment_of
from ...record.names import nodes
from ...record.names.modules import Module
from ...record.names.nodes import Node, Scope, Vertex
from ...record.questions import Answerer, Questions
from ...source.outline import HAS_LOOP, Statement
from ...source.uses import How

_DECORATORS = frozenset({
    "route", "api_route", "websocket", "websocket_route", "get", "post", "put", "patch", "delete", "head", "options",
    "trace",
})  # fmt: skip
Place = tuple[Module, Statement]


class Rule(NamedTuple):
    text: str
    endpoint: str
    shape: object = None  # as far as it may make the registration fail

    def may_match(self, path: str) -> bool:
        parts, given = _segments(self.text), _segments(path)
        if any(_SPANS_SEGMENTS.search(each) for each in parts):
            return all(each in given for each in parts if not _VARIABLE.search(each))
        ends = given[len(given) - len(parts) :] if len(parts) <= len(given) else None
        return ends is not None and all(
            wanted == each or _VARIABLE.search(wanted) for wanted, each in zip(parts, ends, strict=True)
        )


_VARIABLE = re.compile(r"[<{]")
_SPANS_SEGMENTS = re.compile(r"<(?!(?:int|float|uuid|string)[:(])\w+[:(]|\{\w+:(?!(?:int|float|uuid|str)\})")


class Routes:
    def __init__(self, questions: Questions, library: str, listings: Iterable[str]) -> None:
        """Code that names one of the attributes in `listings` relies on all routes."""
        self._questions, self._topic, self._listings = questions, f"{library}'s routes", frozenset(listings)
        self._words = {kind: f"{kind}:{library}" for kind in ("path", "endpoint", "registration")}
        self._rules: dict[Scope, list[Rule]] = {}
        self._claimed: dict[Place, list[Rule]] = {}
        self._for_path: dict[str, list[Place]] = {}

    def start(self) -> None:
        """Once the library's functions are tapped."""
        answerers, words = self._questions.answerers, self._words
        answerers[words["path"]] = Answerer(lambda _, path: _digest(self._matching(path)))
        answerers[words["endpoint"]] = Answerer(lambda _, name: _digest(self._named(name)))
        answerers[words["registration"]] = Answerer(lambda *_: self._hazards)
        self._questions.after_collection.append(self._link)
        self._questions.claim(self._claim)

    def added(self, frame: FrameType, rule: Rule) -> None:
        if statement := self._questions.statement_of(frame):
            self._rules.setdefault(statement, []).append(rule)

    def requested(self, frame: FrameType, path: object) -> None:
        if type(path) is not str or self._questions.holds_a_secret(path):
            self.listed(frame)
        else:
            self._ask(frame, "path", path, lambda: [module.node_of(each) for module, each in self._matching(path)])

    def reversed(self, frame: FrameType, endpoint: object) -> None:
        if type(endpoint) is str:
            self._ask(
                frame, "endpoint", endpoint, lambda: [module.node_of(each) for module, each in self._named(endpoint)]
            )
        else:
            self.listed(frame)

    def registered(self, frame: FrameType) -> None:
        self._ask(frame, "registration", "of the routes", list)

    def listed(self, frame: FrameType) -> None:
        self._questions.give_later(frame, lambda: self._questions.all_claimed(self._topic))

    def _ask(self, frame: FrameType, kind: str, subject: str, statements: Callable[[], list[Node]]) -> None:
        def inputs() -> Iterator[Vertex]:
            yield self._questions.topic(self._topic, self._questions.all_claimed(self._topic))
            yield self._questions.answer(self._topic, f"{self._words[kind]} {subject}")
            yield from statements()

        self._questions.give_later(frame, inputs)

    def _claim(self, module: Module, statement: Statement) -> Claim | None:
        rules = self._rules.get(module.scopes.get(statement.index))  # type: ignore[arg-type]
        is_a_definition = bool(statement.classes) or statement.name in module.source.outline.bodies
        if not rules or not is_a_definition:
            return None
        self._claimed[module, statement] = rules
        return Claim(self._topic, _DECORATORS)

    def _link(self) -> None:
        everything = self._questions.all_claimed(self._topic)
        self._questions.give_to_forks(*everything)
        self._questions.give_to_readers(self._listings, *everything)
        for module in self._questions.modules.by_path.values() if self._claimed else ():
            is_named = any(name.encode() in (module.source.text or b"") for name in self._listings)
            for statement in module.source.outline.statements if is_named or module.scopes else ():
                if (
                    not statement.is_inert
                    and (module, statement) not in self._claimed
                    and self._lists(module, statement)
                ):
                    module.scope_of(statement).add(everything)

    def _lists(self, module: Module, statement: Statement) -> bool:
        """Whether it keeps anything that it has read from all routes. A loop that only adjusts each does not."""
        scope, modules = module.scopes.get(statement.index), self._questions.modules.by_path
        entered = (
            each for each in (scope.nodes if scope else ()) if isinstance(each, Node) and each.kind == nodes.FUNCTION
        )
        bodies = (modules[each.where].source.outline.bodies[each.name] for each in entered)
        if any(not self._listings.isdisjoint(each.uses.attributes) for each in bodies):
            return True
        uses = statement.uses
        if self._listings.isdisjoint(uses.attributes):
            return False
        own = {ref.path[0] for ref in uses.refs if not self._listings.isdisjoint(ref.path[1:])} | set(statement.binds)
        changes = (
            each for each in uses.behaviours[0].changes if each.is_store or each.for_effect or each.how is How.COUNT
        )
        is_a_plain_loop = bool(statement.traits & HAS_LOOP) and len(statement.binds) == 1
        return not (is_a_plain_loop and all(each.ref.path[:1] and each.ref.path[0] in own for each in changes))

    def _matching(self, path: str) -> list[Place]:
        if path not in self._for_path:
            self._for_path[path] = [
                place for place, rules in self._table if any(each.may_match(path) for each in rules)
            ]
        return self._for_path[path]

    def _named(self, endpoint: str) -> list[Place]:
        name = re.split("[.:]", endpoint)[-1]
        return [
            place for place, rules in self._table if any(re.split("[.:]", each.endpoint)[-1] == name for each in rules)
        ]

    @cached_property
    def _table(self) -> list[tuple[Place, list[Rule]]]:
        return sorted(self._claimed.items(), key=lambda pair: moment_of(pair[0]))

    @cached_property
    def _hazards(self) -> str:
        """The shapes of the rules, and the endpoints that several statements have."""
        endpoints = Counter(name for _, rules in self._table for name in {each.endpoint for each in rules})
        shapes = {repr(each.shape) for _, rules in self._table for each in rules if each.shape}
        return digest_of(sorted(shapes), sorted(name for name, count in endpoints.items() if count > 1))


def _segments(path: str) -> list[str]:
    return [each for each in path.split("/") if each]


def _digest(places: Iterable[Place]) -> str:
    return digest_of([(module.source.name, statement.digest) for module, statement in places])
