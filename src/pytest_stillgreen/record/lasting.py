"""Which objects may outlive the item under way, judged by those that were there before it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from types import CodeType, FrameType, FunctionType, GeneratorType, SimpleNamespace

from ..inputs.roles import PROJECT
from ..inputs.uses import Root
from ..observe.taps import functions_behind
from . import objects
from .modules import Modules
from .objects import address
from .retention import Holder

# A method goes quiet after this many calls in an item, unless an instance of its class is known to last.
SAMPLED_CALLS_PER_ITEM = 4
_OF_PYTEST = "_pytest."
_OTHERS_WITHOUT_WEAK_REFERENCES = (defaultdict, SimpleNamespace)


class Lasting:
    def __init__(self, modules: Modules) -> None:
        self._modules = modules.by_path
        self._modules_searched = 0
        self.kinds: set[int] = set()
        self._originals: set[int] = set()  # those of `_objects` that were there before the first item
        self.parameters: Iterable[object] = ()  # of the item under way, until they are looked into
        self.is_collecting = True  # Any object may last.
        self._objects: set[int] = set()  # the project's, and others that have no weak references

    def note(self, found: Sequence[object], *, containers: bool) -> None:
        kinds = objects.kinds_among(found)
        self.kinds.update(address(base) for kind in kinds for base in objects.classes_of(kind))
        listed = [
            *(each for each in kinds if is_slotted(each) or _is_of_the_project(each)),
            *(objects.CONTAINERS if containers else ()),
            *_OTHERS_WITHOUT_WEAK_REFERENCES,
        ]
        self._objects.update(map(address, objects.instances_among(found, listed)))

    def note_originals(self) -> None:
        self._originals = set(self._objects)

    def is_original(self, value: object) -> bool:
        return self.is_collecting or address(value) in self._originals

    def has(self, value: object) -> bool:
        return self.is_collecting or address(value) in self._objects

    def is_older_than_the_item(self, value: object) -> bool:
        self._note_parameters()
        return not self.is_collecting and self.has(value)

    def has_kind_of(self, value: object) -> bool:
        return self.is_collecting or address(type(value)) in self.kinds

    def note_tables(self) -> None:
        """Call this when no import is under way. The collector's list of objects lacks most plain tables."""
        self._note_parameters()
        if len(self._modules) > self._modules_searched:
            modules = list(self._modules.values())[self._modules_searched :]
            self._modules_searched += len(modules)
            for value in {address(each): each for module in modules for each in _data_in(module.namespace)}.values():
                self._note_tables_in(value)

    def is_worth_holding(self, holder: object, argument: object, store: Holder, frame: FrameType) -> bool:
        """Holding an object without weak references delays its release, so it must look long-lived."""
        if self.has(holder):
            return True
        if type(holder) not in objects.CONTAINERS:
            return _is_of_pytest(type(holder))
        return holder is not argument or store.root is not Root.PARAMETER or _is_from_the_caller(holder, frame)

    def _note_parameters(self) -> None:
        given, self.parameters = self.parameters, ()
        for value in given:
            self._note_tables_in(value)

    def _note_tables_in(self, value: object) -> None:
        found = objects.reachable(*objects.kept_by(value))
        self._objects.update(map(address, objects.instances_among(found, objects.CONTAINERS)))


def kept_natively(found: Sequence[object]) -> Iterator[CodeType]:
    """The functions whose work stays in these objects, with no store in any source."""
    for each in objects.instances_among(found, [defaultdict, GeneratorType]):
        if isinstance(each, GeneratorType):
            yield each.gi_code
        elif isinstance(each, defaultdict) and each.default_factory is not None:
            yield from (function.__code__ for function in functions_behind(each.default_factory))


def _data_in(namespace: dict[str, object]) -> Iterator[object]:
    """Containers, and the project's classes and their instances."""
    for name, value in list(namespace.items()):
        if type(value) is not FunctionType and not str(name).startswith("__"):
            is_plain = type(value) in (*objects.CONTAINERS, tuple, SimpleNamespace, partial)
            yield from [value] if is_plain or objects.role_of_class(value) == PROJECT else ()


def _is_of_the_project(kind: type) -> bool:
    return bool(kind.__weakrefoffset__) and objects.role_of_class(kind) == PROJECT


def is_slotted(kind: type) -> bool:
    """Its instances have state, and no weak references."""
    if kind.__weakrefoffset__ or "__slots__" not in vars(kind):
        return False
    return not objects.home_of(kind).startswith((__name__.partition(".")[0], _OF_PYTEST))


def _is_of_pytest(kind: type) -> bool:
    """Each item has several such objects, so they are not listed. Any of them may last."""
    return objects.home_of(kind).startswith(_OF_PYTEST)


def _is_from_the_caller(holder: object, frame: FrameType) -> bool:
    caller = frame.f_back
    if caller is None:
        return False
    code = caller.f_code
    if objects.is_in(holder, caller.f_globals, code.co_names):
        return True
    return code.co_varnames[:1] == ("self",) and objects.is_among(holder, caller.f_locals.get("self"), code.co_names)
