"""Library functions whose calls matter. Most reach into the project by name."""

from __future__ import annotations

import sys
from os import PathLike

from ...inputs.real import real, tidy
from ...inputs.roles import PACKAGE, PROJECT, STDLIB, role_of
from .. import events
from ..askers import CODE, TOOLS, stands_for_a_test
from ..calls import FUNCTION

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType, FrameType, FunctionType

    from ..calls import Calls
    from ..core import Core

_TAPPED = {
    "importlib": ("import_module",),
    "pkgutil": ("resolve_name", "get_importer"),
    "django.utils.module_loading": ("import_string",),
    "logging.config": ("resolve", "_resolve"),
    "pydoc": ("locate",),
    "_pytest.monkeypatch": ("derive_importpath",),
    "linecache": ("getlines",),
    "inspect": ("get_annotations",),
    "annotationlib": ("get_annotations",),
    "typing": ("get_type_hints",),
    "typing_extensions": ("get_type_hints", "get_annotations"),
    "concurrent.interpreters": ("create",),
    "asyncio.windows_events": ("connect", "sendto"),  # They raise no audit event.
    "wsgiref.handlers": ("setup_environ",),
}
# These import each module on the way to a dotted name, which is itself reported and is narrower.
_RESOLVER_STEPS = (("pkgutil", "resolve_name"), ("django.utils.module_loading", "cached_import"))
_ONLY_DISPLAY = ("warnings", "_py_warnings", "logging", "threading", "asyncio.format_helpers", "unittest.result")
_KEEP_SOURCE_FOR_ERRORS = ("fastapi.routing",)


class Taps:
    def __init__(self, core: Core, calls: Calls) -> None:
        self._core, self._calls = core, calls
        self.names = {name for names in _TAPPED.values() for name in names}
        for name, module in list(sys.modules.items()):
            namespace = vars(module) if type(module) is type(sys) else {}
            may_import = _may_import_by_name(name, namespace.get("__file__"))
            for function in _functions_in(namespace) if may_import or name in _TAPPED else ():
                code = function.__code__
                if code.co_name in _TAPPED.get(name, ()) or (may_import and "__import__" in code.co_names):
                    self.names.add(code.co_name)
                    calls.watch(function)

    def module_starts(self, name: object, code: CodeType) -> None:
        names = set(_TAPPED.get(str(name), ()))
        if _may_import_by_name(name, code.co_filename):
            names.update(_importers_in(code))
        if names:
            self.names |= names
            self._calls.watch_nested(code, names)

    def imports_by_name(self, frame: FrameType) -> bool:
        """`__import__` raises no event for a loaded module, so any name that its caller is given counts."""
        code = frame.f_code
        if "__import__" not in code.co_names or role_of(code.co_filename) != PACKAGE:
            return False
        if (caller := self._asker(frame)) is not None:
            for name in _texts_given_to(frame):
                if all(part.isidentifier() for part in name.replace(":", ".").split(".")):
                    self._on_lookup(frame, caller, name)
        return True

    def handles(self, function: str, frame: FrameType) -> bool:
        if function not in _TAPPED.get(str(frame.f_globals.get("__name__")), ()):
            return False
        if function == "setup_environ":
            self._core.emit(frame, events.ENVIRONMENT)
        elif function in ("connect", "sendto"):
            given = frame.f_locals
            self._core.audited["socket.connect"](frame, given.get("conn"), given.get("address") or given.get("addr"))
        elif function == "create":
            self._core.emit(frame, events.UNSEEN, "starts a subinterpreter", events.DECLARABLE)
        elif (caller := self._asker(frame)) is not None:
            argument = frame.f_locals[frame.f_code.co_varnames[0]]
            if function == "getlines":
                if type(argument) is str and not argument.startswith("<"):
                    path = tidy(real.join(real.getcwd(), argument))
                    if role_of(path) == PROJECT:
                        self._on_source(frame, caller, path)
            elif function == "get_importer":  # The import system probes the folder unseen, and only once.
                if isinstance(argument, str | PathLike):
                    self._core.emit(caller, events.PROBE, tidy(real.join(real.getcwd(), real.fsdecode(argument))))
            elif function.startswith("get_"):
                self._on_annotations(caller, argument)
            else:
                for name in _texts_given_to(frame)[:1]:
                    self._on_lookup(frame, caller, name)
        return True

    def _asker(self, frame: FrameType) -> FrameType | None:
        """The nearest frame outside the standard library, unless the answer is only for a tool or for show."""
        caller = frame.f_back
        while caller is not None:
            module, path = caller.f_globals.get("__name__"), caller.f_globals.get("__file__")
            if module in _ONLY_DISPLAY:
                return None
            if type(path) is not str or role_of(path) != STDLIB or stands_for_a_test(caller):
                return caller if self._core.askers.of(caller) == CODE else None
            caller = caller.f_back
        return None

    def _on_source(self, frame: FrameType, caller: FrameType, path: str) -> None:
        """Of a function, only its own text counts, unless the project gets line numbers with it."""
        steps: list[FrameType] = []
        step = frame.f_back
        while step is not None and step is not caller:
            steps.append(step)
            step = step.f_back
        modules = {each.f_globals.get("__name__") for each in steps}
        is_ours = role_of(caller.f_code.co_filename) == PROJECT
        if not is_ours and ("traceback" in modules or caller.f_globals.get("__name__") in _KEEP_SOURCE_FOR_ERRORS):
            return
        target = steps[0].f_locals.get("object") if modules == {"inspect"} else None
        target = target.__func__ if type(target).__name__ == "method" else target  # type: ignore[union-attr]
        if type(target) is FUNCTION and (not is_ours or steps[-1].f_code.co_name == "getsource"):
            self._core.emit(caller, events.TEXT, path, str(target.__code__.co_firstlineno))
        else:
            self._core.emit(caller, events.READ, path)

    def _on_lookup(self, frame: FrameType, caller: FrameType, name: str) -> None:
        step, package = frame.f_back or frame, frame.f_locals.get("package")
        if (step.f_globals.get("__name__"), step.f_code.co_name) not in _RESOLVER_STEPS:
            if step.f_globals.get("__name__") == "unittest.mock" and step.f_code.co_name in (
                "__enter__",
                "get_original",
            ):
                name = f"{name}.{step.f_locals['self'].attribute}"  # `patch` resolves all but the last name.
            if name.startswith(".") and type(package) is str:
                level = len(name) - len(name.lstrip("."))
                name = f"{package.rsplit('.', level - 1)[0]}.{name[level:]}".rstrip(".")
            is_ours = role_of(caller.f_code.co_filename) == PROJECT or "importorskip" in caller.f_code.co_name
            is_ours |= stands_for_a_test(caller)
            user = frame if "__import__" in frame.f_code.co_names else caller  # It may keep what it finds.
            self._core.emit(user, events.LOOKUP, name.replace(":", "."), "" if is_ours else events.BY_LIBRARY)

    def _on_annotations(self, caller: FrameType, target: object) -> None:
        for _ in range(10):  # Past bound methods and wrappers.
            if type(target).__name__ in ("method", "staticmethod", "classmethod"):
                target = target.__func__  # type: ignore[attr-defined]
            elif type(target) is FUNCTION:
                self._report_annotations(caller, target.__globals__.get("__name__"), target.__code__.co_qualname)
                target = vars(target).get("__wrapped__")
        if target is not None and not issubclass(type(target), type | type(sys)):  # It may have copied any function's.
            self._core.emit(caller, events.GENERATED, "__annotations__")
        if type(target) is type(sys):
            self._core.emit(caller, events.ANNOTATIONS, target.__name__)
        elif target is not None:
            for kind in type.mro(target if issubclass(type(target), type) else type(target)):  # type: ignore[arg-type]
                self._report_annotations(caller, vars(kind).get("__module__"), kind.__qualname__)

    def _report_annotations(self, caller: FrameType, module: object, qualified: str) -> None:
        if type(module) is str and module.partition(".")[0] not in sys.stdlib_module_names:
            self._core.emit(caller, events.ANNOTATIONS, module, qualified.partition(".")[0])


