"""The variables of one function, and what the chains of names in it stand for once all of them are known."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from .checks import asked_by, checked_by
from .syntax import (
    Chain,
    bare_names,
    chain_of,
    held_by,
    innermost_call,
    last_name,
    names_in,
    nodes_in,
    root_of,
    text_of,
    variables_in,
)
from .uses import ALL_ATTRIBUTES, ITS_RESULT, Behaviour, Change, How, Ref, Root, Uses

_MISSING_FROM = ("difference", "len")


class Touch(NamedTuple):
    """A `Change` whose root is not known yet."""

    how: How
    chain: Chain
    stored: frozenset[str] = frozenset()  # the variables whose values it stores as they are
    made_from: frozenset[str] = frozenset()  # for a SET: all the variables in the value
    for_effect: bool = False
    decorates: bool = False
    of_element: bool = False


@dataclass(eq=False)
class Namespace:
    parent: "Namespace | None"
    behaviour: Behaviour
    bound: set[str] = field(default_factory=set)
    bound_in_classes: set[str] = field(default_factory=set)  # Until then, a class body finds the global.
    declared: set[str] = field(default_factory=set)  # global or nonlocal
    globals: set[str] = field(default_factory=set)
    lasting: set[str] = field(default_factory=set)  # parameters with a mutable default
    imports: dict[str, list[Ref]] = field(default_factory=dict)
    aliases: dict[str, list[Chain]] = field(default_factory=dict)
    whole_aliases: set[str] = field(
        default_factory=set
    )  # may stand for the end of a chain, and not just for an element
    results: dict[str, list[Chain]] = field(default_factory=dict)  # the functions whose results a variable holds
    values: dict[str, list[ast.AST]] = field(default_factory=dict)  # all that is assigned to a variable
    loads: set[Chain] = field(default_factory=set)
    calls: set[Chain] = field(default_factory=set)  # loaded only to be called
    annotations: set[Chain] = field(default_factory=set)
    guards: set[Chain] = field(default_factory=set)  # one that starts with "" has an unknown root
    lacking: set[Chain] = field(default_factory=set)  # by the conditions around the place being read
    changed_results: list[Chain] = field(default_factory=list)  # the callees
    looked_into: set[Chain] = field(default_factory=set)  # the callees whose result is checked for an entry
    returned: list[ast.AST] = field(default_factory=list)
    touches: list[Touch] = field(default_factory=list)
    in_class: bool = False

    def binder_of(self, name: str) -> "Namespace | None":
        """The function in which `name` is local. None for a global."""
        scope = self
        while scope.parent is not None and name not in scope.globals:
            if name in scope.bound and name not in scope.declared:
                return scope
            scope = scope.parent
        return None

    def is_outer(self, chain: Chain) -> bool:
        return bool(chain) and (self.binder_of(chain[0]) is not self or chain[0] in self.aliases)

    def bind(self, name: str | None) -> None:
        if name:
            (self.bound_in_classes if self.in_class else self.bound).add(name)

    def condition(self, test: ast.AST) -> None:
        self.behaviour.tested |= names_in(test)
        for each in checked_by(test):
            self.guard(each)

    def loop(self, over: ast.AST) -> None:
        """An empty one skips the body, and it may be what is missing from some table."""
        chain = chain_of(over)
        self.behaviour.tested.update(chain[1:][-1:])
        for each in (over, *(self.values.get(chain[0], ()) if len(chain) == 1 else ())):
            differences = (
                part for part in nodes_in(each) if type(part) is ast.BinOp or last_name(part) in _MISSING_FROM
            )
            self.behaviour.tested.update(*(names_in(part) - {"self", "cls"} for part in differences))

    def guard(self, node: ast.AST) -> None:
        chain = root_of(node)[0] or (("", node.attr) if isinstance(node, ast.Attribute) else ())
        if chain:
            self.guards.add(_as_an_attribute(node) or chain)
        if type(node) is ast.Subscript:
            self.looked_into.update(self._callees(node.value) if type(node.value) in (ast.Name, ast.Call) else ())

    def touch(self, how: How, node: ast.AST, value: ast.AST | None = None, **flags: bool) -> None:
        chain, exact = root_of(node)
        if chain:
            how = How.FILL if how is How.SET and not exact else how
            made_from = variables_in(value) if how is How.SET and value else frozenset()
            touch = Touch(how, chain, bare_names(value), made_from, of_element=how is How.PASS and not exact, **flags)
            self.touches.append(touch)
            if how is How.FILL and value and self.parent and (attribute := _as_an_attribute(node)):
                self.touches.append(touch._replace(how=How.SET, chain=attribute))
        elif how is not How.PASS and (how is not How.CALL or any(flags.values())) and (call := innermost_call(node)):
            self.changed_results.append(root_of(call.func)[0])  # `get_app().add(...)`
            self.touch(How.CALL, call.func, decorates=flags.get("decorates", False))

    def assigns(self, name: str, sources: Iterable[ast.AST]) -> None:
        for source in sources:
            chain, exact = root_of(source)
            if chain:
                self.aliases.setdefault(name, []).append(chain)
                self.whole_aliases.update([name] if exact else ())
            elif callees := self._callees(source):
                self.results[name] = list(dict.fromkeys([*self.results.get(name, ()), *callees]))

    def may_lack(self, chain: Chain) -> bool:
        """Whether the conditions here may have found something missing in the object, or in an answer of its."""
        asked = (
            each for lacking in self.lacking for value in self.values.get(lacking[0], ()) for each in asked_by(value)
        )
        return bool(chain) and any(each[: len(chain)] == chain for each in (*self.lacking, *asked))

    def resolve(self, uses: Uses) -> None:
        uses.refs.update(ref for chain in self.loads for ref in self._refs(chain))
        uses.called.update(ref for chain in self.calls for ref in self._refs(chain))
        uses.annotations.update(ref for chain in self.annotations for ref in (Ref("", chain), *self._refs(chain)))
        uses.returns.update(
            ref for each in self.returned for callee in self._callees(each) for ref in self._refs(callee)
        )
        changes = self.behaviour.changes
        for callee in self.changed_results:
            is_checked = not self.behaviour.tested.isdisjoint(callee[-1:]) or callee in self.looked_into
            changes.update(self._of_result(callee, is_checked))
            changes.update(self._in_result(callee) if is_checked else ())
        for touch in self.touches:
            changes.update(self._changes(touch, touch.chain, set()))
        self._resolve_guards()

    def _refs(self, chain: Chain) -> list[Ref]:
        """None, if the chain starts at a variable that no import binds."""
        binder = self.binder_of(chain[0])
        if binder is None:
            return [Ref("", chain)]
        refs = [Ref(ref.module, ref.path + chain[1:]) for ref in binder.imports.get(chain[0], ())]
        return [*refs, Ref("", chain)] if chain[0] in self.bound_in_classes else refs

    def _callees(self, value: ast.AST) -> list[Chain]:
        """The functions whose result the value may be, or be a part of."""
        if chain := root_of(value)[0]:
            return self.results.get(chain[0], [])
        match value, innermost_call(value):
            case ast.Call(func=ast.Attribute(value=ast.Call(func=ast.Name(id="super")), attr=method)), _:
                return [(instance, method) for instance in self.behaviour.parameters[:1]]
            case _, ast.Call(func=function):
                name, *rest = callee = root_of(function)[0]
                if (
                    not rest and name not in self.whole_aliases
                ):  # As with a class from a table, which makes a new object.
                    return [callee]
                through = (alias + tuple(rest) for alias in self.aliases.get(name, ()))
                return [callee, *through, *self.results.get(name, ())]
        return []

    def _of_result(self, callee: Chain, is_checked: bool) -> Iterator[Change]:
        for ref in self._refs(callee):
            yield Change(How.FILL, Root.RESULT, ref, is_checked=is_checked)

    def _changes(self, touch: Touch, chain: Chain, followed: set[str]) -> Iterator[Change]:
        name, behaviour = chain[0], self.behaviour
        binder = self.binder_of(name)
        flags = (
            touch.for_effect,
            touch.decorates,
            not touch.stored.isdisjoint(behaviour.parameters),
            self._is_from_an_argument(touch),
            touch.of_element,
        )
        if binder is None or name in binder.imports:
            yield from (Change(touch.how, Root.GLOBAL, ref, *flags) for ref in self._refs(chain))
        elif binder.behaviour is not behaviour:
            yield Change(touch.how, Root.CLOSURE, Ref("", chain), *flags)
        elif name in behaviour.parameters:
            yield Change(touch.how, Root.DEFAULT if name in binder.lasting else Root.PARAMETER, Ref("", chain), *flags)
        if touch.how is How.START and binder is self:
            yield from (
                Change(How.START, Root.GLOBAL, ref) for each in self.results.get(name, ()) for ref in self._refs(each)
            )
        if (binder is self or self.parent is None) and name in self.results and _changes_its_object(touch, chain):
            checked = behaviour.tested.union(guard[0] for guard in self.guards)
            is_checked = name in checked or not checked.isdisjoint(followed)  # or a part of it, under another name
            for callee in self.results[name]:
                yield from self._of_result(callee, is_checked)
            if chain in self.guards or touch.chain in self.guards:
                yield from (each for callee in self.results[name] for each in self._in_result(callee))
        if name not in followed:
            owner, reaches_elements = binder or self, touch.how is How.PASS or bool(followed)
            followed.add(name)
            values = owner.values.get(name, ()) if reaches_elements else ()
            held = [(part, exact) for value in values for part, exact in map(root_of, held_by(value)) if part]
            # An element of the variable may be all of what it holds.
            may_be_whole = name in owner.whole_aliases or any(exact for _, exact in held)
            touch = touch._replace(of_element=touch.how is How.PASS and not may_be_whole)
            for alias in {*owner.aliases.get(name, ()), *(part for part, _ in held)}:
                yield from self._changes(touch, alias + chain[1:], followed)

    def _is_from_an_argument(self, touch: Touch) -> bool:
        """A table has a place for each key. One value for all calls comes from the arguments of the first."""
        sources = list(touch.made_from)
        for name in sources:
            sources += set().union(*map(variables_in, self.values.get(name, ()))).difference(sources)
        return any(name in self.behaviour.parameters for name in sources if name not in ("self", "cls", touch.chain[0]))

    def _in_result(self, callee: Chain) -> Iterator[Change]:
        """A method may hand out a part of its object, or a global."""
        if callee[1:] and callee[0] in self.behaviour.parameters:
            yield Change(How.SUPPLY, Root.PARAMETER, Ref("", (*callee, ITS_RESULT)))

    def _resolve_guards(self) -> None:
        behaviour = self.behaviour
        behaviour.tested.update(
            *(names_in(each) for name in list(behaviour.tested) for each in self.values.get(name, ()))
        )
        for origins in (self.aliases, self.results):
            behaviour.tested.update(*(chain for name in list(behaviour.tested) for chain in origins.get(name, ())))
        behaviour.tested.update(name for guard in self.guards for name in guard)


def _as_an_attribute(node: ast.AST) -> Chain:
    """`a.b` for `a.__dict__["b"]` and `vars(a)["b"]`. Empty for any other expression."""
    chain, key = root_of(node)[0], text_of(node.slice) if isinstance(node, ast.Subscript) else ""
    return (*chain[:-1], key) if key and chain[-1:] == (ALL_ATTRIBUTES,) else ()


def _changes_its_object(touch: Touch, chain: Chain) -> bool:
    is_method = touch.how is How.CALL and touch.for_effect
    return touch.how in (How.FILL, How.SUPPLY) or (len(chain) > 1 and (touch.how is How.SET or is_method))
