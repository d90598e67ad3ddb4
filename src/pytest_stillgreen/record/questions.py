"""The questions that a run can answer, and what adapters use to add those of a library."""

from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from types import FrameType, FunctionType
from typing import NamedTuple

from ..inputs.bases import IMPORT, VALUE
from ..inputs.current import CurrentDigests
from ..inputs.masks import SHORTEST_SECRET
from ..inputs.model import ABSENT, Fact, Kind
from ..source.outline import Statement
from .imports.answers import what_it_does
from .imports.effects import Claim, Effects
from .library_sites import cell_of
from .names import nodes
from .names.graph import Graph
from .names.modules import Module, Modules
from .names.nodes import Node, Scope, Vertex, cell, give
from .objects import address
from .routing import Router
from .state.libraries import entry_cell
from .state.tracker import Tracker


class Answerer(NamedTuple):
    """Both get the topic, and the question without its first word."""

    answer: Callable[[str, str], str]
    load: Callable[[str, str], object] | None = None  # Imports what the answer needs. Never in the process that tests.


class Questions:
    def __init__(
        self,
        today: CurrentDigests,
        modules: Modules,
        graph: Graph,
        router: Router,
        taps: dict[Node, Callable[[FrameType], None]],
        effects: Effects,
        state: Tracker,
    ) -> None:
        self.today, self.modules, self._graph, self._router, self._taps = today, modules, graph, router, taps
        self._effects, self._state = effects, state
        self.after_collection: list[Callable[[], None]] = []
        self.answerers = {VALUE: Answerer(self._value), IMPORT: Answerer(self._import, self._load)}
        self.before_loading: list[Callable[[], None]] = []  # make the process as the first test would find it
        self._is_collecting, self.have_tests_begun = True, False
        self._scope: Scope | None = None
        self._keys: set[int] = set()
        self._pending: list[tuple[list[Scope], Callable[[], Iterable[Vertex]]]] = []

    def answer(self, topic: str, question: str) -> Fact:
        word, _, rest = question.partition(" ")
        return Fact(Kind.ANSWER, topic, question, self.answerers[word].answer(topic, rest))

    def topic(self, name: str, roots: Sequence[Vertex]) -> Node:
        """Stands for the roots, for work that notes each answer that it takes from them."""
        self._graph.topics[name] = roots
        return Node(nodes.TOPIC, name=name)

    def tap(self, function: FunctionType, handler: Callable[[FrameType], None]) -> None:
        """The handler gets the frame of each call."""
        self._taps[cell_of(function.__code__)] = handler
        self._router.observer.calls.watch(function)

    def keeps_by_name(self, function: FunctionType, parameter: str) -> None:
        """The function caches its work under this argument, and is called for each use of it."""
        code = function.__code__
        if parameter not in code.co_varnames[: code.co_argcount]:
            raise TypeError(parameter)
        self._state.libraries.keyed[cell_of(code)] = parameter
        self.tap(function, lambda frame: self.give(frame.f_back, entry_cell(cell_of(code), frame.f_locals[parameter])))

    def takes_code_only_from_calls(self, *packages: str) -> None:
        """No class or function gets into an object of these packages just by being defined."""
        self._effects.targets.aliases.passive_packages.update(packages)

    def changes_nothing_through(self, *classes: type) -> None:
        """Code that is handed an instance at import leaves alone what that holds."""
        self._effects.targets.aliases.closed_classes += classes

    def give(self, frame: FrameType | None, *inputs: Vertex) -> None:
        """To the work that this frame is part of."""
        give(self._router.nearest_owners(frame), *inputs)

    def is_first_time(self, key: object) -> bool:
        """In the current scope. During an import it always is."""
        scope = self._router.plain_scope()
        if scope is not self._scope:
            self._scope, self._keys = scope, set()
        is_known = address(key) in self._keys
        self._keys.add(address(key))
        return scope is None or not is_known

    def give_to_all_work(self, frame: FrameType, *inputs: Vertex) -> None:
        """For what is reported only the first time: any function of the scope may use it again."""
        owners = self._router.nearest_owners(frame)
        give([*owners, self._router.unplaced(owners[-1])], *inputs)

    def give_later(self, frame: FrameType | None, inputs: Callable[[], Iterable[Vertex]]) -> None:
        """They are worked out when collection is over, and no import is under way."""
        self._pending.append((self._router.nearest_owners(frame), inputs))

    def give_to_forks(self, *inputs: Vertex) -> None:
        """No tap reports from there."""
        self.keep(nodes.FORKS, *inputs)

    def give_to_readers(self, attributes: Iterable[str], *inputs: Vertex) -> None:
        """To the functions that name one of these, once tests have begun."""
        for name in attributes:
            self.keep(self._state.readers.cell_of_attribute(name), *inputs)

    def keep(self, target: Node, *inputs: Vertex) -> None:
        self._graph.reachability.keep(target, inputs)

    def patch(self, owner: object, name: str, replacement: object) -> None:
        self._router.observer.core.patch(owner, name, replacement)

    def statement_of(self, frame: FrameType) -> Scope | None:
        """The one that is being imported."""
        owner = self._router.owners(frame)[-1]
        return owner if owner.is_statement else None

    def depends_on_its_test(self, frame: FrameType) -> None:
        """An import that is under way would go otherwise without what the test has set up."""
        if statement := self.statement_of(frame):
            statement.add([nodes.UNREPEATABLE])

    def holds_a_secret(self, question: str) -> bool:
        """Questions are stored as text, and the values of variables must not be."""
        values = map(self.today.variables.initial.get, self.today.variables_read)
        return any(each and len(each) >= SHORTEST_SECRET and each in question for each in values)

    def claim(self, rule: Callable[[Module, Statement], Claim | None]) -> None:
        """The rule is asked about the statements that run during collection."""
        self._effects.claims.append(rule)

    def all_claimed(self, topic: str) -> list[Vertex]:
        return [self.today.fact(Kind.EFFECTS, topic), cell(nodes.OF_LIBRARIES, topic)]

    def redirect(self, rule: Callable[[str, FrameType], Sequence[Vertex] | None]) -> None:
        """Where a library looks a module up by name, the rule may give what counts in place of all of the module."""
        self._router.lookup_rules.append(rule)

    def end_collection(self) -> None:
        self._is_collecting = False

    def settle(self) -> None:
        if self._is_collecting:
            return
        if self.have_tests_begun:  # for a library that is loaded late
            self.begin_tests()
        pending, self._pending = self._pending, []
        for owners, inputs in pending:
            give(owners, *inputs())

    def begin_tests(self) -> None:
        self.have_tests_begun = True
        while self.after_collection:
            self.after_collection.pop()()

    def _value(self, topic: str, name: str) -> str:
        module = self.modules.by_path.get(self.today.places.absolute(topic.removesuffix(f": {name}")))
        return module.values.get(name, ABSENT) if module else ABSENT

    def _import(self, file: str, _: str) -> str:
        module = self.modules.by_path.get(self.today.places.absolute(file))
        return what_it_does(module, self.modules) if module else ABSENT

    def _load(self, file: str, names: str) -> None:
        """Through the module that had led to it, as the order may decide whether a cycle of imports works."""
        for name in names.split():
            import_module(name)