def _may_import_by_name(module: object, path: object) -> bool:
    return type(path) is str and role_of(path) == PACKAGE and str(module).partition(".")[0] not in TOOLS


def _importers_in(code: CodeType) -> list[str]:
    """The functions of a module that call `__import__`."""
    nested, kind = [code], type(code)
    for each in nested:
        nested += [constant for constant in each.co_consts if type(constant) is kind]
    return [each.co_name for each in nested[1:] if "__import__" in each.co_names]


def _functions_in(namespace: dict[str, object]) -> list[FunctionType]:
    """Those that a loaded module defines, and the methods of its classes."""
    values = list(namespace.values())
    for kind in [each for each in values if issubclass(type(each), type)]:
        members = type.__getattribute__(kind, "__dict__").values()
        values += [each.__func__ if type(each) in (staticmethod, classmethod) else each for each in members]
    return [each for each in values if type(each) is FUNCTION and each.__globals__ is namespace]


def _texts_given_to(frame: FrameType) -> list[str]:
    code, values = frame.f_code, frame.f_locals
    given = (values.get(name) for name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    return [each for each in given if type(each) is str]


def functions_behind(target: object) -> list[FunctionType]:
    """The Python functions that calling the target enters first."""
    if type(target) is FUNCTION:
        return [target]
    kind = type(target).__name__
    if kind in ("method", "staticmethod", "classmethod", "partial"):
        return functions_behind(getattr(target, "func" if kind == "partial" else "__func__"))
    is_class = issubclass(type(target), type)
    classes = type.mro(target if is_class else type(target))  # type: ignore[arg-type]
    found = (
        vars(each).get(name) for each in classes for name in (("__new__", "__init__") if is_class else ("__call__",))
    )
    return [function for each in found if type(each) in (FUNCTION, staticmethod) for function in functions_behind(each)]
