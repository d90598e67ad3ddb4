"""A function of the project that was entered, with what its text says about the state that it may change."""

import os
import re
from collections.abc import Callable
from functools import cached_property
from types import CodeType, FrameType, ModuleType

from ..inputs.roles import GENERATED, PROJECT, role_of
from ..observe.calls import PART_OF_THE_CALLER
from ..source.uses import Behaviour, Change, How, Root, Uses
from . import objects
from .library_sites import LibrarySite, names_bound_in
from .names.modules import Module, Modules
from .names.nodes import FUNCTION, Node, cell

_IS_FUNCTION, _CAN_PAUSE = 0x1, 0x20 | 0x80 | 0x200
_IN_PYTEST = re.compile(r"\.stash$|^(pytestconfig|request\.config|request\.session)\.\w")
_OF_THE_PROCESS = re.compile(r"getLogger|current|instance|default_|registry|cache|app$|loop$|context")
_VARIABLES = (Root.PARAMETER, Root.CLOSURE)
_CONSTRUCTORS = (
    "__new__",
    "__init__",
    "__post_init__",
    "__init_subclass__",
    "__setstate__",
    "__copy__",
    "__deepcopy__",
)
_BY_COMPUTED_NAME = frozenset({"setattr", "__setattr__", "__dict__", "vars", "globals"})


