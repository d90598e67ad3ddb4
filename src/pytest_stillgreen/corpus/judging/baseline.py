"""The file beside a manifest that lists the stages which fail today, each with its cause."""

import json
from collections.abc import Mapping
from pathlib import Path

from ..tables import Mistake
from .expected import write_whole

IN_THE_BASELINE = "in the baseline: "


def baseline_of(manifest: Path) -> Path:
    return manifest.with_suffix(".baseline.json")


def read_baseline(manifest: Path) -> dict[str, str]:
    """By node id, less the manifest's."""
    path = baseline_of(manifest)
    try:
        entries = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except (ValueError, RecursionError) as error:
        raise Mistake(f"{path.name} is not valid JSON: {error}") from None
    if not isinstance(entries, dict) or not all(isinstance(each, str) for each in entries.values()):
        raise Mistake(f'{path.name} must be one object of texts, such as {{"ITEM::STAGE": "the cause"}}')
    return entries


def write_baseline(manifest: Path, entries: Mapping[str, str]) -> None:
    text = json.dumps(entries, indent=1, sort_keys=True, ensure_ascii=False) + "\n"
    write_whole(baseline_of(manifest), [text.encode()])
