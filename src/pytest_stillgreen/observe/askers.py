"""Tells the reads of the code under test from those of the machinery around it."""

from __future__ import annotations

from ..inputs.roles import PLUGIN, STDLIB, role_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType

CODE = "code"
IMPORT = "import"  # Imports are tracked by what they resolve to.
METADATA = "metadata"
TOOL = "tool"

_PASSES_ON = ""
LOADERS = (
    "importlib._bootstrap", "importlib._bootstrap_external", "_frozen_importlib", "_frozen_importlib_external",
    "_pytest.assertion.rewrite",
)  # fmt: skip
# These read source files to show them. Tests that look at source text are found by what they mention.
_SHOW_SOURCE = ("traceback", "inspect", "warnings", "_py_warnings", "bdb", "pdb", "cmd")
TOOLS = (
    "_pytest", "pluggy", "xdist", "execnet", "coverage", "pytest_cov", "hypothesis", "_hypothesis_pytestplugin",
    "pytest_randomly", "pytest_rerunfailures",
)  # fmt: skip
_ON_THE_TESTS_BEHALF = ("_pytest._py.path", "_pytest._py.error", "_pytest.pytester")
_WRAP_LIBRARIES = (".observe.clients", ".observe.databases", ".observe.patches")
_PATCH_DECORATORS = ("patched", "_inner")
# In these modules the answer depends on the function.
_BY_FUNCTION = {
    "_pytest.cacheprovider": {"get": _PASSES_ON},
    "_pytest.monkeypatch": dict.fromkeys(("setenv", "delenv", "delitem", "setattr", "delattr"), _PASSES_ON),
    "_pytest.outcomes": {"importorskip": _PASSES_ON},
    "unittest.mock": {
        **dict.fromkeys(("_patch_dict", "_unpatch_dict", "_clear_dict"), TOOL),
        **dict.fromkeys(_PATCH_DECORATORS, CODE),
    },
    "tempfile": {"_get_default_tempdir": TOOL, "_mkstemp_inner": TOOL, "mkdtemp": TOOL, "mktemp": TOOL},
    "wsgiref.handlers": {"BaseHandler": TOOL},  # Its copy of the environment counts where it is used: see taps.py.
    "importlib._bootstrap_external": {"get_data": _PASSES_ON},
    "_frozen_importlib_external": {"get_data": _PASSES_ON},
    "_pytest.assertion.rewrite": {"get_data": _PASSES_ON},
}


class Askers:
    def __init__(self, *, in_child: bool) -> None:
        # A child that runs pytest or coverage.py is a program under test like any other.
        self._tools: tuple[str, ...] = () if in_child else TOOLS
        self._by_module: dict[str, str] = {}

    def add_tools(self, packages: tuple[str, ...]) -> None:
        self._tools += packages
        self._by_module.clear()

    def of(self, frame: FrameType | None) -> str:
        """The standard library mostly works for its caller, so the nearest other frame decides."""
        code = CODE
        while frame is not None:
            module = frame.f_globals.get("__name__")
            if type(module) is not str:
                return code
            asker = self._by_module.get(module)
            if asker is None:
                asker = self._classify(module, frame)
            if module in _BY_FUNCTION:
                function = frame.f_code.co_name
                asker = _BY_FUNCTION[module].get(function, asker)
                if function == "delitem" and not frame.f_locals.get("raising"):
                    return TOOL
            if asker == METADATA:
                code = METADATA
            elif asker:
                return code if asker == CODE else asker
            inner, frame = frame, frame.f_back
            if frame is not None and frame.f_globals.get("__name__") in LOADERS and _is_top_level(inner):
                break
        return code

    def of_import(self, frame: FrameType | None) -> str:
        """Who started the import that `frame` is part of."""
        while frame is not None and frame.f_globals.get("__name__") in LOADERS:
            frame = frame.f_back
        return self.of(frame)

    def _classify(self, module: str, frame: FrameType) -> str:
        role = role_of(frame.f_code.co_filename)
        top = module.partition(".")[0]
        if module in LOADERS:
            asker = IMPORT
        elif module.startswith(("importlib.metadata", "importlib_metadata")):
            asker = METADATA
        elif module in _ON_THE_TESTS_BEHALF or (role == PLUGIN and module.endswith(_WRAP_LIBRARIES)):
            asker = _PASSES_ON
        elif role == STDLIB:
            asker = TOOL if module in _SHOW_SOURCE else _PASSES_ON
        elif role == PLUGIN:
            asker = TOOL
        else:
            asker = TOOL if top in self._tools else CODE
        if module != "__main__":
            self._by_module[module] = asker
        return asker


def stands_for_a_test(frame: FrameType) -> bool:
    """pytest calls the wrapper that `@mock.patch` makes, so no frame of the project is behind its work."""
    return frame.f_globals.get("__name__") == "unittest.mock" and frame.f_code.co_name in _PATCH_DECORATORS


def _is_top_level(frame: FrameType) -> bool:
    return frame.f_code.co_name == "<module>"
