"""Compares the objects that outlive tests with what they were. It holds their addresses, and never the objects."""

import _thread
import gc
import types
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum, auto
from itertools import chain, compress, repeat, starmap
from operator import attrgetter, is_not
from typing import Any, NamedTuple

from ...source.outline import may_be_a_test_class
from ..names.modules import Module, Modules
from ..names.nodes import Node, cell
from ..objects import MISSING, address, classes_of, home_of, instances_among, is_descriptor, state_of
from .contents import Contents, Reader, by_class, code_in, is_of_the_project
from .holders import ANYONE, Files, Holders

Value = Contents | int
_NO_STATE = frozenset({
    "__builtins__", "__spec__", "__loader__", "__annotations__", "__warningregistry__", "__dict__", "__weakref__",
    "__dataclass_fields__", "__path__", "__all__", "pytestmark", "_abc_impl", "@py_builtins", "@pytest_ar",
    "__pydantic_core_schema__",
})  # fmt: skip
_OF_EACH_CLASS = frozenset({"__module__", "__doc__", "__firstlineno__", "__static_attributes__", "__slots__"})
DEFAULTS = "<defaults>"


class Owner(Enum):
    """What kind of object has a name."""

    MODULE = auto()
    OBJECT = auto()  # an instance, class or function of the project
    CLOSURE = auto()  # a function of the project, for its variables and default values
    FOREIGN = auto()  # an instance of an installed package, which the project holds
    SHARED = auto()  # no object: the value of a fixture or a parameter


class Place(NamedTuple):
    """A name that leads to state."""

    owner: Owner
    where: str  # a module's path; otherwise a class or function, by module and name
    name: str
    holder: str = ""  # for FOREIGN: the project's name for the instance


class Change(NamedTuple):
    place: Place
    value: Value  # what is there now
    is_rebound: bool  # It is another object than before.
    is_new: bool  # Its owner was not there at the last comparison, so this may be no change at all.
    files: Files = ANYONE  # the test files that lead to its owner, if nothing else does


_Owner = tuple[int, Owner, str, str, Mapping[str, object]]  # an object's address, kind, place, holder and attributes
_Values = dict[tuple[int, Owner, str], dict[str, Value]]


