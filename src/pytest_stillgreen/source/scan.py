"""One walk over a syntax tree that finds its `Uses`."""

import ast
import re
from collections.abc import Callable, Iterable
from typing import Any

from .checks import asked_in, lacking
from .namespaces import Namespace
from .syntax import (
    Chain,
    Function,
    alternatives,
    chain_of,
    children,
    first_line,
    import_bindings,
    is_none,
    last_name,
    names_in,
    nodes_in,
    root_of,
    text_of,
)
from .touches import note_call, note_operands, note_start, note_store
from .uses import Behaviour, How, Ref, Root, Uses

_BY_ATTRIBUTE_NAME = frozenset({"getattr", "hasattr", "setattr", "delattr", "object"})
_BY_MODULE_NAME = frozenset({"__import__", "importorskip"})
# With no more than this many arguments, these work on the namespace of their caller.
_OWN_NAMESPACE = {"globals": 0, "locals": 0, "vars": 0, "dir": 0, "eval": 1, "exec": 1}
_ANY_NAMESPACE = frozenset({"f_globals", "__globals__", "getmodule", "get_objects", "get_referrers"})
_PLAIN_DECORATORS = frozenset({
    "property", "setter", "deleter", "cached_property", "staticmethod", "classmethod", "abstractmethod", "overload",
    "override", "final", "contextmanager", "asynccontextmanager", "wraps", "cache", "lru_cache", "fixture",
})  # fmt: skip
_LOOKUP_ERRORS = frozenset({"KeyError", "AttributeError", "LookupError", "NameError", "IndexError", "Exception"})
_DOTTED = re.compile(r"[A-Za-z_]\w*(?:[.:]\w+)+")
_LINE_NUMBER = re.compile(r'\.py(?::|", line )\d')
_MODULE_TABLE = ("sys", "modules")


def scan_statements(nodes: Iterable[ast.AST]) -> Uses:
    scanner = _Scanner()
    scanner.visit_all(nodes)
    return scanner.finish()


def scan_bodies(functions: Iterable[Function]) -> Uses:
    scanner = _Scanner()
    for function in functions:
        scanner.visit_body(function)
    return scanner.finish()


