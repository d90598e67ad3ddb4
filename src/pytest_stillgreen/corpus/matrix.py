"""The cells of a matrix. A stage varies over the axes that it names, and over those of the stages that it needs."""

import itertools
from collections.abc import Iterable, Mapping

from .jobs import Job, placeholders
from .manifest import MATRIX, Manifest
from .stage import Stage
from .tables import Mistake

Cell = dict[str, str]


def cells_of(manifest: Manifest, forms: Iterable[Stage], needs: Mapping[str, list[str]]) -> dict[str, list[Cell]]:
    """By stage. `forms` has each stage in every form that the settings of items give it."""
    stages, matrix = manifest.stages, manifest.matrix
    axes: dict[str, set[str]] = {name: set() for name in stages}
    # A stage of the whole corpus gathers all cells of the items' stages.
    sources = {name: {each for each in needs[name] if stages[each].once or not stages[name].once} for name in stages}
    for stage in forms:
        for kind, _, rest in (each.partition(".") for _, text in stage.texts() for each in placeholders(text)):
            axes[stage.name].update([rest] if kind == MATRIX and rest in matrix else ())
            sources[stage.name].update([rest] if kind == "needs" and rest else ())
    for _, name in itertools.product(stages, repeat=2):
        axes[name].update(*map(axes.__getitem__, sources[name]))
    for axis in sorted(set(matrix).difference(*axes.values())):
        raise Mistake(f"corpus.matrix.{axis}: no stage uses {{matrix.{axis}}}")
    used = {name: [axis for axis in matrix if axis in axes[name]] for name in stages}
    return {
        name: [dict(zip(names, values, strict=True)) for values in itertools.product(*map(matrix.__getitem__, names))]
        for name, names in used.items()
    }


def variant_of(stage: str, cell: Mapping[str, str]) -> str:
    return f"{stage}[{','.join(cell.values())}]" if cell else stage


def in_the_cell_of(job: Job, others: Iterable[Job]) -> list[Job]:
    return [each for each in others if all(job.cell.get(axis, value) == value for axis, value in each.cell.items())]
