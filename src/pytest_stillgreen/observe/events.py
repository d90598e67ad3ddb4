"""What observers report. An event is three strings, so that a child can write it to a log."""

from __future__ import annotations

TYPE_CHECKING = False  # Importing `typing` would slow the start of every child.
if TYPE_CHECKING:
    from types import CodeType, FrameType, FunctionType

    Event = tuple[str, str, str]

# The subject is an absolute path.
READ = "read"
PROBE = "probe"
STAT = "stat"
LINK = "link"
MODIFIED = "modified"
LIST = "list"
INSTALLED = "installed"
TREE = "tree"  # it is moved, with all that is below it
MISSING = "missing"  # any of the above, on a path known not to have existed
PROGRAM = "program"
NATIVE = "native"  # a shared library is about to load
CREATE = "create"  # written from scratch, or made as a folder; detail: NEW, ENSURED or BY_TOOL
SYMLINK = "symlink"
APPEND = "append"
REMOVE = "remove"
TOUCH = "touch"
NEW = "new"
ENSURED = "ensured"  # a new folder, whose maker would have been content to find it there
BY_TOOL = "by-tool"

WORKING_FOLDER = "working-folder"  # subject: the folder, which something was made relative to
GETENV = "getenv"  # subject: the variable, or a pattern; detail: ANY_CASE or ""
ANY_CASE = "any-case"
SETENV = "setenv"
ENVIRONMENT = "environment"  # all variables are read
SEARCH = "search"  # subject: a module; detail: the folders searched for it, joined by NUL
LOOKUP = "lookup"  # subject: a dotted name that is resolved at run time; detail: BY_LIBRARY or ""
BY_LIBRARY = "by-library"
TEXT = "text"  # subject: a file; detail: the first line of the function whose source is read
LOADED_BY_HAND = (
    "loaded-by-hand"  # subject: a module's file, which its loader gets; detail: its name, NUL, BY_LIBRARY or ""
)
ANNOTATIONS = "annotations"  # subject: a module; detail: the top-level name whose annotations are read
CONNECT = "connect"  # subject: host or socket path; detail: port
THROUGH = "through"  # in place of a port: the subject is a client that does not show its address
CLIENT = "client"  # subject: a package whose connections cannot be seen at all
# The subject is a host and a port, and the detail a database and what is noted, each pair joined by NUL.
DATABASE = "database"  # the dialect, as in inputs/servers.py
CREATE_DATABASE = "create-database"  # the database that it is a copy of
DROP_DATABASE = "drop-database"  # nothing
BIND = "bind"
RESOLVE = "resolve"  # subject: a host name
SPAWN = "spawn"  # subject: the child's log; detail: one of the next four, then its pid and working folder
PYTHON = "python"
FORK = "fork"
BY_A_FORK_SERVER = "<fork server>"  # in the place of a fork's folder: its parent gets nothing back from it
TRACED = "traced"
REOPENED = "reopened"  # traced, and started through a shell that opens its standard error again
LAUNCHED = "launched"  # traced, and started through `boot/launch.py`
UNSEEN = "unseen"  # subject: why the item cannot be cached; detail: DECLARABLE or ""
DECLARABLE = "declarable"

# Only in logs. In the pytest process these are calls of the sink's other methods.
STARTED = "started"  # subject: a pid
ENTER = "enter"  # subject: a file; detail: the function's first line and its name
MODULE = "module"  # subject: a file; detail: its module name, package, name in code objects, and mentions
LIBRARY = "library"
TASK = "task"  # a worker starts on a new task, and reports everything afresh
ENTER_AT_IMPORT = "enter-at-import"  # as ENTER, in a worker
GENERATED = "generated"  # subject: the names that the code mentions


class Sink:
    """Receives observations. `frame` is the innermost frame of the observed code."""

    def event(self, op: str, subject: str, detail: str, frame: FrameType | None) -> None:
        raise NotImplementedError

    def entered(self, code: CodeType, frame: FrameType) -> bool:
        """Return whether to hear of the next call too."""
        raise NotImplementedError

    def module_starts(self, path: str, namespace: dict[str, object], code: CodeType, frame: FrameType | None) -> None:
        raise NotImplementedError

    def library_starts(self, code: CodeType, frame: FrameType | None) -> None:
        raise NotImplementedError

    def inspected(self, function: FunctionType, frame: FrameType, *, may_run_unseen: bool) -> None:
        """Its code object is being read."""
        raise NotImplementedError

    def failed(self, error: Exception) -> None:
        """An observation was lost."""
        raise NotImplementedError

    def unpickles(self) -> bool:
        """Return whether every function should report again."""
        return False


def name_and_package(namespace: dict[str, object]) -> tuple[str, str]:
    package = getattr(namespace.get("__spec__"), "parent", None) or namespace.get("__package__") or ""
    return str(namespace.get("__name__")), str(package)


def names_in(code: CodeType) -> set[str]:
    names = set(code.co_names)
    for constant in code.co_consts:
        if type(constant) is type(code):
            names |= names_in(constant)
    return names