class Heap:
    def __init__(self, modules: Modules) -> None:
        self._modules = modules
        self._namespaces: set[int] = set()
        self.reader = Reader(self._namespaces)
        self.homes: dict[str, list[Node]] = {}  # for each class or function: the cells of the names that lead to it
        self.test_classes: set[str] = set()  # Their runner sets attributes on them.
        self.size = 0  # in objects, at the last comparison
        self._changed_globals: set[tuple[Module, str]] = set()  # since the last comparison
        self._last: _Values = {}
        self._holders = Holders()
        self._classes: dict[str, weakref.ref[type]] = {}

    def is_quick_to_compare(self, module: Module, name: str, most: int) -> bool:
        """Whether the last comparison has seen the module, and the global leads to at most so many objects."""
        values = self._last.get((address(module.namespace), Owner.MODULE, module.path))
        return values is not None and not (isinstance(before := values.get(name), Contents) and before.size > most)

    def has_changed(self, module: Module, name: str, most: int) -> bool:
        """Compares one global now, if that is quick."""
        if not self.is_quick_to_compare(module, name, most):
            return False
        values = self._last[address(module.namespace), Owner.MODULE, module.path]
        before = values.get(name, 0)
        value = module.namespace.get(name, MISSING)
        values[name] = 0 if value is MISSING else self.reader.read(value)
        if values[name] != before:
            self._changed_globals.add((module, name))
        return values[name] != before

    def is_code_of(self, code: types.CodeType, label: str) -> bool:
        """Whether it may run when an attribute of this class's instances is used."""
        kind = self._classes[label]() if label in self._classes else None
        return kind is not None and any(address(code) in code_in(each) for each in classes_of(kind))

    def compare(
        self, shared: list[object], in_libraries: list[object], is_bound: Callable[[str], bool]
    ) -> list[Change]:
        """All changes since the last call.

        Later tests may find objects through shared values, through what libraries have kept, and through what the
        project's own code binds on a test class.
        """
        self._namespaces.update(address(each.namespace) for each in self._modules.by_path.values())
        last, self._last = self._last, {}
        changes: list[tuple[int, Change]] = []
        roots = [(ANYONE, each) for each in shared]
        roots += ((ANYONE, each) for each in in_libraries if not is_of_the_project(type(each)))
        roots += ((self._files_of(module), module.namespace.get(name)) for module, name in self._changed_globals)
        self._changed_globals.clear()
        for owner, change, value in self._changes(self._owners(shared), last):
            changes.append((owner, change))
            kind, where, name, _ = change.place
            if kind is Owner.MODULE:
                roots.append((self._files_of(self._modules.by_path[where]), value))
            elif not change.is_new and (where not in self.test_classes or is_bound(name)):
                roots.append((self._holders.of(owner), value))
        # Many new objects only linger, in a traceback or a test's instance. What a later test can find has a root.
        new = {owner for owner, kind, _ in self._last.keys() - last.keys() if kind is not Owner.MODULE}
        new -= {owner for owner, _, _ in last}  # It may have got another class.
        old = {owner for owner, _, _ in last.keys() & self._last.keys()}
        lingering = new - self._holders.update(roots, new, old)
        distinct = {
            (_alike(change), self._holders.of(owner)): change
            for owner, change in changes
            if not last or owner not in lingering
        }
        return [change._replace(files=files) for (_, files), change in distinct.items()]

    def held_by_names(self) -> set[int]:
        """The addresses of the values of the project's globals and class attributes. They outlast any fixture."""
        classes = [kind for each in self._classes.values() if isinstance(kind := each(), type)]
        tables = [*(each.namespace for each in list(self._modules.by_path.values())), *map(state_of, classes)]
        return set(map(address, list(chain.from_iterable(each.values() for each in tables))))

    def compare_some(self, value: object, below: Iterable[object]) -> list[Change]:
        """A shared value and the objects below it, which may be gone by the next comparison."""
        instances = [each for each in below if is_of_the_project(type(each)) and _has_lasting_instances(type(each))]
        owners = self._of_instances(instances, dict(self._foreign_among({"": value})))
        return list({_alike(change): change for _, change, _ in self._changes(owners, self._last)}.values())

    def _changes(self, owners: Iterable[_Owner], last: _Values) -> Iterator[tuple[int, Change, object]]:
        """Each with the address of its owner, and what is there now."""
        known: dict[int, Value] = {}
        for owner, kind, where, holder, attributes in owners:
            before = last.get((owner, kind, where))
            values = self._last[owner, kind, where] = {}
            for name in attributes.keys() - _NO_STATE:
                value = attributes[name]
                key = address(value)
                if key not in known:
                    known[key] = self.reader.read(value)
                now = values[name] = known[key]
                then = before.get(name, 0) if before is not None else None
                if before is None and (name in _OF_EACH_CLASS or (type(now) is int and is_descriptor(value))):
                    continue
                if then != now or (type(now) is Contents and now.is_opaque):
                    is_rebound = address_in(then or 0) != address_in(now)
                    yield owner, Change(Place(kind, where, name, holder), now, is_rebound, before is None), value

    def _owners(self, shared: list[object]) -> Iterator[_Owner]:
        foreign = dict(each for value in shared for each in self._foreign_among({"": value}))
        for module in list(self._modules.by_path.values()):
            namespace = dict(module.namespace)
            yield address(module.namespace), Owner.MODULE, module.path, "", namespace
            foreign.update(self._foreign_among(namespace))
        classes = [each for each in _all_classes() if is_of_the_project(each)]
        for kind in classes:
            yield address(kind), Owner.OBJECT, self._label(kind), "", dict(state_of(kind))
        everything = _tracked_objects()
        found = list(instances_among(everything, [types.FunctionType, *filter(_has_lasting_instances, classes)]))
        self.size = len(everything)
        del everything
        yield from self._of_functions([each for each in found if type(each) is types.FunctionType])
        yield from self._of_instances([each for each in found if type(each) is not types.FunctionType], foreign)

    def _of_functions(self, functions: list[types.FunctionType]) -> Iterator[_Owner]:
        homes = map(address, map(attrgetter("__globals__"), functions))
        for function in compress(functions, map(self._namespaces.__contains__, homes)):
            if function.__closure__ or function.__defaults__ or function.__kwdefaults__:
                code = function.__code__
                variables = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
                defaults = {DEFAULTS: function.__defaults__, f"{DEFAULTS} by name": function.__kwdefaults__}
                where = f"{code.co_filename}:{code.co_firstlineno}"
                yield address(function), Owner.CLOSURE, where, "", variables | defaults
            label = f"{function.__module__}.{function.__qualname__}"
            yield address(function), Owner.OBJECT, label, "", dict(vars(function))

    def _of_instances(self, instances: list[object], foreign: dict[int, tuple[str, object]]) -> Iterator[_Owner]:
        """Then the instances of installed packages: those given, and those that these hold."""
        kinds = {address(type(each)): type(each) for each in instances}
        labels = {key: (self._label(kind), _slots(kind)) for key, kind in kinds.items()}
        for instance in instances:
            label, slots = labels.get(address(type(instance)), ("", []))
            attributes = _attributes(instance, slots)
            yield address(instance), Owner.OBJECT, label, "", attributes
            foreign.update(self._foreign_among(attributes))
        for holder, instance in list(foreign.values()):  # One step further, as to `app.state`.
            foreign.update((key, (holder, each)) for key, (_, each) in self._foreign_among(state_of(instance)))
        for key, (holder, instance) in foreign.items():
            yield key, Owner.FOREIGN, _label(type(instance)), holder, dict(state_of(instance))

    def _files_of(self, module: Module) -> Files:
        return frozenset([module.path]) if module.has_tests else ANYONE

    def _label(self, kind: Any) -> str:
        label = _label(kind)
        self._classes[label] = weakref.ref(kind)
        if label not in self.homes:
            if not _has_lasting_instances(kind):
                self.test_classes.add(label)
            tops = [
                (home_of(each), _label(each).removeprefix(f"{home_of(each)}.").partition(".")[0])
                for each in classes_of(kind)
            ]
            found = [(module, top) for name, top in tops for module in self._modules.by_name.get(name, ())]
            self.homes[label] = [cell(module.path, top) for module, top in found if module.source.binds(top)]
        return label

    def _foreign_among(self, attributes: Mapping[str, object]) -> list[tuple[int, tuple[str, object]]]:
        is_foreign = self.reader.is_foreign
        return [(address(each), (name, each)) for name, each in list(attributes.items()) if is_foreign(each)]


