"""Sees code being loaded, looked up by name, and entered."""

from __future__ import annotations

import sys
from sys import _getframe

from ..inputs.real import real, status, tidy
from ..inputs.roles import GENERATED, PACKAGE, PLUGIN, PROJECT, STDLIB, role_of
from . import events
from .askers import CODE, LOADERS
from .calls import FUNCTION, start_calls
from .libraries.taps import Taps

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from importlib.machinery import ModuleSpec
    from types import CodeType, FrameType, FunctionType
    from typing import Any

    from .bytecode import BytecodeCheck
    from .core import Core
    from .libraries.patches import Patches

    Frame = FrameType | None

_IMPORT_SYSTEM = ("importlib._bootstrap", "_frozen_importlib")
_SHOW_INSTRUCTIONS = frozenset({"co_code", "co_consts", "dis", "marshal", "dumps", "replace", "CodeType"})
_START_OF_A_CLASS = ("__name__", "__module__", "__qualname__")
# They generate code that mentions fields and builtins, never the project's globals.
_GENERATE_METHODS = ("dataclasses", "collections", "attr._make", "_pytest.mark.expression")


class Code:
    def __init__(self, core: Core, bytecode: BytecodeCheck, patches: Patches) -> None:
        self._core = core
        self._patches = patches
        self._bytecode = bytecode
        self.calls = start_calls(self._on_entry)
        self._taps = Taps(core, self.calls)
        sys.meta_path.insert(0, self)
        core.audited.update({
            "exec": self._on_exec,
            "import": self._on_import,
            "ctypes.dlopen": self._on_dlopen,
            "object.__getattr__": self._on_code_access,
            "pickle.find_class": self._on_unpickle,
        })  # fmt: skip

    def close(self) -> None:
        self.calls.close()
        if self in sys.meta_path:
            sys.meta_path.remove(self)

    def find_spec(self, name: str, path: Iterable[str] | None = None, target: object = None) -> ModuleSpec | None:
        """A finder that finds nothing new. It hears of every search, also of those that will fail."""
        self._core.guarded(self._on_search, _getframe().f_back, name, path)
        return self._core.guarded(self._patches.spec_for, name, path)  # type: ignore[no-any-return]

    def _on_search(self, frame: Frame, name: str, path: Iterable[str] | None) -> None:
        given = [each for each in (sys.path if path is None else path) if type(each) is str]
        if not all(map(real.isabs, given)) and not _has_a_working_folder():
            given = list(filter(real.isabs, given))
        folders = list(map(_absolute, given))
        if path is not None:
            folders = [folder for folder in folders if role_of(real.join(folder, "_")) == PROJECT]
        if folders and self._core.askers.of_import(frame) == CODE:
            self._core.emit(frame, events.SEARCH, name, "\0".join(folders))

    def _on_entry(self, code: CodeType, frame: FrameType) -> bool:
        # `Core.guarded`, written out: this is the hottest path.
        core = self._core
        thread = core.thread
        if thread.busy:
            return True
        thread.busy, start = True, core.clock()
        try:
            if code.co_name not in self._taps.names:
                return core.sink.entered(code, frame)
            if self._taps.handles(code.co_name, frame):
                return True
            return self._taps.imports_by_name(frame) | core.sink.entered(code, frame)
        except Exception as error:
            core.sink.failed(error)
            return True
        finally:
            thread.busy = False
            core.seconds += core.clock() - start

    def _on_exec(self, frame: Frame, code: CodeType) -> None:
        if type(code).__name__ != "code":
            return
        namespace = _namespace_of_loader(frame)
        path = (
            code.co_filename if namespace is None or code.co_filename.startswith("<") else _absolute(code.co_filename)
        )
        role = role_of(path)
        if role == PROJECT and namespace is not None and status(path):
            if not self._bytecode.matches_source(path, code):
                self._core.emit(frame, events.UNSEEN, f"{path} is not the text that Python loaded")
            self.calls.watch_nested(code)
            self._core.sink.module_starts(path, namespace, code, frame)
            if (loader := self._loader_by_hand(frame)) is not None:
                by = events.BY_LIBRARY if role_of(loader.f_code.co_filename) == PACKAGE else ""
                self._core.emit(loader, events.LOADED_BY_HAND, path, f"{namespace.get('__name__')}\0{by}")
        elif role in (PACKAGE, STDLIB) and namespace is not None:
            self._taps.module_starts(namespace.get("__name__"), code)
            self._core.sink.library_starts(code, frame)
        elif role != PLUGIN and (frame is None or frame.f_globals.get("__name__") not in _GENERATE_METHODS):
            if role != GENERATED and status(path):
                self._core.emit(frame, events.READ, tidy(path))
            self._core.emit(frame, events.GENERATED, " ".join(sorted(_names_used_in(code))))

    def _loader_by_hand(self, frame: Frame) -> Frame:
        """The code that runs a module without importing it by name, if there is any."""
        while frame is not None and frame.f_globals.get("__name__") in (*LOADERS, "runpy"):
            if frame.f_code.co_name in ("_find_and_load", "_run_module_as_main"):
                return None
            frame = frame.f_back
        return frame if frame is not None and self._core.askers.of(frame) == CODE else None

    def _on_unpickle(self, frame: Frame, module: str, name: str) -> None:
        if self._core.sink.unpickles():
            self.calls.rearm()
        self._core.emit(frame, events.LOOKUP, f"{module}.{name}")

    def _on_import(self, frame: Frame, _name: str, extension: object, *_: object) -> None:
        if type(extension) is str:
            self._core.emit(frame, events.NATIVE, _absolute(extension))

    def _on_dlopen(self, frame: Frame, name: Any) -> None:
        if isinstance(name, str | bytes):
            path = real.fsdecode(name)
            self._core.emit(frame, events.NATIVE, _absolute(path) if real.split(path)[0] else "")

    def _on_code_access(self, frame: Frame, function: FunctionType, _name: str) -> None:
        if type(function) is not FUNCTION or frame is None or role_of(function.__code__.co_filename) != PROJECT:
            return
        # The rest of the standard library looks only at what a function's header shows.
        reads_body = frame.f_globals.get("__name__") == "dis" or role_of(frame.f_code.co_filename) != STDLIB
        if reads_body and self._core.askers.of(frame) == CODE:
            # A library may compile it. Project code shows whether it looks at the instructions.
            is_ours = role_of(frame.f_code.co_filename) == PROJECT
            may_run = not is_ours or not _SHOW_INSTRUCTIONS.isdisjoint(frame.f_code.co_names)
            if may_run:
                self.calls.release(function)
            self._core.sink.inspected(function, frame, may_run_unseen=may_run)


