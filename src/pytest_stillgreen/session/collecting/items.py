"""What collection tells of an item. This is the only module that reads pytest's fixture tables."""

import inspect
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import pytest

from ...adapters.protocol import Adapter
from ...api import Inputs
from ...decide.identity import identity_of
from ...inputs.imported import SHARED
from ...inputs.model import Fact, Kind, digest_of
from ...inputs.places import Places
from ...inputs.values import Fingerprint
from ..output.notices import DELIBERATE
from ..running import skips
from ..running.observation import Observation
from . import declared
from .configuration import Configuration


@dataclass(frozen=True, slots=True)
class Profile:
    identity: bytes
    is_exact: bool  # the identity pins the values of all parameters and marks
    must_run: str
    declared: tuple[Inputs, ...]
    is_vouched_for: bool  # a marker says that nothing else matters which cannot be observed
    may_skip: bool  # by a mark
    needs: tuple[str, ...]  # the node ids of the items that must run before it
    expires: tuple[str, ...] = ()  # rules


class _Mark(NamedTuple):
    mark: pytest.Mark  # keeps its id in use
    digest: str
    is_exact: bool


class Items:
    def __init__(self, observation: Observation, configuration: Configuration, adapters: Adapter) -> None:
        self._observation, self._configuration, self._adapters = observation, configuration, adapters
        self._today = observation.recorder.today
        self._aliases = observation.recorder.effects.targets.aliases
        self._last_class: tuple[object, str] = (None, "")
        self._selected: Sequence[pytest.Item] = ()
        self._marks: dict[int, _Mark] = {}
        self._last_function: tuple[object, str, str] = (None, "", "")
        self._definitions: dict[object, str] = {}
        self._hooks: dict[Path, list[str]] = {}
        self._today.digesters[Kind.FIXTURE] = self._fixture_digest

    def describe_all(self, items: Sequence[pytest.Item]) -> dict[pytest.Item, Profile]:
        self._selected = list(items)
        vars(self).pop("_by_id", None)  # A forecast may have asked before there were any.
        needs: dict[pytest.Item, set[str]] = {}
        for item, needed in self._adapters.needs(items):
            needs.setdefault(item, set()).add(needed.nodeid)
        neighbours = self._adapters.neighbours(items)
        return {item: self._profile(item, sorted(needs.get(item, ())), neighbours.get(item, ())) for item in items}

    def fixtures_by_file(
        self, session: pytest.Session, files: Iterable[str], known: Container[str]
    ) -> dict[str, dict[str, list[tuple[str, str]]]]:
        """As `Imported.fixtures`. Of the test files, only the `known` ones have had all their items made."""
        tables: dict[str, dict[str, list[tuple[str, str]]]] = {file: {} for file in (SHARED, *files)}
        for each in _all_fixtures(session):
            table = tables.get(each.baseid.partition("::")[0], tables[SHARED])
            table.setdefault(each.argname, []).append((each.baseid, self._definition(each)))
        return {file: table for file, table in tables.items() if file == SHARED or file in known}

    def late_fixtures(self, item: pytest.Item) -> Iterator[Fact]:
        """Those requested while the item ran. A nearer definition may appear for any of them."""
        known = _static_fixtures(item)
        for name in _active_fixtures(item):
            if name not in known and name != "request":
                yield self._today.fact(Kind.FIXTURE, item.nodeid, name)

    def asked_for(self, item: pytest.Item, name: str) -> Iterator[Fact]:
        """The fixture and all that it needs, whether or not it is found and can be set up."""
        names = [name]
        for each in names:
            yield self._today.fact(Kind.FIXTURE, item.nodeid, each)
            needed = dict.fromkeys(need for found in _definitions_for(item, each) for need in found.argnames)
            names += [need for need in needed if need not in names and need != "request"]

    @cached_property
    def _by_id(self) -> dict[str, pytest.Item]:
        return {item.nodeid: item for item in self._selected}

    def _profile(self, item: pytest.Item, needs: list[str], neighbours: Sequence[str]) -> Profile:
        try:
            return self._describe(item, needs, neighbours)
        except DELIBERATE:
            raise
        except Exception as error:
            if item.config.hook.pytest_stillgreen_inputs.get_hookimpls():
                raise  # The hook may have meant to name inputs of other items too.
            recorder = self._observation.recorder
            recorder.local_fault = recorder.local_fault or error
            return Profile(b"", False, "the plugin had a fault in describing it", (), False, False, tuple(needs))

    def _describe(self, item: pytest.Item, needs: list[str], neighbours: Sequence[str]) -> Profile:
        marks = [mark for mark in item.iter_markers() if mark.name != "parametrize"]
        fingerprint = Fingerprint(self._today.places, self._aliases.is_named)
        callspec = getattr(item, "callspec", None)
        parameters = fingerprint.digest(callspec.params) if callspec else ""
        seen = [self._mark(mark) for mark in marks]
        by_marks = tuple(declared.from_marks(item, marks)) if marks else ()
        by_hooks = self._from_hooks(item) if item.config.hook.pytest_stillgreen_inputs.get_hookimpls() else ()
        added = Fingerprint(self._today.places).digest([vars(each) for each in by_hooks]) if by_hooks else ""
        fixtures, definition = self._function(item)
        company = [digest_of(needs, sorted(neighbours))] if needs or neighbours else []
        return Profile(
            identity_of(
                parameters,
                digest_of([each.digest for each in seen]) if seen else "",
                fixtures,
                added,
                definition,
                *company,
            ),
            is_exact=fingerprint.exact and all(each.is_exact for each in seen),
            must_run=declared.must_run(item, marks)
            or (getattr(item, "has_own_inputs", "") and getattr(item, "must_run", "")),
            declared=by_marks + by_hooks,
            is_vouched_for=bool(by_marks),
            may_skip=any(mark.name in skips.MARKS for mark in marks),
            needs=tuple(needs),
            expires=tuple(declared.expiry_rules(item, marks)),
        )

    def _from_hooks(self, item: pytest.Item) -> tuple[Inputs, ...]:
        with self._observation.aside():
            return tuple(declared.from_hooks(item))

    def _mark(self, mark: pytest.Mark) -> _Mark:
        if id(mark) not in self._marks:
            fingerprint = Fingerprint(self._today.places)
            digest = fingerprint.digest((mark.name, mark.args, dict(mark.kwargs)))
            self._marks[id(mark)] = _Mark(mark, digest, fingerprint.exact)
        return self._marks[id(mark)]

    def _function(self, item: pytest.Item) -> tuple[str, str]:
        """Digests of the fixtures and of the definition. The items of one test function share them."""
        info, places = getattr(item, "_fixtureinfo", None), self._today.places
        if info is None or info is not self._last_function[0]:
            if item.path not in self._hooks:
                self._hooks[item.path] = self._configuration.hooks_for(item.path)
            table = _static_fixtures(item)
            fixtures = [
                (name, [self._definition(each) for each in table.get(name, ())])
                for name in getattr(item, "fixturenames", ())
            ]
            definition: object = type(item).__qualname__
            if isinstance(item, pytest.Function):
                if item.cls is not self._last_class[0]:
                    self._last_class = (item.cls, digest_of(_more_than_tests(item.cls)) if item.cls else "")
                place = _place(getattr(item.cls or item.module, item.originalname, None), places)
                scopes = {repr((each.kwargs.get("scope"), each.args[4:])) for each in item.iter_markers("parametrize")}
                definition = (definition, place, self._last_class[1], sorted(scopes))
            elif isinstance(item, pytest.DoctestItem):
                definition = [(each.source, each.want, sorted(each.options.items())) for each in item.dtest.examples]
            self._last_function = (info, digest_of(fixtures, self._hooks[item.path]), digest_of(definition))
        return self._last_function[1:]

    def _definition(self, fixture: Any) -> str:
        if fixture not in self._definitions:
            self._definitions[fixture] = (
                f"{fixture.scope} {_place(fixture.func, self._today.places)} {fixture.argnames}"
            )
        return self._definitions[fixture]

    def _fixture_digest(self, nodeid: str, name: str) -> str:
        """Empty for an item that the run does not have."""
        item = self._by_id.get(nodeid)
        return "" if item is None else digest_of([self._definition(each) for each in _definitions_for(item, name)])


