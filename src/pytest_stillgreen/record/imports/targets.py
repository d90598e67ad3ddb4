"""Which cells a piece of code changes, judged from its text and from the objects that it names."""

import logging
import re
import sys
import types
from collections.abc import Iterator

from ...inputs.roles import PACKAGE, STDLIB
from ...observe.events import names_in
from ...source.outline import ANY_NAME, HAS_LOOP, Statement
from ...source.uses import Change, How, Ref, Root
from .. import objects
from ..names import nodes
from ..names.modules import Module, Modules
from ..names.nodes import Node, cell, package_cell
from ..objects import MISSING, Found, attribute, can_change, elements_of, home_of, is_a
from .aliases import Aliases

# Library calls and stores that leave nothing behind, or nothing that is not tracked in another way.
_HARMLESS_STORES = re.compile(r"sys\.(path|stdout|stderr)$")
_HARMLESS_CALLS = re.compile(
    r"(sys\.(path|stdout|stderr|exit)$|_?warnings\.warn|time\.sleep|json\.(dump|load)"
    r"|os\.(?!environ|putenv|unsetenv|chdir|umask|nice|set)|tempfile\.(?!tempdir)"
    r"|logging\.(debug|info|warning|error|exception|log)|_?(functools|operator|heapq|bisect|pytest|shutil|pathlib"
    r"|collections\.abc|numbers|subprocess|re|ast|dataclasses|typing|inspect|importlib)\."
    r"|pytest_bdd(\.scenario)?\.scenarios?$)"
)
_MAKES_A_VALUE = re.compile(
    r"(_?(pytest|functools|operator|itertools|collections|pathlib|re|dataclasses|typing|typing_extensions|inspect|enum"
    r"|contextlib|abc|copy|datetime|decimal|fractions|uuid|math|string|textwrap|json|base64|platform|unittest|io|ast"
    r"|hypothesis|posixpath|ntpath|genericpath|packaging|zoneinfo|gettext|shlex|struct|weakref|types|html|urllib.parse"
    r"|unicodedata|ipaddress|hashlib|binascii|difflib|pprint|fnmatch|glob|time|threading)\.(?!set|install|stack_size)"
    r"|os\.(path|environ|fs|listdir|stat)|sys\.(version|platform|intern|_getframe)|shutil\.which|codecs\.lookup)"
)
_ASKS = re.compile(r"[\w.]+\.(get|is|has)[a-zA-Z_]*$")
_WORD, _IMPORT_LINE = re.compile(rb"\w"), re.compile(rb"[ \t]*(?:import|from) ")
_LOGGING_SETUP = re.compile("set|add|remove|propagate|disabled|handlers")
_REGISTERS = re.compile("regist|connect|listen|subscribe|receiver|signal", re.IGNORECASE)
_ADDS = re.compile("^add_")
_GETTER = re.compile("^get(?!attr|env|cwd|text|members)|^current|^default|instance$|context$", re.IGNORECASE)
_GETTERS_IN_A_ROW = 4
_TESTING_TOOLS = ("_pytest", "pytest", "hypothesis", "pluggy")


