"""What is known of a code object that shows up in an event or on a stack."""

from functools import cached_property
from types import CodeType

from ..inputs.roles import GENERATED, PROJECT, role_of
from ..inputs.uses import Behaviour, Change, How, Root
from .library_sites import LibrarySite
from .modules import Module, Modules
from .nodes import FUNCTION, Node, cell

_IS_FUNCTION, _HAS_STAR, _HAS_KEYWORDS, _IS_GENERATOR, _CAN_AWAIT = 0x1, 0x4, 0x8, 0x20, 0x80 | 0x200
HARNESS = ("_pytest", "pluggy", "xdist", "execnet", "hypothesis", "coverage", "pytest_asyncio", "pytest_django")
_VARIABLES = (Root.PARAMETER, Root.CLOSURE)


class Site:
    """A function, class body or module of the project."""

    def __init__(self, code: CodeType, module: Module) -> None:
        self.code = code
        self.module = module
        self.line = code.co_firstlineno
        self.is_function = bool(code.co_flags & _IS_FUNCTION)
        self.can_await = bool(code.co_flags & _CAN_AWAIT)
        self.can_pause = self.can_await or bool(code.co_flags & _IS_GENERATOR)
        self.is_asked_by_imports = code.co_qualname == "__getattr__"
        self.nodes = module.entered_at(self.line, code.co_name.startswith("<")) if self.is_function else ()
        self.is_nested = "<locals>" in code.co_qualname
        self.makes_closures = bool(code.co_cellvars) and not self.is_nested

    @cached_property
    def needs_a_look(self) -> bool:
        """At an entry, whatever it keeps or checks."""
        return self.is_asked_by_imports or self.can_pause or self.makes_closures or self.reads_descriptions_by_arguments

    @cached_property
    def behaviour(self) -> Behaviour:
        outline = self.module.source.outline
        if self.nodes and self.nodes[0].kind == FUNCTION:
            candidates = [outline.bodies[self.nodes[0].name].uses]
        else:
            candidates = [statement.uses for statement in outline.statements_at(self.line)]
        is_named = self.code.co_name != "<genexpr>"
        return next(
            (each.behaviours[self.line] for each in candidates if is_named and self.line in each.behaviours),
            Behaviour(),
        )

    @cached_property
    def reads_descriptions_by_arguments(self) -> bool:
        """Itself, or another function of the same body."""
        bodies = self.module.source.outline.bodies
        return any(
            each.kind == FUNCTION and bodies[each.name].uses.reads_descriptions_by_arguments for each in self.nodes
        )

    @property
    def keywords(self) -> tuple[str, ...]:
        """The name of its `**` parameter, if it has one."""
        count = self.code.co_argcount + self.code.co_kwonlyargcount + bool(self.code.co_flags & _HAS_STAR)
        return self.code.co_varnames[count : count + 1] if self.code.co_flags & _HAS_KEYWORDS else ()

    @property
    def is_predicate(self) -> bool:
        bodies = self.module.source.outline.bodies
        return any(node.kind == FUNCTION and bodies[node.name].uses.is_predicate for node in self.nodes)

    @property
    def registries(self) -> list[Node]:
        """The cell of the one that it only files values in, if there is one."""
        bodies = self.module.source.outline.bodies
        names = (bodies[node.name].uses.only_files_in for node in self.nodes if node.kind == FUNCTION)
        return [cell(self.module.path, name) for name in names if name]

    @cached_property
    def is_getter(self) -> bool:
        bodies = self.module.source.outline.bodies
        return any(node.kind == FUNCTION and bodies[node.name].uses.is_getter for node in self.nodes)

    @cached_property
    def may_store(self) -> bool:
        """Itself, or through a call whose result it does not use."""
        return any(each.is_store or each.for_effect for each in self.behaviour.changes) or self.is_nested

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
        self.memoised: set[tuple[str, int]] = set()  # by file and line: the functions that a cache was seen to wrap
        self._generated = LibrarySite(compile("", "<generated>", "exec"), GENERATED)

    def of(self, code: CodeType) -> Site | LibrarySite:
        site = self.known.get(object.__hash__(code))
        if site is None:
            module = self._modules.by_filename.get(code.co_filename)
            role = PROJECT if module else role_of(code.co_filename)
            if not module and role in (PROJECT, GENERATED):
                return self._generated  # Not remembered, which would keep it alive.
            site = self.known[object.__hash__(code)] = Site(code, module) if module else LibrarySite(code, role)
        return site

    def is_memoised(self, code: CodeType) -> bool:
        return (code.co_filename, code.co_firstlineno) in self.memoised


def _modifies(change: Change) -> bool:
    is_method = change.how is How.CALL and change.for_effect and len(change.ref.path) > 1
    return change.is_store or change.how is How.COUNT or is_method
