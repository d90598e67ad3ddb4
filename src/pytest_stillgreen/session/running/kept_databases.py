"""Test databases that outlast the run. One counts as the run's own if a recorded run built it from today's inputs."""

import contextlib
import os
from pathlib import Path

from ...inputs.bases import shortened, unfolded
from ...inputs.model import Fact, Kind, digest_of, unseen
from ...record.recorder import Recorder
from ...store.folder import Damaged
from ...store.rows import pack_json, unpack_json


class KeptDatabases:
    """Each build is noted in a file of its own, which an xdist worker can write without the controller."""

    def __init__(self, recorder: Recorder, store: Path, *, may_write: bool) -> None:
        self._recorder, self._folder, self._may_write = recorder, store / "databases", may_write

    def is_kept(self, name: str, stamp: str, remedy: str) -> None:
        recorder, path = self._recorder, self._folder / digest_of(name, stamp)
        if name in recorder.network.created:
            self._note(path)
        elif (facts := self._built_from(path)) is not None:
            recorder.network.adopt(name, facts)
        else:
            reason = f"no recorded run has built the database {name} from today's inputs; {remedy}"
            recorder.network.adopt(name, [unseen(reason)])

    def _note(self, path: Path) -> None:
        trace = self._recorder.trace([self._recorder.current])
        # Options differ between the run that builds and those that reuse, and a fixture's name is of one test.
        facts = [*self._recorder.reachability.facts(trace.shared), *trace.own]
        facts = [each for each in facts if each.kind.part != "config" and each.kind is not Kind.FIXTURE]
        if self._may_write and all(each.kind is not Kind.UNSEEN for each in facts):
            with contextlib.suppress(OSError):
                self._folder.mkdir(exist_ok=True)
                draft = path.with_suffix(f".{os.getpid()}")
                draft.write_bytes(pack_json(facts))
                draft.replace(path)

    def _built_from(self, path: Path) -> list[Fact] | None:
        try:
            facts = list(map(Fact.from_json, unpack_json(path.read_bytes())))
            inputs = [each for each in unfolded(facts) if each.kind is not Kind.ANSWER]
        except (OSError, Damaged, TypeError, ValueError):
            return None
        return facts if all(map(self._holds, inputs)) else None

    def _holds(self, fact: Fact) -> bool:
        return shortened(fact.kind, self._recorder.today.digest(*fact[:3])) == shortened(fact.kind, fact.digest)
