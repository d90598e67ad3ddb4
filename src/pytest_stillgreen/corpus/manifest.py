"""Reads and checks a manifest."""

import difflib
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..spelling import suggestion
from .dates import PERIODS
from .stage import FOR_ALL_STAGES, FOR_ANY_ITEM, STAGE_KEYS, Stage, read_stage
from .tables import Mistake, Table, encoding_of

MATRIX = "matrix"
_CORPUS_KEYS = ("items", "exclude", "stages", "item", "period", "lookback", MATRIX, "sql", *FOR_ALL_STAGES)
_ITEM_KEYS = ("needs", "known_failures", "stages", "skip", *FOR_ANY_ITEM)
_KEYS_OF_AN_ITEMS_STAGE = ("args", "exit", "skip", *FOR_ANY_ITEM)


@dataclass(frozen=True)
class Notes:
    """What a manifest says of single items."""

    needs: tuple[str, ...]
    known_failures: Mapping[str, str]  # the reason, by stage or by one cell of it
    settings: Table  # for all their stages
    by_stage: Mapping[str, Table]

    def adjust(self, stage: Stage) -> Stage:
        stage = stage.with_settings(self.settings)
        return stage.with_settings(self.by_stage[stage.name]) if stage.name in self.by_stage else stage


@dataclass(frozen=True)
class Sql:
    dialect: str
    only_used_columns: bool


@dataclass(frozen=True)
class Manifest:
    path: Path
    items: tuple[str, ...]
    exclude: tuple[str, ...]
    stages: Mapping[str, Stage]
    notes: Mapping[str, Notes]  # by item or pattern
    period: str
    lookback: int
    matrix: Mapping[str, tuple[str, ...]]  # the values on each axis
    sql: Sql | None


def read_manifest(path: Path) -> Manifest | None:
    """None for some other tool's file of the same name."""
    raw = path.read_bytes()
    try:
        text = raw.decode(encoding_of(raw[:4]))
        document = tomllib.loads(text)
    except UnicodeDecodeError as error:
        raise Mistake(f"it is not UTF-8 text, from byte {error.start} on; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise Mistake(f"it is not valid TOML: {error}") from error
    if "corpus" not in document:
        for key in difflib.get_close_matches("corpus", document, n=1):
            raise Mistake(f"{key}: unknown table; did you mean corpus?")
        if document.keys() >= {"items", "stages"}:
            raise Mistake("items: the keys belong under a [corpus] table")
        return None
    corpus = Table("", document, ["corpus"]).table("corpus", _CORPUS_KEYS)
    tables, notes = corpus.table("stages"), corpus.table("item")
    if not tables.values:
        raise Mistake("corpus.stages: there is no stage; add a table such as [corpus.stages.check]")
    period = corpus.text("period")
    if period and period not in PERIODS:
        raise Mistake(f"corpus.period: unknown period {period!r}{suggestion(period, PERIODS)}")
    items = corpus.texts("items", required=True)
    stages = {name: read_stage(name, tables.table(name, STAGE_KEYS), corpus, tables.values) for name in tables.values}
    sql = corpus.table("sql", ("dialect", "only_used_columns"))
    return Manifest(
        path,
        items,
        corpus.texts("exclude"),
        stages,
        {name: _notes(notes.table(name, _ITEM_KEYS), stages) for name in notes.values},
        period,
        int(corpus.number("lookback", whole=True)),
        _matrix(corpus.table(MATRIX), stages),
        Sql(sql.text("dialect"), sql.flag("only_used_columns")) if "sql" in corpus.values else None,
    )


def _notes(table: Table, stages: Mapping[str, Stage]) -> Notes:
    known, own = table.mapping("known_failures"), table.table("stages")
    for key, names in (("known_failures", [each.partition("[")[0] for each in known]), ("stages", list(own.values))):
        for name in names:
            if name not in stages:
                raise table.mistake(key, f"there is no stage {name!r}{suggestion(name, stages)}")
    for name in own.values:
        if stages[name].once:
            raise own.mistake(name, "the stage runs once, for no single item")
    by_stage = {name: own.table(name, _KEYS_OF_AN_ITEMS_STAGE) for name in own.values}
    return Notes(table.texts("needs"), known, table, by_stage)


def _matrix(table: Table, stages: Mapping[str, Stage]) -> dict[str, tuple[str, ...]]:
    axes = {name: table.texts(name) for name in table.values}
    for name, values in axes.items():
        if not name.isidentifier():
            raise table.mistake(name, "this is no name for an axis; use letters, digits and _")
        if not values or len(set(values)) < len(values):
            raise table.mistake(name, "it has a value twice" if values else "it is empty")
    if axes and MATRIX in stages:
        raise Mistake("corpus.stages.matrix: beside a matrix, this is no name for a stage")
    return axes