class Targets:
    def __init__(self, modules: Modules) -> None:
        self._modules = modules
        self._used_imports: dict[str, tuple[set[Ref], int]] = {}  # by package: in the first so many modules
        self.aliases = Aliases()
        self.counters: dict[Node, set[tuple[Module, Ref]]] = {}
        self.counts_by_value = True  # Only before the plan is made can a counter's value be part of a digest.
        self.always_loaded: frozenset[str] = frozenset()

    def of_change(self, module: Module, change: Change, statement: Statement | None = None) -> Iterator[Node]:
        if change.how is How.SUPPLY:  # The call is a change of its own.
            return
        found = objects.find(module, change.ref)
        if change.how is How.START:
            yield from [nodes.AMBIENT] if _may_patch_anything(attribute(found.value, *found.rest)) else ()
        elif change.root is Root.RESULT:
            yield from self._changed_result(module, change.ref)
        elif change.how is How.SET and not found.rest and len(change.ref.path) == 1 and not change.ref.module:
            yield cell(module.path, found.name)
        elif is_a(found.value, types.ModuleType) and not (change.how is How.SET and found.name):
            if change.is_store or (change.how is How.PASS and change.for_effect):
                yield from self._whole_module(objects.state_of(found.value), stores=change.is_store)
        elif library := self.owning_library(module, change, found):
            if self._changes_library(change, found):
                yield from self.of_library(*library, stores=change.is_store)
            if not _only_makes_a_value(change, found, ".".join(library)):
                yield nodes.UNPINNED
        elif change.how is How.COUNT and self.counts_by_value:
            # The value says all that the writers could, and they are often everywhere.
            for target in self.cells_along(module, change.ref):
                self.counters.setdefault(target, set()).add((module, change.ref))
            yield nodes.UNPINNED
        elif change.is_store or change.how is How.COUNT or self._may_change(change, found, statement is not None):
            if found.name == "__dict__" or (found.value is MISSING and found.name == "globals"):
                yield from self._whole_module(found.namespace, stores=True)
            yield from self._changed_object(module, change, found, statement)

    def cells_along(self, module: Module, ref: Ref) -> Iterator[Node]:
        """The cells of the names that `ref` goes through."""
        for holder, name in self._modules.follow(module, ref).names:
            is_on_the_way = is_a(holder.namespace.get(name), types.ModuleType) and name != ref.path[-1]
            if not is_on_the_way and (name not in ("__getattr__", "__all__") or name in ref.path):
                yield cell(holder.path, name)
        found = objects.find(module, ref)
        for home in self._modules.by_name.get(str(found.namespace.get("__name__")), ()):  # also after `c = conf`
            yield from [cell(home.path, found.name)] if home.namespace is found.namespace and found.name else ()

    def returns_lasting_object(self, module: Module, callee: Ref, depth: int = _GETTERS_IN_A_ROW) -> bool:
        found = objects.find(module, callee)
        function = attribute(found.value, *found.rest)
        if type(function) in (classmethod, staticmethod):
            function = function.__func__  # type: ignore[attr-defined]
        if is_a(function, type):
            return not objects.makes_fresh_objects(function)
        if "__wrapped__" in objects.state_of(function) and type(function) is not types.FunctionType:
            return True
        function = objects.state_of(function).get("__wrapped__", function)  # such as a context manager's
        if type(function) is types.FunctionType and (
            home := self._modules.by_filename.get(function.__code__.co_filename)
        ):
            body = home.source.outline.body_at(function.__code__.co_firstlineno)
            if body is None or body.uses.is_getter:
                return True
            return depth > 1 and any(self.returns_lasting_object(home, each, depth - 1) for each in body.uses.returns)
        return bool(_GETTER.search((found.name, *found.rest)[-1]))

    def _changed_result(self, module: Module, callee: Ref) -> Iterator[Node]:
        if self.returns_lasting_object(module, callee):
            library = self.owning_library(module, Change(How.CALL, Root.GLOBAL, callee), objects.find(module, callee))
            yield from self.of_library(*library) if library else self.cells_along(module, callee)
            yield from [nodes.AMBIENT] if is_a(objects.find(module, callee).value, logging.Logger) else ()

    def _changed_object(
        self, module: Module, change: Change, found: Found, statement: Statement | None
    ) -> Iterator[Node]:
        yield from self.cells_along(module, change.ref)
        if change.how is How.SET and not found.rest:
            return
        inner = attribute(found.value, *found.rest[: -1 if change.how in (How.SET, How.CALL) else None])
        in_loop = statement is not None and bool(statement.traits & HAS_LOOP) and change.is_store
        yield from self.aliases.changed_with(found.value if inner is MISSING else inner, with_classes=in_loop)
        owner = (
            objects.class_holding(found.value, found.rest, rebinds=change.how is How.SET) if change.is_store else None
        )
        if owner is not None and objects.role_of_class(owner) in (PACKAGE, STDLIB):  # It is inherited.
            yield from self.of_library(home_of(owner), "", stores=True)
        if is_a(found.value, logging.Logger):  # However it was got, others get the same one by its name.
            is_set_up = change.is_store or _LOGGING_SETUP.match("".join(found.rest[:1]))
            yield from [nodes.AMBIENT] if is_set_up else ()
        elif found.rest and (change.is_store or change.for_effect):  # The name may be a handle on a library's state.
            for holder, name in self._modules.follow(module, change.ref).names:
                for binder in holder.source.outline.binders.get(name, ()):
                    if binder.result_of and (home_of(found.value) != "logging" or _LOGGING_SETUP.match(found.rest[0])):
                        yield from self._changed_result(holder, Ref("", binder.result_of))

    def _may_change(self, change: Change, found: Found, in_statement: bool) -> bool:
        if change.how is How.PASS and found.value is MISSING:
            return found.name == "globals"
        if change.how is How.PASS:
            is_code = is_a(found.value, (type, types.FunctionType))
            given = attribute(found.value, *found.rest)
            is_worked_out = type(given) is property and not is_code  # What a property gives is not its object.
            if is_worked_out or (change.of_element and objects.holds_only_constants(given)):
                return False
            return can_change(given) or bool(elements_of(given)) or (is_code and in_statement and change.for_effect)
        if found.value is MISSING:
            return False
        if not found.rest:
            return can_change(found.value)
        receiver = attribute(found.value, *found.rest[:-1])
        if home_of(receiver) == "logging":
            return bool(_LOGGING_SETUP.match(found.rest[-1]))
        if change.for_effect or change.decorates:
            return True
        # A class's own state is watched where its methods are entered. What is not a method cannot reach its holder.
        is_method = receiver is MISSING or attribute(type(receiver), found.rest[-1]) is not MISSING
        if not is_method:  # The chain leaves out subscripts and loops, so it may be an element's.
            return bool(elements_of(receiver))
        return not is_a(found.value, type) and can_change(found.value if receiver is MISSING else receiver)

    def owning_library(self, module: Module, change: Change, found: Found) -> tuple[str, str] | None:
        """The library module that the chain leads into, and the name there."""
        if objects.role_of_namespace(found.namespace) in (PACKAGE, STDLIB):
            return str(found.namespace.get("__name__")), found.name
        if change.how is How.SET and not found.rest:
            return None
        for holder, name in self._modules.follow(module, change.ref).names:
            for statement in holder.source.outline.binders.get(name, ()):
                for ref in statement.imports.get(name, ()):
                    origin = holder.absolute(ref.module)
                    if ref.path and origin in sys.modules and not self._modules.is_known(origin):
                        return origin, ref.path[0]
        return None

    def _changes_library(self, change: Change, found: Found) -> bool:
        if change.how is How.CALL and change.decorates:
            is_instance = can_change(found.value) and bool(found.rest)
            return is_instance or _registers(attribute(found.value, *found.rest), *found.rest, found.name)
        return change.is_store or change.how is How.COUNT or (change.how is How.CALL and change.for_effect)

    def of_library(self, module: str, name: str, *, stores: bool = False) -> Iterator[Node]:
        top = module.partition(".")[0]
        if not (_HARMLESS_STORES if stores else _HARMLESS_CALLS).match(f"{module}.{name}"):
            yield nodes.AMBIENT if top in sys.stdlib_module_names else package_cell(top)

    def _whole_module(self, namespace: dict[str, object], *, stores: bool) -> Iterator[Node]:
        name = str(namespace.get("__name__"))
        yield from (cell(module.path, ANY_NAME) for module in self._modules.by_name.get(name, ()))
        if stores and not self._modules.is_known(name):
            yield from self.of_library(name, "", stores=True)

    def of_classes(self, module: Module, statement: Statement) -> Iterator[Node]:
        for name in statement.classes:
            value = module.namespace.get(name)
            if not is_a(value, type) or type.__getattribute__(value, "__bases__") != (object,):
                yield nodes.SUBCLASSES
            if is_a(value, type):
                for member in objects.state_of(value).values():
                    if type(attribute(type(member), "__set_name__")) is types.FunctionType:
                        yield from self.aliases.changed_with(member)
                makers = [(each, "__init_subclass__") for each in type.__getattribute__(value, "__mro__")[1:]]
                makers += [(each, hook) for each in type(value).__mro__ for hook in ("__new__", "__init__")]
                for maker, hook in makers:
                    function = objects.state_of(maker).get(hook)
                    if function and objects.role_of_class(maker) == PACKAGE and _registers(function, also=_ADDS):
                        yield from self.of_library(home_of(maker), hook)

    def of_import(self, module: Module, statement: Statement) -> Iterator[Node]:
        """An installed package that is imported and never used may be there to change others."""
        for name, (ref, *_) in statement.imports.items():
            top = ref.module.partition(".")[0]
            is_new = top not in self.always_loaded and top not in _TESTING_TOOLS and top in sys.modules
            is_package = is_new and objects.role_of_namespace(objects.state_of(sys.modules[top])) == PACKAGE
            if is_package and name != ANY_NAME and not _is_used(name, module.source.text or b""):
                used = self._used_imports_of(top)
                is_a_module = is_a(module.namespace.get(name), types.ModuleType)
                is_loaded_anyway = ref in used if is_a_module else any(each.module == ref.module for each in used)
                if not is_loaded_anyway:  # A package that is in use is more likely to change itself than others.
                    yield package_cell(top) if used else nodes.AMBIENT

    def _used_imports_of(self, package: str) -> set[Ref]:
        found, seen = self._used_imports.get(package, (set(), 0))
        self._used_imports[package] = (found, len(self._modules.by_path))
        for module in list(self._modules.by_path.values())[seen:]:
            text = module.source.text or b""
            statements = module.source.outline.statements if package.encode() in text else ()
            for name, (ref, *_) in (pair for each in statements for pair in each.imports.items()):
                if ref.module.partition(".")[0] == package and ref not in found and _is_used(name, text):
                    found.add(ref)
        return found