class _Scanner:
    def __init__(self) -> None:
        self.uses = Uses()
        self.scope = Namespace(None, self.uses.behaviours.setdefault(0, Behaviour()))
        self.scopes = [self.scope]
        self.has_other_effects = self.has_returned = self.in_annotation = False
        self.reads_fields = False  # A base or a decorator of the class may interpret its annotations.

    def visit(self, node: ast.AST) -> None:
        _HANDLERS.get(type(node), _Scanner._visit_children)(self, node)

    def visit_all(self, nodes: Iterable[ast.AST | None]) -> None:
        for node in nodes:
            if node is not None:
                _HANDLERS.get(type(node), _Scanner._visit_children)(self, node)

    def _visit_children(self, node: ast.AST) -> None:
        self.visit_all(children(node))

    def visit_body(self, function: Function | ast.Lambda) -> None:
        spec = function.args
        parameters = [*spec.posonlyargs, *spec.args, spec.vararg, *spec.kwonlyargs, spec.kwarg]
        behaviour = self.uses.behaviours.setdefault(first_line(function), Behaviour())
        names = tuple(each.arg for each in parameters if each)
        behaviour.parameters += names  # Lambdas on one line share a behaviour.
        behaviour.is_decorated |= not all(map(_keeps_nothing, getattr(function, "decorator_list", ())))
        outer, self.scope = self.scope, Namespace(self.scope, behaviour, set(names))
        self.scopes.append(self.scope)
        with_default = zip(reversed([*spec.posonlyargs, *spec.args]), reversed(spec.defaults), strict=False)
        for parameter, default in (*with_default, *zip(spec.kwonlyargs, spec.kw_defaults, strict=True)):
            if isinstance(default, ast.Dict | ast.List | ast.Set | ast.Call):
                self.scope.lasting.add(parameter.arg)
            elif default is not None and chain_of(default)[:1] not in ((), (parameter.arg,)):
                self.scope.assigns(parameter.arg, [default])
        *first, last = function.body if isinstance(function.body, list) else [function.body]
        self.visit_all(first)
        if outer.parent is None and _hands_back_an_argument(first, last, names) and not self.has_returned:
            self.visit_all(children(last))  # As a decorator that registers does: nothing that it reads gets out.
            self.uses.is_getter |= self.scope.is_outer(chain_of(children(last)[0]))
        else:
            self.visit(last)
        self.scope = outer

    def finish(self) -> Uses:
        for scope in self.scopes:
            scope.resolve(self.uses)
        self.uses.called -= self.uses.refs
        self.uses.refs |= self.uses.called
        changes = (each for behaviour in self.uses.behaviours.values() for each in behaviour.changes)
        changed = {(each.root, each.ref.path[:1]) for each in changes if each.how is not How.PASS or each.for_effect}
        if len(changed) == 1 and not self.has_other_effects:
            ((root, path),) = changed
            self.uses.only_fills = path[0] if root is Root.GLOBAL and path else ""
        return self.uses

    def _assign(self, target: ast.AST, value: ast.AST | None, how: How = How.SET, *, each: bool = False) -> None:
        if isinstance(target, ast.Tuple | ast.List):
            for part in target.elts:
                self._assign(part, value, each=each)
        else:
            note_store(self.scope, target, value, how, each=each)
            self.visit(target)

    def _namespace(self, table: ast.AST, key: ast.AST) -> bool:
        """Handles a lookup with a known key in `sys.modules` or in a frame's globals."""
        if isinstance(table, ast.Attribute) and table.attr in _ANY_NAMESPACE and text_of(key).startswith("__"):
            self.visit(table.value)
            return True
        if chain_of(table) != _MODULE_TABLE:
            return False
        if text_of(key):
            self.uses.refs.add(Ref(text_of(key), ()))
        elif chain_of(key) == ("__name__",):
            self.uses.reads_own_module = True
        else:
            return False
        return True

    def _name_in_any_module(self, holder: ast.AST, name: str) -> bool:
        """Handles one known name of a module that is looked up by a computed key: its attribute, or its dict's item."""
        match holder:
            case ast.Call(func=ast.Name(id="vars"), args=[inner]) | ast.Attribute(value=inner, attr="__dict__"):
                holder = inner
        if not (isinstance(holder, ast.Subscript) and chain_of(holder.value) == _MODULE_TABLE):
            return False
        if not name.isidentifier() or name == "__dict__" or text_of(holder.slice):
            return False
        self.uses.dotted_strings.add(f"*.{name}")
        self.visit(holder.slice)
        return True

    def on_Name(self, node: ast.Name) -> None:
        if type(node.ctx) is not ast.Load:
            self.scope.bind(node.id)
        else:
            self.scope.loads.add((node.id,))

    def on_Attribute(self, node: ast.Attribute) -> None:
        chain = chain_of(node)
        names = chain[1:] or (node.attr,)
        self.uses.attributes.update(names)
        self.uses.reads_any_module |= chain[:2] == _MODULE_TABLE or not _ANY_NAMESPACE.isdisjoint(names)
        if "option" in names[:-1]:
            self.uses.options.add(names[names.index("option") + 1])
        if chain:
            self.scope.loads.add(chain)
        elif not (isinstance(node.value, ast.Subscript) and self._name_in_any_module(node.value, node.attr)):
            self.visit(node.value)

    def on_Subscript(self, node: ast.Subscript) -> None:
        if not (isinstance(node.ctx, ast.Load) and self._namespace(node.value, node.slice)):
            self.visit_all((node.value, node.slice))

    def on_Constant(self, node: ast.Constant) -> None:
        if type(node.value) is str:
            if self.in_annotation:
                self.scope.loads.update(tuple(word.split(".")) for word in re.findall(r"[^\W\d][\w.]*", node.value))
            if node.value == "__annotations__":  # as a key of a class's `__dict__`
                self.uses.attributes.add(node.value)
            elif _DOTTED.fullmatch(node.value):
                self.uses.dotted_strings.add(node.value)
            elif ".py" in node.value and _LINE_NUMBER.search(node.value):
                self.uses.attributes.add("f_lineno")

    def on_Call(self, node: ast.Call, for_effect: bool = False, decorates: bool = False) -> None:
        name, arguments = last_name(node.func), [*node.args, *(each.value for each in node.keywords)]
        receiver = node.func.value if isinstance(node.func, ast.Attribute) else None
        first = text_of(node.args[0]) if node.args else ""
        second = text_of(node.args[1]) if len(node.args) > 1 else ""
        if receiver and name == "get" and arguments and self._namespace(receiver, arguments[0]):
            self.visit_all(arguments[1:])
            return
        is_of_a_dict = name in ("get", "setdefault") and isinstance(receiver, ast.Call | ast.Attribute)
        if receiver and is_of_a_dict and self._name_in_any_module(receiver, first):
            self.has_other_effects |= note_call(self.scope, node, for_effect=for_effect, decorates=decorates)
            self.visit_all(arguments[1:])
            return
        if name in _BY_MODULE_NAME and first:
            self.uses.refs.update(Ref(module, ()) for module in (first, first.partition(".")[0]))
            self.visit_all(arguments[1:])
            return
        self.uses.reads_any_module |= name in _BY_MODULE_NAME
        if name in ("getoption", "getvalue", "getini") and first:
            self.uses.options.add(first)
        if not receiver and name in _OWN_NAMESPACE and len(arguments) <= _OWN_NAMESPACE[name]:
            self.uses.reads_own_module |= name in ("globals", "eval", "exec") or self.scope.parent is None
        self.has_other_effects |= note_call(self.scope, node, for_effect=for_effect, decorates=decorates)
        if name in _BY_ATTRIBUTE_NAME and second.isidentifier():
            # `getattr(module, "name")` reads one name, where handing the module over would read them all.
            arguments[0] = ast.Attribute(node.args[0], second)
            if name in ("getattr", "hasattr"):
                self.scope.guard(arguments[0])
        if chain_of(node.func) and not self.in_annotation:
            scope, loads = self.scope, self.scope.loads
            scope.loads = scope.calls
            self.visit(node.func)
            scope.loads = loads
        else:
            self.visit(node.func)
        self.visit_all(arguments)

    def _visit_lacking(self, chains: set[Chain], nodes: Iterable[ast.AST]) -> None:
        before, self.scope.lacking = self.scope.lacking, self.scope.lacking | chains
        self.visit_all(nodes)
        self.scope.lacking = before

    def on_Expr(self, node: ast.Expr) -> None:
        value = node.value.value if isinstance(node.value, ast.Await) else node.value
        if isinstance(value, ast.Call):
            self.on_Call(value, for_effect=True)
        elif isinstance(value, ast.ListComp | ast.SetComp):
            self.on_ListComp(value, for_effect=True)
        else:
            note_operands(self.scope, value if isinstance(value, ast.BinOp) else None)
            self.visit(value)

    def on_BinOp(self, node: ast.BinOp) -> None:
        if isinstance(node.op, ast.RShift | ast.LShift):  # On objects, they link or append.
            note_operands(self.scope, node)
        self.visit_all((node.left, node.right))

    def on_Assign(self, node: ast.Assign) -> None:
        for target in node.targets:
            self._assign(target, node.value)
        self.visit(node.value)

    def on_AnnAssign(self, node: ast.AnnAssign) -> None:
        self._assign(node.target, node.value)
        self.visit_all([node.value])
        if self.scope.parent is None or self.scope.in_class:
            self._annotation(node.annotation, is_read=self.scope.in_class and self.reads_fields)

    def on_AugAssign(self, node: ast.AugAssign) -> None:
        counts = isinstance(node.value, ast.Constant) and type(node.value.value) is int
        self._assign(node.target, ast.List([node.value]), How.COUNT if counts else How.SET)
        if isinstance(node.target, ast.Name):
            self.scope.loads.add((node.target.id,))
            if not counts:
                self.scope.touch(How.FILL, node.target, node.value)
        self.visit(node.value)

    def on_NamedExpr(self, node: ast.NamedExpr) -> None:
        self._assign(node.target, node.value)
        self.visit(node.value)

    def on_Delete(self, node: ast.Delete) -> None:
        self._assign(ast.Tuple(node.targets), None)

    def on_For(self, node: ast.For | ast.AsyncFor) -> None:
        self._assign(node.target, node.iter, each=True)
        self.scope.loop(node.iter)
        self.visit_all((node.iter, *node.body, *node.orelse))

    def on_If(self, node: ast.If | ast.While) -> None:
        branches, afterwards = [node], self.scope.lacking
        for branch in branches:  # A long row of `elif` must not use up the stack.
            self.scope.condition(branch.test)
            self.visit(branch.test)
            self._visit_lacking(lacking(branch.test, True), branch.body)
            self.scope.lacking = self.scope.lacking | lacking(branch.test, False)
            if isinstance(branch.body[-1], ast.Return | ast.Continue):
                afterwards = self.scope.lacking
            if len(branch.orelse) == 1 and isinstance(branch.orelse[0], ast.If):
                branches.append(branch.orelse[0])
            else:
                self.visit_all(branch.orelse)
        self.scope.lacking = afterwards

    def on_IfExp(self, node: ast.IfExp) -> None:
        self.scope.condition(node.test)
        self.visit_all(children(node))

    def on_Match(self, node: ast.Match) -> None:
        self.scope.condition(node.subject)
        for pattern in (each for case in node.cases for each in nodes_in(case.pattern)):
            if isinstance(pattern, ast.MatchAs) and pattern.name:
                self.scope.assigns(pattern.name, [ast.Subscript(node.subject, node.subject)])
        self.visit_all(children(node))

    def on_BoolOp(self, node: ast.BoolOp) -> None:
        self.scope.condition(node.values[0])
        self.visit_all(node.values)

    def on_Try(self, node: ast.Try) -> None:
        if any(not each.type or names_in(each.type) & _LOOKUP_ERRORS for each in node.handlers):
            self._tries(node.body)
        self.visit_all((*node.body, *node.orelse, *node.finalbody))
        self._visit_lacking(asked_in(node.body), node.handlers)

    def on_With(self, node: ast.With | ast.AsyncWith) -> None:
        if any(last_name(each.context_expr) == "suppress" for each in node.items):
            self._tries(node.body)
        for item in node.items:
            if self.scope.parent is None:  # The block may be there to fill the object. In a function, most are locks.
                self.scope.touch(How.PASS, item.context_expr, for_effect=True)
                if any(isinstance(each, ast.Import | ast.ImportFrom) for each in ast.walk(node)):
                    note_start(self.scope, item.context_expr)
            if isinstance(item.optional_vars, ast.Name):
                self.scope.assigns(item.optional_vars.id, [item.context_expr])
        self.visit_all(children(node))

    def _tries(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.scope.guard(getattr(statement, "value", None) or statement)

    def on_ExceptHandler(self, node: ast.ExceptHandler | ast.MatchAs | ast.MatchStar) -> None:
        self.scope.bind(node.name)
        self.visit_all(children(node))

    def on_Return(self, node: ast.Return | ast.Yield | ast.YieldFrom) -> None:
        self.has_returned = True
        self.has_other_effects |= not isinstance(node, ast.Return)  # Even a bare `yield` can be counted.
        if node.value is not None and not is_none(node.value):
            self.has_other_effects = True
            self.scope.touch(How.PASS, node.value)
            self.uses.is_getter |= any(
                len(chain) > 1 or self.scope.is_outer(chain) for chain, _ in map(root_of, alternatives(node.value))
            )
            self.scope.returned += alternatives(node.value)
            if isinstance(node.value, ast.Compare | ast.UnaryOp) or last_name(node.value) in ("hasattr", "get", "bool"):
                self.scope.condition(node.value)
            self.visit(node.value)

    def on_Raise(self, node: ast.Raise | ast.Assert) -> None:
        self.has_other_effects = True
        self.visit_all(children(node))

    def on_Global(self, node: ast.Global | ast.Nonlocal) -> None:
        self.scope.declared.update(node.names)
        self.scope.globals.update(node.names if isinstance(node, ast.Global) else ())

    def on_Import(self, node: ast.Import | ast.ImportFrom) -> None:
        for name, bound, loaded in import_bindings(node):
            self.uses.imports.add(loaded)
            self.scope.bind(name)
            self.scope.imports.setdefault(name, []).append(bound)
            if name in self.scope.declared or self.scope.in_class:
                self.uses.refs.add(bound)  # Other code gets at it by a route that is not followed.
            if name in self.scope.declared:
                self.scope.touch(How.SET, ast.Name(name))

    def on_ListComp(
        self, node: ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp, for_effect: bool = False
    ) -> None:
        self.visit(node.generators[0].iter)
        outer, self.scope = self.scope, Namespace(self.scope, self.scope.behaviour)
        self.scopes.append(self.scope)
        for loop in node.generators:
            self._assign(loop.target, loop.iter, each=True)
            for test in loop.ifs:
                outer.condition(test)
        self.visit_all(ast.Expr(each) if for_effect and isinstance(each, ast.Call) else each for each in children(node))
        self.scope = outer

    def on_Lambda(self, node: ast.Lambda) -> None:
        self.has_other_effects = True
        self.visit(node.args)
        self.visit_body(node)

    def _define(self, name: str) -> None:
        self.scope.bind(name)
        self.uses.attributes.update([name] if name == "__del__" else ())
        if name in self.scope.declared:
            self.scope.touch(How.SET, ast.Name(name))

    def on_FunctionDef(self, node: Function) -> None:
        self._define(node.name)
        self._decorators(node.decorator_list)
        spec = node.args
        self.visit_all((*spec.defaults, *spec.kw_defaults, *getattr(node, "type_params", ())))
        is_read = not _PLAIN_DECORATORS.issuperset(map(last_name, node.decorator_list))
        for parameter in (*spec.posonlyargs, *spec.args, spec.vararg, *spec.kwonlyargs, spec.kwarg):
            self._annotation(parameter.annotation if parameter else None, is_read=is_read)
        self._annotation(node.returns, is_read=is_read)
        if self.scope.parent is not None:  # The body of an outermost function is an input of its own.
            self.visit_body(node)

    def on_ClassDef(self, node: ast.ClassDef) -> None:
        self._define(node.name)
        self._decorators(node.decorator_list)
        self.visit_all((*node.bases, *node.keywords, *getattr(node, "type_params", ())))
        before = self.scope.in_class, self.reads_fields
        self.scope.in_class, self.reads_fields = True, bool(node.bases or node.keywords or node.decorator_list)
        self.visit_all(node.body)
        self.scope.in_class, self.reads_fields = before

    def _decorators(self, decorators: list[ast.expr]) -> None:
        for decorator in decorators:
            self.on_Call(decorator if isinstance(decorator, ast.Call) else ast.Call(decorator, [], []), decorates=True)

    def _annotation(self, annotation: ast.expr | None, *, is_read: bool) -> None:
        if annotation is None:
            return
        loads = self.scope.loads
        self.scope.loads = loads if is_read else self.scope.annotations
        self.in_annotation = True
        self.visit(annotation)
        self.scope.loads, self.in_annotation = loads, False

    on_AsyncFor = on_For
    on_While = on_If
    on_MatchAs = on_MatchStar = on_ExceptHandler
    on_Yield = on_YieldFrom = on_Return
    on_Assert = on_Raise
    on_Nonlocal = on_Global
    on_ImportFrom = on_Import
    on_SetComp = on_DictComp = on_GeneratorExp = on_ListComp
    on_AsyncFunctionDef = on_FunctionDef


def _keeps_nothing(decorator: ast.expr) -> bool:
    name = last_name(decorator)
    is_mark = "mark" in chain_of(decorator.func if isinstance(decorator, ast.Call) else decorator)
    return is_mark or name == "hookimpl" or (name in _PLAIN_DECORATORS and "cache" not in name)


def _hands_back_an_argument(first: list[Any], last: ast.AST, parameters: Chain) -> bool:
    name = last.value.id if type(last) is ast.Return and type(last.value) is ast.Name else ""
    nodes = (node for statement in first for node in ast.walk(statement))
    return name in parameters and not any(
        type(each) is ast.Name and each.id == name and type(each.ctx) is ast.Store for each in nodes
    )


_HANDLERS: dict[type, Callable[[_Scanner, Any], None]] = {
    getattr(ast, name[3:]): handler for name, handler in vars(_Scanner).items() if name.startswith("on_")
}
