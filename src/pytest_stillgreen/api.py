"""The values that hooks receive and return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Inputs of an item that cannot be observed."""

    files: Sequence[str | PathLike[str]] = ()
    """Glob patterns, relative to the rootdir. A folder stands for all that is below it."""
    env: Sequence[str] = ()
    """Names of environment variables."""
    tools: Sequence[str] = ()
    """Programs, as they are found on PATH."""
    values: Mapping[str, str] = field(default_factory=dict)
    """Any other state, such as a service's version. Only a digest is stored."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    nodeid: str
    cached: bool
    """The item does not run."""
    hit: bool
    """A stored result matches today's inputs. If the item runs all the same, it is being validated."""
    reasons: tuple[str, ...]
    seconds: float
    """How long the item took when the matching result was stored; 0 without one."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    decisions: tuple[Decision, ...]
    """One for each item that pytest selected, in the order of the run."""


@dataclass(frozen=True, kw_only=True)
class Violation:
    """An item failed although a stored result matched its inputs."""

    nodeid: str
    key: str
    new_inputs: tuple[str, ...]
    """What the item used when it failed and had not used when it passed."""


@dataclass(frozen=True, kw_only=True)
class Completed:
    """What the fixture `cached_command` returns. The paths are valid until the run ends."""

    returncode: int
    out: Path
    """The folder that the command knew as `{out}`."""
    stdout: Path
    stderr: Path