def _is_used(name: str, text: bytes) -> bool:
    """Whether the word occurs on some line that is no import."""
    word, start = name.encode(), -1
    while (start := text.find(word, start + 1)) >= 0:
        is_part = _WORD.match(text, start + len(word)) or (start and _WORD.match(text, start - 1))
        if not is_part and not _IMPORT_LINE.match(text, text.rfind(b"\n", 0, start) + 1):
            return True
    return False


def _may_patch_anything(started: object) -> bool:
    """Such as `mock.patch(...).start()`. The project's own classes show what they do, and so do calls on modules."""
    is_harmless = home_of(started) in ("builtins", "contextlib", "warnings")  # Modules and MISSING are built in.
    return not is_harmless and objects.role_of_class(started) in (PACKAGE, STDLIB)


def _only_makes_a_value(change: Change, found: Found, name: str) -> bool:
    """Of a use of a library. What a call does besides returning its result is not known."""
    if change.how is not How.CALL:
        return change.how is How.PASS
    if change.for_effect:
        return name.lstrip("_") == "warnings.warn"
    is_plain = _ASKS.match(name) or is_a(attribute(found.value, *found.rest), type)
    return bool(_MAKES_A_VALUE.match(name) or (is_plain and name.partition(".")[0] in sys.stdlib_module_names))


def _registers(function: object, *names: str, also: re.Pattern[str] = _REGISTERS) -> bool:
    """Whether a library's decorator or class hook looks as if it kept what it is given."""
    if type(function) in (staticmethod, classmethod):
        function = function.__func__  # type: ignore[attr-defined]
    if objects.role_of_class(function) == PACKAGE and type(function) is types.FunctionType:
        names = (*names, *names_in(function.__code__))
    return any(_REGISTERS.search(name) or also.search(name) for name in names)
