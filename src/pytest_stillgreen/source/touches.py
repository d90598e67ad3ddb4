"""What a call, a store or an operator may change, judged from its text."""

import ast

from .namespaces import Namespace, Touch
from .syntax import alternatives, bare_names, chain_of, held_by, innermost_call, last_name, root_of, text_of
from .uses import ALL_ATTRIBUTES, How

_FILLING = frozenset({
    "add", "append", "appendleft", "clear", "discard", "extend", "insert", "pop", "popitem", "popleft", "put",
    "put_nowait", "remove", "reverse", "set", "setdefault", "sort", "update", "__setitem__",
})  # fmt: skip
_LOGGING = frozenset({"critical", "debug", "error", "exception", "info", "log", "warn", "warning"})
_STARTING = frozenset({"activate", "enable", "install", "push", "start", "__enter__"})
_PATCHING = frozenset({"setattr", "delattr", "setitem", "delitem"})
_CONTAINER_CLASSES = (("dict",), ("list",), ("set",), ("OrderedDict",))
_READING = frozenset({
    "copy", "count", "endswith", "format", "get", "index", "items", "join", "keys", "lower", "param", "parametrize",
    "replace", "split", "startswith", "strip", "upper", "values",
})  # fmt: skip
_PURE = frozenset({
    "all", "any", "bool", "callable", "cast", "dict", "enumerate", "float", "frozenset", "getattr", "hasattr", "id",
    "int", "isinstance", "issubclass", "len", "list", "max", "min", "print", "range", "repr", "reversed", "set",
    "sorted", "str", "sum", "super", "tuple", "type", "zip",
})  # fmt: skip


def note_call(scope: Namespace, call: ast.Call, *, for_effect: bool, decorates: bool) -> bool:
    """Returns whether the call may do more than read or store."""
    name, arguments = last_name(call.func), [*call.args, *(each.value for each in call.keywords)]
    receiver = call.func.value if isinstance(call.func, ast.Attribute) else None
    if receiver and for_effect and name in (_STARTING if scope.parent else _STARTING | _PATCHING):
        note_start(scope, receiver)
    if receiver and name in ("get", "setdefault") and not decorates:
        scope.guard(receiver)
        for key in arguments[:1]:
            scope.guard(ast.Subscript(receiver, key))
    if name == "hasattr" or (name == "getattr" and arguments[2:]):  # A name in a variable may be that of any attribute.
        scope.behaviour.tested.update(ALL_ATTRIBUTES for each in arguments[1:2] if chain_of(each))
    if isinstance(receiver, ast.Call) and chain_of(receiver.func) == ("super",):
        receiver = _store_through_super(scope, name, call, arguments) or receiver
    elif receiver and name in _FILLING and chain_of(receiver) in _CONTAINER_CLASSES and call.args:
        receiver = call.args[0]
    if name in ("setattr", "delattr", "__setattr__") and call.args:
        attribute = text_of(call.args[1]) if len(call.args) > 1 else ""
        target = ast.Attribute(call.args[0], attribute) if attribute else ast.Subscript(call.args[0], call)
        if not receiver or name == "__setattr__":
            scope.touch(How.SET, target, call.args[-1])
    elif receiver and name in _FILLING:
        # Adding a key to a set marks work as done, and stores none of it.
        scope.touch(How.FILL, receiver, ast.Tuple([] if name == "add" else arguments[-1:]))
        _note_arguments(scope, arguments, for_effect=False)  # It may be the project's own `add`.
    elif name not in (_READING if receiver else _PURE) or _is_no_read(name, for_effect, decorates):
        scope.touch(How.CALL, call.func, for_effect=for_effect, decorates=decorates)
        _note_arguments(scope, arguments, for_effect=for_effect)
        if for_effect and scope.lacking and name not in _LOGGING:
            _note_supplies(scope, receiver, name, arguments)
        return True
    return False


def note_store(scope: Namespace, target: ast.AST, value: ast.AST | None, how: How, *, each: bool) -> None:
    """With `each`, the target takes the elements of the value."""
    if not isinstance(target, ast.Name) or target.id in scope.declared:
        scope.touch(how, target, value)
    if isinstance(target, ast.Attribute) and value:  # All instances then share a mutable default.
        for source in alternatives(value):
            if isinstance(source, ast.Name) and source.id in scope.lasting:
                scope.touch(How.FILL, source)
    if isinstance(target, ast.Name) and value:
        scope.assigns(target.id, alternatives(value, of_elements=each))
        scope.values.setdefault(target.id, []).append(value)
        if isinstance(value, ast.Attribute) and value.attr in _FILLING and scope.parent:
            scope.touch(How.FILL, value.value)  # `add = table.append`


def note_start(scope: Namespace, started: ast.expr) -> None:
    call = innermost_call(started)
    if chain := root_of(call.func if call else started)[0]:
        scope.touches.append(Touch(How.START, chain))


def note_operands(scope: Namespace, node: ast.AST | None) -> None:
    """The operator is there to change them."""
    if isinstance(node, ast.BinOp):
        for operand in (*alternatives(node.left, of_elements=True), *alternatives(node.right, of_elements=True)):
            note_operands(scope, operand)
    elif node is not None:
        scope.touch(How.PASS, node, for_effect=True)


def _note_arguments(scope: Namespace, arguments: list[ast.expr], *, for_effect: bool) -> None:
    for part in (part for each in arguments if type(each) is not ast.Constant for part in held_by(each)):
        scope.touch(How.PASS, part, for_effect=for_effect)


def _note_supplies(scope: Namespace, receiver: ast.expr | None, method: str, arguments: list[ast.expr]) -> None:
    """Any call may put something into an object that was just found to lack it."""
    for operand in [receiver, *arguments] if receiver else arguments:
        if scope.may_lack(chain := root_of(operand)[0]):
            others = bare_names(ast.Tuple([each for each in arguments if each is not operand]))
            through = method if operand is receiver and chain_of(operand) else ""
            scope.touches.append(Touch(How.SUPPLY, (*chain, through), stored=others))


def _store_through_super(scope: Namespace, method: str, call: ast.Call, arguments: list[ast.expr]) -> ast.expr | None:
    """Returns the instance, if the method fills it."""
    for instance in map(ast.Name, scope.behaviour.parameters[:1]):
        if method == "__setattr__" and call.args and text_of(call.args[0]):
            scope.touch(How.SET, ast.Attribute(instance, text_of(call.args[0])), arguments[-1])
        if method in _FILLING:
            return instance
    return None


def _is_no_read(name: str, for_effect: bool, decorates: bool) -> bool:
    """Whatever its name says, as in `@app.get("/")` and `table.replace(0, 1, inplace=True)`."""
    return (for_effect and name != "print") or (decorates and name != "parametrize")