def address_in(value: Value) -> int:
    return value.address if isinstance(value, Contents) else value


def _alike(change: Change) -> tuple[object, ...]:
    """The same for the instances of a class that have changed in the same way."""
    value = address_in(change.value) if change.place.owner is Owner.MODULE else 0
    return change.place, value, change.is_rebound, change.is_new


def _all_classes() -> list[type]:
    found: dict[int, type] = {}
    layer: list[type] = [object]
    while layer:
        below: list[type] = list(chain.from_iterable(map(type.__subclasses__, layer)))
        layer = [each for key, each in dict(zip(map(address, below), below, strict=True)).items() if key not in found]
        found.update(zip(map(address, layer), layer, strict=True))
    return list(found.values())


def _tracked_objects() -> list[object]:
    """Beside other threads, without the tuples: a thread that is still filling one fails if anything refers to it."""
    if not _thread._count():
        return gc.get_objects()
    found: list[object] = []
    fill = map(found.extend, starmap(gc.get_objects, [()]))
    wanted = compress(found, map(is_not, map(type, found), repeat(tuple)))
    drop = starmap(found.clear, [()])
    return list(chain(filter(None, fill), wanted, filter(None, drop)))  # In one native call, no thread gets a turn.


@by_class
def _has_lasting_instances(kind: type) -> bool:
    """pytest keeps the instance of each test method, and never uses it again."""
    if issubclass(kind, type):
        return False
    has_tests = any(name.startswith("test") for base in kind.__mro__ for name in list(state_of(base)))
    return not (has_tests and may_be_a_test_class(kind.__name__))


def _label(kind: type) -> str:
    return f"{home_of(kind)}.{type.__getattribute__(kind, '__qualname__')}"


def _slots(kind: type) -> list[types.MemberDescriptorType]:
    members = (each for base in kind.__mro__ if "__slots__" in state_of(base) for each in state_of(base).values())
    return [each for each in members if type(each) is types.MemberDescriptorType]


def _attributes(instance: object, slots: list[types.MemberDescriptorType]) -> dict[str, object]:
    found = dict(state_of(instance))
    for slot in slots:
        try:
            found[slot.__name__] = slot.__get__(instance)
        except (AttributeError, TypeError):
            continue
    return found
