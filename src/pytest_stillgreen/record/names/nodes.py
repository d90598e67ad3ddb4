"""The vertices of the dependency graph, and the scopes that observations belong to."""

from collections.abc import Iterable, Sequence, Set
from typing import NamedTuple

from ...inputs import imported
from ...inputs.model import Fact

# Kinds of node. `where` is a file of the project unless noted.
FUNCTION = "function()"  # `number` has a bit for each part that a call was seen not to need
NAME = "name()"  # `number` is one of the three below
VALUE = "value()"  # a name whose value after collection is plain data
DEFINITION = "definition()"  # the statements that bind a name; `number` is as for NAME
BINDING = "binding()"  # a name that is only stored into
STATEMENT = "statement()"
ENTERED_STATEMENT = "entered()"  # a lambda or generator expression in it ran
WHOLE = "whole()"  # every name of the module; `number` is 1 to leave out the modules that those stand for
ONE_OF_ALL = "one-of-all()"  # a module, for code that may look into any; with its name, only its annotations
ANNOTATIONS = "annotations()"  # `where` is a dotted module name; an empty `name` stands for all
PRESENCE = "presence()"  # the module imports without error
LOADING = "loading()"  # all that its import does; `number` is 1 where the text of the file counts anyway
IMPORTS = "imports()"  # a module that loads after collection does so without error, and with the same effects
IMPORT = "import()"  # `name` is a dotted module name
SEARCH = "search()"  # `where` holds the folders that were searched; `number` is 1 in a child
REFERENCE = "reference()"  # `name` is a module, a colon and a chain of names; `number` is one of the three below
LOOKUP = "lookup()"  # `name` is a dotted name resolved at run time; `number` is as for WHOLE
MENTION = "mention()"  # `name` occurs in generated code; `number` is 1 if it is looked up in some module
PACKAGE = "package()"  # `name` is an installed top-level package
TOPIC = "topic()"  # `name` is one that an adapter has made
CELL = "cell()"

AS_A_VALUE, CALLED, IMPORTED = range(3)
COMPUTED_NAMES = 1  # the globals that it looks up by a computed text


class Node(NamedTuple):
    kind: str
    where: str = ""
    name: str = ""
    number: int = 0


Vertex = Node | Fact


def without(part: int, nodes: Iterable[Node]) -> tuple[Node, ...]:
    return tuple(node._replace(number=node.number | part) if node.kind == FUNCTION else node for node in nodes)


def cell(where: str, name: str = "") -> Node:
    """State that outlives an item. Whoever reaches a cell inherits the inputs of the work kept in it."""
    return Node(CELL, where, name)


OF_LIBRARIES = "<effects>"
AMBIENT = cell("<ambient>")  # reached by every item
ALL_MODULES = cell("<all modules>")
ALL_ANNOTATIONS = cell("<all annotations>")
SUBCLASSES = cell(OF_LIBRARIES, imported.SUBCLASSES)
UNPINNED = cell("<unpinned>")  # no item reaches it: it marks the statements that may change what others find
UNREPEATABLE = cell("<unrepeatable>")  # stays empty: it marks the imports that would go otherwise outside their test
FORKS = cell("<forks>")  # reached by forking
LAYOUT = cell("<layout>")  # stays empty: it marks the items that read source text or line numbers


def unmangled(name: str) -> str:
    """A private method's own name lacks the class that its callers' has."""
    return name[max(0, name.find("__")) :] if name[:1] == "_" else name


def attribute_cell(name: str) -> Node:
    return cell("<attribute>", unmangled(name))


def work_cell(function: Node) -> Node:
    """For the work that a function has kept. Reached by entering it."""
    return cell(f"<work> {function.where}", function.name)


def file_cell(path: str) -> Node:
    """Reached by using anything that a test file has defined."""
    return cell("<test file>", path)


def package_cell(name: str) -> Node:
    return cell(OF_LIBRARIES, name)


def search_cell(module: str) -> Node:
    return cell("<search>", module)


class Scope:
    """A stretch of work: an item, a shared fixture, a statement at import, or the reads of one function."""

    __slots__ = ("covered", "given", "is_statement", "item", "nodes", "outputs", "stands_for")

    def __init__(self, item: str = "", stands_for: Node | None = None) -> None:
        self.item = item  # the node id, if this is an item
        self.stands_for = stands_for
        self.is_statement = stands_for is not None and stands_for.kind == STATEMENT
        self.nodes: set[Vertex] = set()
        self.given: Sequence[Scope] = ()  # Their results went into it, as a shared fixture's or a parameter's do.
        self.outputs: set[str] = set()
        self.covered: set[str] = set()  # pieces, while coverage is measured

    def add(self, nodes: Iterable[Vertex]) -> None:
        self.nodes.update(nodes)

    def as_inputs(self) -> Set[Vertex]:
        """For other work that uses what this has left behind."""
        if self.stands_for:
            return {self.stands_for}
        return self.nodes.union(*(each.as_inputs() for each in self.given)) if self.given else self.nodes


def give(owners: Iterable[Scope], *nodes: Vertex) -> None:
    for owner in owners:
        owner.add(nodes)
