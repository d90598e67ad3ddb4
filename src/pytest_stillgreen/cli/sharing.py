"""`stillgreen push`, `pull` and `keygen`, and the trimming of a remote."""

import contextlib
import os
from argparse import Namespace
from typing import Any

from tqdm import tqdm

from ..remote.address import Remote, located
from ..remote.backends import Unusable
from ..remote.client import Client, Failed, refusals
from ..remote.envelopes import new_pair
from ..session.output.totals import counted
from ..session.sharing import transferred
from ..store.folder import INDEX
from ..store.upkeep import Limits
from .output import Failure, as_json, say, size
from .project import Project


def push(project: Project, options: Namespace) -> None:
    project.read(lambda _: None)
    remote = remote_at(project, options.url)
    answer = ask(remote, "push", str(project.settings.store))
    if options.json:
        as_json(answer)
    else:
        say(f"pushed {transferred(answer)} to {remote.name}")


def pull(project: Project, options: Namespace) -> None:
    pulled = []
    for remote in [remote_at(project, url) for url in options.urls or [None]]:
        # Whoever can write to a remote could make it look like a store, which has no signatures.
        is_store = os.path.exists(os.path.join(remote.url, INDEX))
        if is_store and remote.public_keys and not options.unsigned:
            raise Failure(f"{remote.name} is a store, which is not signed; if it is your own, --unsigned merges it")
        request = "merge" if is_store else "pull"
        answer = ask(_existing(remote), request, str(project.settings.store))
        pulled.append({"remote": remote.name, **answer})
        if not options.json:
            say(f"pulled {transferred(answer)} from {remote.name}{', which holds none' * answer['is_empty']}")
        if not options.json and answer["refused"]:
            say((f"warning: {refusals(answer, remote)}", "yellow"))
    if options.json:
        as_json({"pulled": pulled})


def keygen(_: Project, options: Namespace) -> None:
    try:
        private, public = new_pair()
    except Unusable as error:
        raise Failure(str(error)) from None
    if options.json:
        as_json({"signing_key": private, "public_key": public})
        return
    say(("# A secret, only for the jobs that may push:", "dim"))
    say(f"STILLGREEN_SIGNING_KEY={private}")
    say(("# For everyone, in pytest's configuration:", "dim"))
    say(f"incremental_public_keys = {public}")


def trim(project: Project, options: Namespace, limits: Limits) -> None:
    remote = remote_at(project, options.remote or None)
    answer = ask(_existing(remote), "trim", limits.size, limits.age)
    if options.json:
        as_json(answer)
    else:
        removed = f"{counted(answer['packs'], 'pack')} and {counted(answer['blobs'], 'blob')}"
        say(f"removed {removed}, {size(answer['bytes'])}, from {remote.name}")


def remote_at(project: Project, url: str | None) -> Remote:
    usual = project.settings.remote
    url = usual.url if url is None else located(url, os.curdir)
    if not url:
        raise Failure("there is no remote; give its URL, or set incremental_remote or STILLGREEN_REMOTE")
    return usual._replace(url=url)


def _existing(remote: Remote) -> Remote:
    if "://" not in remote.url and not os.path.isdir(remote.url):
        raise Failure(f"there is no folder {remote.url}")
    return remote


def ask(remote: Remote, *request: object) -> dict[str, Any]:
    bar = tqdm(desc=str(request[0]), unit=" entries", leave=False, delay=0.5, disable=None)
    try:
        with bar, contextlib.closing(Client(remote)) as client:
            return client.ask(*request, on_progress=bar.update)
    except Failed as failure:
        raise Failure(str(failure)) from None
