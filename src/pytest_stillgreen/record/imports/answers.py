"""The answers to the two general questions: which value a name has after import, and what an import does."""

import sys
from collections.abc import Sized
from pathlib import PurePath

from ...inputs.current import CurrentDigests
from ...inputs.model import ABSENT, digest_of
from ...inputs.values import Fingerprint
from ...source.outline import ANY_NAME
from .. import objects
from ..names import nodes
from ..names.modules import Module, Modules, Route
from ..names.nodes import Node

_MOST_MEMBERS = 100_000
_PLAIN = frozenset({*objects.SCALARS, tuple, list, dict, set, frozenset})


def note_values(module: Module, today: CurrentDigests) -> None:
    """At the end of collection, for the names that its statements work out, and that no other statement changes."""
    written = today.imported.written.get(module.source.name, {})
    outline = module.source.outline
    for name, binders in outline.binders.items() if ANY_NAME not in written else ():
        value = module.namespace.get(name, objects.MISSING)
        is_plain = (type(type(value)) is type and type(value) in _PLAIN) or objects.is_a(value, PurePath)
        is_plain = is_plain and not (isinstance(value, Sized) and len(value) > _MOST_MEMBERS)
        if is_plain and name not in written and not any(each.imports for each in binders):
            fingerprint = Fingerprint(today.places)
            digest = digest_of(fingerprint.digest(value), len(outline.binders_of(name)) > 1)
            if fingerprint.exact:
                module.values[name] = digest


def what_it_does(module: Module, modules: Modules) -> str:
    """Its own effects, and which of the modules that it loads have any on others."""
    if not module.is_in_place():
        return ABSENT
    found = [module]
    for each in found:
        found += (other for other in _loaded_by(each, modules) if other not in found)
    return digest_of(module.effects, [each.source.name for each in found if each.affects_others])


def _loaded_by(module: Module, modules: Modules) -> list[Module]:
    """Of those that collection has not loaded."""
    if module.loads is None:
        route = Route()
        for statement in module.source.outline.statements:
            for ref in statement.uses.imports:
                modules.follow(module, ref, route)
        seen = [each for scope in module.scopes.values() for each in scope.nodes if isinstance(each, Node)]
        names = [*route.imports, *sorted(each.name for each in seen if each.kind == nodes.LOOKUP)]
        parents = (
            name.rsplit(".", cut)[0] for name in names if name in sys.modules for cut in range(name.count(".") + 1)
        )
        found = [each for name in parents for each in modules.by_name.get(name, ())]
        found += (modules.by_path[path] for path in sorted(each.where for each in seen if each.kind == nodes.IMPORTS))
        module.loads = [each for each in dict.fromkeys(found) if not each.eager]
    return module.loads
