"""`stillgreen promote`. It goes through a store of its own, so nothing of the project's store is copied."""

import contextlib
import os
import tempfile
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

from ..decide.traces import Traces
from ..remote.client import refusals
from ..remote.exchange import WITHDRAWALS
from ..session.output.totals import counted
from ..store.access import Store
from ..store.blobs import Blobs
from ..store.index import Index
from .output import Failure, as_json, say
from .project import Project
from .sharing import ask, remote_at


def promote(project: Project, options: Namespace) -> None:
    source = remote_at(project, options.source)._replace(public_keys=options.from_key, may_sign=False)
    target = remote_at(project, options.target)
    if source.url == target.url:
        raise Failure("FROM and TO are the same remote")
    if (os.environ.get("STILLGREEN_SIGNING_KEY") or target.public_keys) and not options.from_key:
        raise Failure(
            "what is promoted gets signed, so name the keys that it must have been signed for with --from-key"
        )
    with tempfile.TemporaryDirectory(prefix="stillgreen-") as scratch:
        folder = Path(scratch, "store")
        ask(target, "pull", str(folder), [WITHDRAWALS])
        pulled = ask(source, "pull", str(folder))
        if pulled["is_missing"]:
            raise Failure(f"the remote {source.name} does not exist")
        document, traces = project.plan(project.arguments, folder)
        valid = {each["nodeid"]: traces[each["nodeid"]] or 0 for each in document["items"] if each["cached"]}
        with contextlib.closing(Store(folder, lambda _: None, readonly=True)) as store:
            commands, digests = store.read(lambda index: _commands_behind(index, valid)) or ([], [])
        if not options.dry_run:
            ask(source, "fetch", str(folder / "blobs"), digests)
            digests = list(filter(Blobs(folder / "blobs").is_intact, digests))
            ask(target, "push", str(folder), [*valid.items(), *commands])
    left = [{"nodeid": each["nodeid"], "reasons": each["reasons"]} for each in document["items"] if not each["cached"]]
    if options.json:
        answer = {"promoted": list(valid), "left_out": left, "blobs": len(digests), "refused": pulled["refused"]}
        as_json({**answer, "dry_run": options.dry_run})
        return
    copied = (
        f"{counted(len(valid), 'result')} and {counted(len(digests), 'output')} from {source.name} to {target.name}"
    )
    say(f"{'would promote' if options.dry_run else 'promoted'} {copied}")
    if left:
        say((f"{counted(len(left), 'item')} without a valid result there, such as {left[0]['nodeid']}", "yellow"))
    if pulled["refused"]:
        say((f"warning: {refusals(pulled, source)}", "yellow"))


def _commands_behind(index: Index, valid: Mapping[str, int]) -> tuple[list[tuple[str, int]], list[str]]:
    """Those of the stages among the items, by name and trace, with the digests of their outputs and logs."""
    traces = Traces(index, lambda *_: "")
    commands = [
        (name, each)
        for name, trace in valid.items()
        for each in index.actions.traces(name)
        if set(traces.inputs(each)) <= set(traces.inputs(trace))
    ]
    return commands, sorted({digest for each in commands for digest in index.actions.outcome(*each).blobs()})
