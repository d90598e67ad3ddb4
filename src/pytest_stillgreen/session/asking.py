"""Asks again, for the plan. What needs an import is asked in a copy of the process, so that no test can tell."""

from collections.abc import Callable

from ..inputs.model import Fact, Kind, unseen
from .fork import Fork
from .running.observation import Observation


class Asker:
    def __init__(self, observation: Observation, seen: Callable[[], list[Fact]], *, may_import: bool) -> None:
        """`seen` gives the inputs of all imports so far."""
        self._observation, self._questions, self._seen = observation, observation.recorder.questions, seen
        self._may_import = may_import
        self._fork: Fork | None = None
        self._known: dict[tuple[str, str], str | None] = {}

    def ask(self, topic: str, question: str) -> str | None:
        """None if it cannot be answered in this run."""
        if (topic, question) not in self._known:
            self._known[topic, question] = self._work_out(topic, question)
        return self._known[topic, question]

    def close(self) -> list[Fact]:
        """Returns the inputs of the imports that were made for the answers."""
        fork, self._fork, self._may_import = self._fork, None, False
        if fork is None:
            return []
        with self._observation.apart():
            seen: list[Fact] | None = fork.request(None)
            fork.close()
        for fact in seen or ():
            if fact.kind is Kind.FILE and fact.name.endswith(".py"):  # A saved plan relies on it too.
                self._observation.recorder.today.sources.named(fact.name)
        return [unseen("no answer")] if seen is None else seen

    def _work_out(self, topic: str, question: str) -> str | None:
        answerer = self._questions.answerers.get(question.partition(" ")[0])
        if answerer is None or (answerer.load and not self._may_import):
            return None
        if answerer.load is None:
            return self._questions.answer(topic, question).digest
        try:
            self._fork = self._fork or Fork(self._reply, self._questions.today.sources)
        except OSError:
            self._may_import = False
            return None
        reply: str | None = self._fork.request((topic, question))
        return reply

    def _reply(self, request: tuple[str, str] | None) -> object:
        recorder = self._observation.recorder
        if request is None:
            return self._seen()
        while self._questions.before_loading:
            self._questions.before_loading.pop()()
        topic, question = request
        word, _, rest = question.partition(" ")
        load = self._questions.answerers[word].load
        assert load is not None
        try:
            with self._observation.paused(False):
                load(topic, rest)
        except BaseException:
            return "the import fails"
        recorder.settle()
        return None if recorder.local_fault else self._questions.answer(topic, question).digest