def needs_of(profiles: Mapping[pytest.Item, Profile]) -> list[tuple[str, str]]:
    """The node id of each item, with that of each one that it needs."""
    return [(item.nodeid, need) for item, each in profiles.items() for need in each.needs]


def given_to(item: pytest.Item) -> Iterator[object]:
    """Its parameters, and the arguments of its marks."""
    callspec = getattr(item, "callspec", None)
    yield from callspec.params.values() if callspec else ()
    for mark in item.iter_markers():
        yield from (*mark.args, *mark.kwargs.values()) if mark.name != "parametrize" else ()


def fixtures_of(item: pytest.Item) -> Iterator[object]:
    """The definitions that a running item uses, or would have used if its set-up had got that far."""
    yield from (each for definitions in _static_fixtures(item).values() for each in definitions)
    yield from _active_fixtures(item).values()


def shared_fixtures(session: pytest.Session, files: Container[str], places: Places) -> list[object]:
    """Describes the fixtures that belong to none of the test files with these node ids."""
    # Up to pytest 8.1, no definition says so itself.
    autouse = getattr(session._fixturemanager, "_nodeid_autousenames", {})
    return [
        (
            *(each.argname, each.baseid, each.scope, each.argnames, _place(each.func, places)),
            getattr(each, "_autouse", None) or each.argname in autouse.get(each.baseid, ()),
            each.params is not None and Fingerprint(places).digest((each.params, each.ids)),
        )
        for each in sorted(_all_fixtures(session), key=lambda each: each.argname)
        if each.baseid.partition("::")[0] not in files
    ]


def _definitions_for(item: pytest.Item, name: str) -> Sequence[Any]:
    owner: Any = item if pytest.version_tuple >= (8, 1) else item.nodeid
    return item.session._fixturemanager.getfixturedefs(name, owner) or ()


def _all_fixtures(session: pytest.Session) -> list[Any]:
    manager: Any = session._fixturemanager
    if hasattr(manager, "_get_all_fixture_defs"):
        return list(manager._get_all_fixture_defs())
    return [each for definitions in manager._arg2fixturedefs.values() for each in definitions]


def _more_than_tests(kind: type) -> list[tuple[str, str]]:
    """Test methods stand apart from their class. But inherited code may use one that overrides, or is a property."""
    members = [(each, name) for each in kind.__mro__ for name in vars(each) if name.startswith("test")]
    counts = Counter(name for _, name in members)
    return [
        (each.__qualname__, name)
        for each, name in members
        if counts[name] > 1 or type(vars(each)[name]) is not FunctionType
    ]


def _place(function: Any, places: Places) -> str:
    code = getattr(inspect.unwrap(function), "__code__", None) if inspect.isroutine(function) else None
    return f"{places.portable(code.co_filename)} {code.co_qualname}" if code else ""


def _static_fixtures(item: pytest.Item) -> dict[str, Sequence[Any]]:
    return getattr(getattr(item, "_fixtureinfo", None), "name2fixturedefs", {})


def _active_fixtures(item: pytest.Item) -> dict[str, Any]:
    return getattr(getattr(item, "_request", None), "_fixture_defs", {})