class Site:
    """A function, class body or module of the project."""

    def __init__(self, code: CodeType, module: Module) -> None:
        self.code = code
        self.module = module
        self.line = code.co_firstlineno
        self.is_function = bool(code.co_flags & _IS_FUNCTION)
        self.can_pause = bool(code.co_flags & _CAN_PAUSE)
        self.is_asked_by_imports = code.co_qualname == "__getattr__"
        self.is_part_of_its_caller = code.co_name in PART_OF_THE_CALLER
        self.is_constructor = code.co_name in _CONSTRUCTORS
        self.nodes = module.entered_at(self.line, code.co_name.startswith("<")) if self.is_function else ()
        self.lazy_parts_of = self._find_lazy_parts() if self.is_function else []
        self._stored_globals: list[tuple[Module, str] | None] | None = None

    @cached_property
    def name(self) -> str:
        """The one by which other code gets to call it: a special method has its class's, a lambda its function's."""
        parts = [each for each in self.code.co_qualname.split(".") if not each.startswith("<")] or [""]
        return parts[-2] if len(parts) > 1 and parts[-1].startswith("__") and parts[-1].endswith("__") else parts[-1]

    @cached_property
    def is_a_plain_method(self) -> bool:
        """It is called by its own name, on an object whose class the caller's text does not show."""
        *owners, name = self.code.co_qualname.split(".")
        return bool(owners) and owners[-1] != "<locals>" and name == self.name

    @cached_property
    def mentions(self) -> frozenset[str]:
        """The names in its code, those of its nested functions, and the original names of what it imports."""
        code = self.code
        names = {*code.co_names, *code.co_freevars, *code.co_cellvars}
        for constant in code.co_consts:
            if type(constant) is str and constant.isidentifier():
                names.add(constant)
            elif type(constant) is CodeType and constant.co_name in PART_OF_THE_CALLER:
                names.update(constant.co_names)
            elif type(constant) is CodeType:
                names.add(self.name if constant.co_name.startswith("<") else constant.co_name)
        for name in code.co_names:
            for statement in self.module.source.outline.binders.get(name, ()):
                names.update(each for ref in statement.imports.get(name, ()) for each in ref.path)
        return frozenset(names)

    @cached_property
    def behaviour(self) -> Behaviour:
        if self.code.co_name == "<genexpr>":
            return Behaviour()
        return next((each.behaviours[self.line] for each in self._uses() if self.line in each.behaviours), Behaviour())

    @cached_property
    def globals_named(self) -> frozenset[tuple[object, str]]:
        """Each with the file of its module."""
        found = (objects.find(self.module, ref) for uses in self._uses() for ref in uses.refs)
        return frozenset((each.namespace.get("__file__"), each.name) for each in found)

    def stores_only_into_its_own(self, name: str) -> bool:
        """Whether it is a method that changes an attribute of this name on its own object, and on no other."""
        paths = [each.ref.path for each in self.behaviour.changes if name in each.ref.path[1:]]
        return bool(paths) and all(path[:2] in (("self", name), ("cls", name)) for path in paths)

    def _find_lazy_parts(self) -> list[str]:
        """The globals whose annotations, or value as a type alias, this code works out. Python keeps the result."""
        name = self.code.co_name
        if name != "__annotate__" and (name.startswith("<") or any(each.kind == FUNCTION for each in self.nodes)):
            return []
        return [each for statement in self.module.source.outline.statements_at(self.line) for each in statement.binds]

    def _uses(self) -> list[Uses]:
        outline = self.module.source.outline
        if self.nodes and self.nodes[0].kind == FUNCTION:
            return [outline.bodies[self.nodes[0].name].uses]
        return [statement.uses for statement in outline.statements_at(self.line)]

    @cached_property
    def is_decorated(self) -> bool:
        """By something that may keep its result."""
        return self.behaviour.is_decorated

    @cached_property
    def is_getter(self) -> bool:
        """It returns an object that it has not just made."""
        return any(uses.is_getter for uses in self._uses())

    @cached_property
    def returns_a_result(self) -> bool:
        return any(uses.returns for uses in self._uses())

    @cached_property
    def names_globals_to_store_into(self) -> bool:
        changes = self.behaviour.changes
        is_global = (each.root in (Root.GLOBAL, Root.RESULT) and _may_store(each) for each in changes)
        return self.is_decorated or any(is_global) or self._keeps_work_with_pytest

    @property
    def _keeps_work_with_pytest(self) -> bool:
        """In a stash, or an attribute of the session. No comparison looks there."""
        stores = (each for each in self.behaviour.changes if each.is_store and each.root is Root.PARAMETER)
        checked = (each for each in stores if not self.behaviour.tested.isdisjoint(each.ref.path[1:]))
        return any(_IN_PYTEST.search(".".join(each.ref.path)) for each in checked)

    def stored_globals(self, modules: Modules, is_opaque: Callable[[object], bool]) -> list[tuple[Module, str] | None]:
        """Its globals that a comparison should look at. None stands for a store that no comparison can see."""
        if self._stored_globals is None:
            found: list[tuple[Module, str] | None] = [None] if self._keeps_work_with_pytest else []
            if self.is_decorated and self.code.co_name == self.code.co_qualname:
                found.append((self.module, self.code.co_name))
            for change in filter(_may_store, self.behaviour.changes):
                if change.root in (Root.GLOBAL, Root.RESULT):
                    found += self._stored_through(change, modules, is_opaque)
            self._stored_globals = list(dict.fromkeys(found))
        return self._stored_globals

    def _stored_through(
        self, change: Change, modules: Modules, is_opaque: Callable[[object], bool]
    ) -> list[tuple[Module, str] | None]:
        target = objects.find(self.module, change.ref)
        homes = modules.by_name.get(str(target.namespace.get("__name__")), ())
        is_checked = change.how is How.SUPPLY or change.is_checked
        is_checked |= change.is_store and not self.behaviour.tested.isdisjoint((*change.ref.path[-1:], target.name))
        if not homes and change.how in (
            How.CALL,
            How.SUPPLY,
        ):  # A library's function. What it is handed is more likely to change.
            is_checked = (is_checked or change.ref.path[0] in self.behaviour.tested) and not self.takes_what_it_keeps
        is_hidden = not homes or objects.is_a(target.value, ModuleType) or is_opaque(target.value)
        if change.root is Root.RESULT:
            is_hidden = not homes and bool(_OF_THE_PROCESS.search((target.name, *target.rest)[-1]))
        if is_hidden and is_checked and target.value is not os.environ:  # Its readers inherit from its writers anyway.
            return [None]
        return [
            (home, target.name) for home in homes if change.root is Root.GLOBAL and home.namespace is target.namespace
        ]

    def stores(self, name: str, *, into: bool) -> bool:
        """Whether it binds the name, other than to count. With `into`, also whether it may change the name's object."""
        if name in self.counted:
            return False
        return name in self._bound or (into and name in self.filled)

    def modifies(self, name: str) -> bool:
        """As `stores`, but handing the object to other code does not count."""
        return name in self._bound or any(name in each.ref.path for each in filter(_modifies, self.behaviour.changes))

    def fills(self, name: str) -> bool:
        """Whether it changes what a function or property of this name gives, or has other code do that."""
        return any(name in each.ref.path for each in self.behaviour.changes if each.is_store or each.how is How.SUPPLY)

    def is_beside(self, other: "Site") -> bool:
        """In the same class, or else in the same module."""
        is_a_method = "." in other.code.co_qualname
        return self.own_cells == other.own_cells if is_a_method else self.module is other.module

    def checks(self, name: str) -> bool:
        """Whether a condition looks at an attribute or a global of this name."""
        return name in self.behaviour.tested and name not in self.code.co_varnames

    def has_as_an_attribute(self, name: str) -> bool:
        """False if the name is only that of a variable here."""
        return name in self._attributes

    @cached_property
    def _attributes(self) -> frozenset[str]:
        texts = (each for each in self.code.co_consts if type(each) is str)
        return frozenset(texts).union(*(uses.attributes for uses in self._uses()))

    @cached_property
    def calls_an_argument(self) -> bool:
        changes = self.behaviour.changes
        return any(each.how is How.CALL and each.root is Root.PARAMETER and not each.ref.path[1:] for each in changes)

    @cached_property
    def counted(self) -> frozenset[str]:
        return frozenset(each.ref.path[-1] for each in self.behaviour.changes if each.how is How.COUNT)

    @cached_property
    def rebinds(self) -> list[str]:
        """The globals of its module that it may bind."""
        return [each.ref.path[0] for each in self.behaviour.changes if each.rebinds_a_global]

    @cached_property
    def supplied(self) -> frozenset[str]:
        """The names of objects that it calls after finding something lacking in them."""
        return frozenset(name for each in self.behaviour.changes if each.how is How.SUPPLY for name in each.ref.path)

    @cached_property
    def stores_by_computed_name(self) -> bool:
        return not _BY_COMPUTED_NAME.isdisjoint(self.code.co_names) and not self.is_constructor

    @cached_property
    def stores_into_an_argument(self) -> bool:
        return any(each.is_store and each.root in _VARIABLES for each in self.behaviour.changes)

    @cached_property
    def takes_what_it_keeps(self) -> bool:
        """It stores an argument, or hands one to a call whose result it does not use."""
        own = self.behaviour.parameters[:1] if "." in self.code.co_qualname else ()
        for change in self.behaviour.changes:
            is_handed_on = change.how is How.PASS and change.for_effect and change.root is Root.PARAMETER
            if change.stores_argument or change.is_from_argument or (is_handed_on and change.ref.path[:1] != own):
                return True
        return False

    @cached_property
    def fills_a_result(self) -> bool:
        return any(each.root is Root.RESULT or each.how is How.SUPPLY for each in self.behaviour.changes)

    @cached_property
    def _bound(self) -> frozenset[str]:
        names = {each.ref.path[-1] for each in self.behaviour.changes if each.how is How.SET and each.ref.path}
        return frozenset(names).union(names_bound_in(self.code))

    @cached_property
    def filled(self) -> frozenset[str]:
        changes = (each for each in self.behaviour.changes if _may_store(each))
        return frozenset(name for each in changes for name in each.ref.path)

    @cached_property
    def own_cells(self) -> list[Node]:
        """Reached by whoever names or enters the function."""
        return [cell(self.module.path, node.name.partition(".")[0]) for node in self.nodes]

    @cached_property
    def changes_own_state(self) -> bool:
        """It stores into a variable of an enclosing function, or into a default value."""
        changes = self.behaviour.changes
        return any(each.root in (Root.CLOSURE, Root.DEFAULT) and _modifies(each) for each in changes)

    @cached_property
    def may_change_a_class(self) -> list[Change]:
        """Changes through parameters and closures, less the most common kind: setting an attribute of `self`."""
        changes = (each for each in self.behaviour.changes if each.root in _VARIABLES and _modifies(each))
        own = {each.ref.path for each in self.behaviour.changes if each.how is How.SET and self._is_instance(each)}
        changes = (each for each in changes if each.ref.path[:2] not in own)
        is_deep = {How.CALL: 3, How.SET: 3, How.COUNT: 3, How.FILL: 2}
        return [
            each
            for each in changes
            if len(each.ref.path) >= is_deep[each.how] or (each.how is not How.CALL and not self._is_instance(each))
        ]

    def is_nested_in(self, other: "Site") -> bool:
        return other.module is self.module and self.code.co_qualname.startswith(other.code.co_qualname + ".<locals>.")

    def _is_instance(self, change: Change) -> bool:
        return change.ref.path[0] == "self" and "meta" not in self.code.co_qualname.lower()