def _names_used_in(code: CodeType) -> set[str]:
    """Less those that a class body only binds, such as the `__firstlineno__` that Python 3.13 adds to each."""
    names, dis = set(code.co_names), sys.modules.get("dis")  # A child must not be seen to import it.
    if dis and code.co_names[:3] == _START_OF_A_CLASS and not code.co_name.startswith("<"):
        used = (each for each in dis.get_instructions(code) if each.opcode in dis.hasname)
        names = {each.argval for each in used if each.opname != "STORE_NAME"}
    return names.union(*(_names_used_in(each) for each in code.co_consts if type(each) is type(code)))


def _has_a_working_folder() -> bool:
    try:
        return bool(real.getcwd())
    except OSError:  # A test has removed it.
        return False


def _absolute(path: str) -> str:
    return tidy(path if real.isabs(path) else real.join(real.getcwd(), path))


def _namespace_of_loader(frame: Frame) -> dict[str, Any] | None:
    """The globals in which a module is about to run. None if `frame` is no loader known to run a file unchanged."""
    if frame is None:
        return vars(sys.modules["__main__"])
    loader, function = frame.f_globals.get("__name__"), frame.f_code.co_name
    namespace = None
    if loader in _IMPORT_SYSTEM and function == "_call_with_frames_removed":
        namespace = frame.f_locals["args"][-1]
    elif loader in LOADERS and function == "exec_module":
        namespace = vars(frame.f_locals["module"])
    elif loader == "runpy" and function == "_run_code":
        namespace = frame.f_locals["run_globals"]
    return namespace if type(namespace) is dict else None
