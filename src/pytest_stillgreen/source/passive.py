"""Statements that may fail, but that leave nothing for another file's import to see."""

import ast
import re
from collections.abc import Iterable, Mapping

from .outline import ANY_NAME
from .uses import Change, How, Ref

# These are loaded before any test file, so importing one does nothing, and no file of the project can take its place.
ALWAYS_LOADED = frozenset({
    "abc", "argparse", "ast", "collections", "collections.abc", "contextlib", "copy", "dataclasses", "datetime",
    "decimal", "enum", "errno", "fnmatch", "functools", "gc", "importlib", "importlib.metadata", "inspect", "io",
    "itertools", "json", "logging", "math", "operator", "os", "os.path", "pathlib", "platform", "pprint", "pytest",
    "random", "re", "shlex", "shutil", "signal", "stat", "string", "struct", "subprocess", "sys", "tempfile",
    "textwrap", "threading", "time", "traceback", "types", "typing", "uuid", "warnings", "weakref",
})  # fmt: skip
_ONLY_ASKS = re.compile(
    r"(pytest|platform|os\.path|math)\..+|shutil\.which|os\.(getenv|environ\.get|gete?uid)|sys\.platform\.\w+"
    r"|re\.(compile|escape)|textwrap\.dedent|decimal\.Decimal|datetime\.(date|datetime|timedelta)"
)


class Passivity:
    """For the statements of one file, in their order."""

    def __init__(self) -> None:
        self._origins = dict[str, str]()  # of the names that stand for such a module, or for a part of it

    def binds(self, top: ast.AST, names: Iterable[str], imports: Mapping[str, list[Ref]]) -> None:
        for name in names:
            self._origins = {} if name == ANY_NAME else self._origins
            self._origins.pop(name, None)
            if name in imports and is_passive_import(top):
                self._origins[name] = ".".join((imports[name][0].module, *imports[name][0].path))

    def allows(self, change: Change) -> bool:
        name, *rest = change.ref.path or ("",)
        origin = ".".join((self._origins.get(name, ""), *rest))
        if change.how is How.PASS:
            return not change.for_effect
        return change.how is How.CALL and (name == "pytest" or bool(_ONLY_ASKS.fullmatch(origin)))


def is_passive_import(node: ast.AST) -> bool:
    if isinstance(node, ast.ImportFrom):
        return not node.level and node.module in ALWAYS_LOADED
    return isinstance(node, ast.Import) and node.names[0].name in ALWAYS_LOADED
