"""The names that pytest looks up for an item, or hands to its fixtures and hooks. No code need mention them."""

from collections.abc import Iterable, Iterator
from typing import Any

import pytest

from ...inputs.model import Kind
from ...inputs.roles import package_of
from ...observe.libraries.taps import functions_behind
from ...record.names import nodes
from ...record.names.nodes import Node, Vertex
from ...record.objects import address, home_of, state_of
from ...record.recorder import Recorder
from ...source.outline import ANY_NAME, MARKS
from .configuration import Configuration
from .items import fixtures_of

# pytest makes one fixture of each pair.
_SETUP_NAMES = (
    "setup_function",
    "teardown_function",
    "setup_module",
    "teardown_module",
    "setUpModule",
    "tearDownModule",
)
_DEFINITIONS = (nodes.FUNCTION, nodes.NAME)


class Roots:
    def __init__(self, recorder: Recorder, configuration: Configuration) -> None:
        self._today, self._modules, self._configuration = recorder.today, recorder.modules, configuration
        self._last_parent: tuple[object, list[Node], list[str]] = (None, [], [])
        self._of_fixture: dict[object, tuple[list[Node], list[str]]] = {}
        self._wrappers: dict[int, list[Node]] = {}  # by the address of what they wrap
        self._read_from_test_modules: set[str] = set()
        self._modules_seen = 0

    def of_item(self, item: pytest.Item) -> Iterator[Vertex]:
        path = str(item.path)
        if item.parent is not self._last_parent[0]:
            self._last_parent = (item.parent, *self._around(item))
        _, shared, classes = self._last_parent
        yield from shared
        yield from _warning_classes(item)
        if package := package_of(path):
            yield Node(nodes.PACKAGE, name=package)
        elif path in self._modules.by_path and isinstance(item, pytest.Function):
            yield Node(nodes.NAME, path, ".".join([*classes, item.originalname]))
            yield from self._inherited(item)
            self._catch_up()
            yield from _names_in(path, self._read_from_test_modules)
        elif path in self._modules.by_path and isinstance(item, pytest.DoctestItem):
            yield Node(nodes.WHOLE, path)
        else:
            yield self._today.fact(Kind.FILE, self._today.places.portable(path))

    def of_fixtures(self, item: pytest.Item) -> Iterator[Node]:
        """A factory may have made a fixture, or a decorator may keep its function from being entered."""
        for fixture in fixtures_of(item):
            if fixture not in self._of_fixture:
                self._of_fixture[fixture] = self._look_at(fixture)
            binders, asked = self._of_fixture[fixture]
            yield from binders
            if asked and str(item.path) in self._modules.by_path:
                yield from _names_in(str(item.path), asked)

    def builders(self, item: pytest.Item, used: Iterable[Vertex]) -> Iterator[Vertex]:
        """The statements that built an item's parameters and marks."""
        if str(item.path) in self._modules.by_path:
            yield from (Node(nodes.NAME, str(item.path), name) for name in ("pytestmark", "pytest_generate_tests"))
        for node in used:
            if "test" in node.name and isinstance(node, Node) and node.kind in _DEFINITIONS:
                marks = Node(nodes.NAME, node.where, node.name + MARKS)
                if marks.name in self._modules.by_path[node.where].source.outline.binders:
                    yield marks

    def _around(self, item: pytest.Item) -> tuple[list[Node], list[str]]:
        """What the items of one collector share, and the names of their classes."""
        chain = item.listchain()
        packages = [str(node.path / "__init__.py") for node in chain if isinstance(node, pytest.Package)]
        classes = [node.name for node in chain if isinstance(node, pytest.Class)]
        places = [(path, name) for path in packages for name in _SETUP_NAMES[2:]]
        places += [(str(item.path), name) for name in (*classes[:1], *_SETUP_NAMES)]
        places += self._configuration.hook_names_for(item.path)
        return [Node(nodes.NAME, path, name) for path, name in places if path in self._modules.by_path], classes

    def _inherited(self, item: pytest.Function) -> Iterator[Node]:
        owners = (each for each in getattr(item.cls, "__mro__", ())[1:] if item.originalname in vars(each))
        for owner in owners:
            for module in self._modules.by_name.get(home_of(owner), ()):
                yield Node(nodes.NAME, module.path, f"{owner.__qualname__}.{item.originalname}")

    def _look_at(self, fixture: Any) -> tuple[list[Node], list[str]]:
        """What its users rely on, and the names that a plugin's fixture may read from `request.module`."""
        self._catch_up()
        binders, asked = self._wrappers.get(address(fixture.func), []), []
        for code in (each.__code__ for each in functions_behind(fixture.func)):
            if package_of(code.co_filename) not in ("", None, "_pytest"):
                words = (*code.co_names, *code.co_consts) if "module" in code.co_names else ()
                asked += [each for each in words if type(each) is str and each.isidentifier()]
        return binders, asked

    def _catch_up(self) -> None:
        if self._modules_seen == len(self._modules.by_path):
            return
        for module in list(self._modules.by_path.values())[self._modules_seen :]:
            outline = module.source.outline
            self._read_from_test_modules.update(outline.read_from_handed_modules)
            for name, value in list(module.namespace.items()):
                wrapped = state_of(value).get("__wrapped__")
                if wrapped is not None and not all(each.is_import for each in outline.binders_of(name)):
                    self._wrappers.setdefault(address(wrapped), []).append(Node(nodes.NAME, module.path, name))
        self._modules_seen = len(self._modules.by_path)


def _names_in(path: str, names: Iterable[str]) -> Iterator[Node]:
    for name in names:
        yield Node(nodes.WHOLE, path) if name == ANY_NAME else Node(nodes.REFERENCE, path, f":{name}")


def _warning_classes(item: pytest.Item) -> Iterator[Node]:
    for mark in item.iter_markers("filterwarnings"):
        categories = (category.strip() for each in mark.args for category in str(each).split(":")[2:3])
        yield from (Node(nodes.LOOKUP, name=category) for category in categories if "." in category)