class Sites:
    def __init__(self, modules: Modules) -> None:
        self._modules = modules
        self.known: dict[int, Site | LibrarySite] = {}  # by address: hashing a code object is slow
        self._generated = LibrarySite(compile("", "<generated>", "exec"), GENERATED, {})
        self._generated.is_function = True

    def at(self, frame: FrameType) -> Site | LibrarySite:
        return self.of(frame.f_code, frame.f_globals)

    def of(self, code: CodeType, namespace: dict[str, object]) -> Site | LibrarySite:
        site = self.known.get(objects.address(code))
        if site is None:
            module = self._modules.by_filename.get(code.co_filename)
            role = PROJECT if module else role_of(code.co_filename)
            if not module and role in (PROJECT, GENERATED):
                return self._generated  # Not remembered, which would keep it alive.
            site = Site(code, module) if module else LibrarySite(code, role, namespace)
            self.known[objects.address(code)] = site
        return site


def _modifies(change: Change) -> bool:
    is_method = change.how is How.CALL and change.for_effect and len(change.ref.path) > 1
    return change.is_store or change.how is How.COUNT or is_method


def _may_store(change: Change) -> bool:
    """Itself, or through the function that it hands the object to."""
    return change.how in (How.PASS, How.SUPPLY) or (change.how is not How.COUNT and _modifies(change))
