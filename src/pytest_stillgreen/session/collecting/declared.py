"""What users say about an item: the markers, and the hook that adds inputs."""

import os
from collections.abc import Iterable, Iterator, Mapping

import pytest

from ...api import Inputs
from ...expiry import deadline
from ...inputs.current import CurrentDigests
from ...inputs.model import ABSENT, Fact, Kind, digest_of
from ...inputs.real import now
from ...spelling import suggestion

_KINDS = {"files": Kind.GLOB, "env": Kind.VARIABLE, "tools": Kind.TOOL}


def must_run(item: pytest.Item, marks: Iterable[pytest.Mark]) -> str:
    for mark in marks:
        if mark.name == "always_run":
            for name in mark.kwargs.keys() - {"reason"}:
                raise pytest.UsageError(
                    f"{item.nodeid}: always_run has no argument {name!r}{suggestion(name, ['reason'])}"
                )
            reasons = [each for each in (*mark.args, *mark.kwargs.values()) if each is not None]
            if len(reasons) > 1 or not all(isinstance(each, str) for each in reasons):
                raise pytest.UsageError(f"{item.nodeid}: always_run takes only a reason, as text; got {reasons!r}")
            return ": ".join(["marked always_run", *reasons])
    return ""


def expiry_rules(item: pytest.Item, marks: Iterable[pytest.Mark]) -> Iterator[str]:
    for mark in marks:
        if mark.name == "cache_expires":
            given = [*mark.args, *(value for name, value in mark.kwargs.items() if name == "rule")]
            if len(given) != 1 or len(mark.args) + len(mark.kwargs) != 1 or not isinstance(given[0], str):
                raise pytest.UsageError(f"{item.nodeid}: cache_expires takes one text, such as '12h' or '0 6 * * *'")
            try:
                deadline(given[0], now())
            except ValueError as error:
                raise pytest.UsageError(f"{item.nodeid}: cache_expires: {error}") from None
            yield given[0]


def from_marks(item: pytest.Item, marks: Iterable[pytest.Mark]) -> Iterator[Inputs]:
    for mark in marks:
        if mark.name == "cache_inputs":
            where = f"{item.nodeid}: cache_inputs"
            if mark.args:
                raise pytest.UsageError(
                    f"{where} takes only files=, env= and tools=; got {mark.args[0]!r} without a name"
                )
            for name in mark.kwargs.keys() - _KINDS.keys():
                raise pytest.UsageError(f"{where} has no argument {name!r}{suggestion(name, _KINDS)}")
            yield _checked(where, Inputs(**mark.kwargs))


def from_hooks(item: pytest.Item) -> Iterator[Inputs]:
    where = f"{item.nodeid}: pytest_stillgreen_inputs"
    for inputs in item.ihook.pytest_stillgreen_inputs(item=item):
        if not isinstance(inputs, Inputs):
            raise pytest.UsageError(f"{where} must return pytest_stillgreen.Inputs or None; got {inputs!r}")
        yield _checked(where, inputs)


def facts_of(inputs: Inputs, today: CurrentDigests) -> Iterator[Fact]:
    """With the digests of this moment."""
    for field, kind in _KINDS.items():
        for text in getattr(inputs, field):
            is_inside = kind is Kind.GLOB and text.startswith(today.places.root + os.sep)
            name = text[len(today.places.root) + 1 :] if is_inside else text
            yield Fact(kind, name, "", today.digesters[kind](name, ""))


def unmatched(inputs: Iterable[Inputs], today: CurrentDigests) -> Iterator[str]:
    """A mistyped input never changes, and so would vouch for too much."""
    files: set[str] = set()
    tools: set[str] = set()
    for each in inputs:
        files.update(map(str, each.files))
        tools.update(each.tools)
    for pattern in sorted(files):
        if today.digest(Kind.GLOB, pattern) == digest_of([]):
            yield f"the declared input {pattern} matches no file; patterns are relative to {today.places.root}"
    yield from (
        f"the declared tool {name} is not on PATH" for name in sorted(tools) if today.digest(Kind.TOOL, name) == ABSENT
    )


def _checked(where: str, inputs: Inputs) -> Inputs:
    lists = {}
    for field in _KINDS:
        given = getattr(inputs, field)
        values = [given] if isinstance(given, str | os.PathLike) else given
        is_list = isinstance(values, list | tuple | set | frozenset)
        if not is_list or not all(isinstance(each, str | os.PathLike) and each for each in values):
            raise pytest.UsageError(f"{where}: {field} must be a list of names or patterns; got {given!r}")
        lists[field] = tuple(sorted(map(str, values)))
    if not isinstance(inputs.values, Mapping) or not all(
        type(each) is str for pair in inputs.values.items() for each in pair
    ):
        raise pytest.UsageError(f"{where}: values must map text to text")
    return Inputs(**lists, values=dict(sorted(inputs.values.items())))
