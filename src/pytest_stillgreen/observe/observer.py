"""All the observers of one Python process."""

from __future__ import annotations

from .code import Code
from .core import Core
from .events import Sink
from .files import Files
from .libraries.patches import Patches
from .network import Sockets
from .processes.log import LogSink
from .processes.python import Setup
from .processes.spawn import Spawns
from .variables import observe_variables


class Observer:
    def __init__(self, sink: Sink, setup: Setup, *, in_child: bool = False) -> None:
        self.core = core = Core(sink, in_child=in_child)
        core.thread.busy = True
        try:
            self.files = Files(core)
            self.patches = Patches(core)
            self._code = Code(core, self.files.bytecode, self.patches)
            self.calls = self._code.calls
            observe_variables(core)
            self.sockets = Sockets(core)
            Spawns(core, setup, self._after_fork)
            core.listen()
        except BaseException:
            core.close()
            raise
        finally:
            core.thread.busy = False

    def close(self) -> None:
        self.core.close()
        self._code.close()
        self.patches.close()

    def _after_fork(self, log: str) -> None:
        if log:
            self.core.sink = LogSink(log)
            self.calls.rearm()
        else:
            self.close()  # About to become another program.


def observe_child(log: str, logs: str, strace: str) -> None:
    Observer(LogSink(log), Setup(logs, strace, python=True), in_child=True)
