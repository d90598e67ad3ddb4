"""Reads as much of a shell script as it takes to know its quoting and its commands."""

import glob
import re
import shlex
from enum import Enum, auto
from typing import NamedTuple


class Context(Enum):
    BARE = auto()
    ESCAPED = auto()  # after a backslash, outside quotes
    SINGLE = auto()
    DOLLAR_SINGLE = auto()  # $'...'
    DOUBLE = auto()
    ARITHMETIC = auto()
    COMMENT = auto()
    DOCUMENT = auto()  # a here-document
    LITERAL = auto()  # a here-document whose delimiter is quoted


class Document(NamedTuple):
    """Where the parts of a literal here-document are."""

    delimiter: slice
    body: slice
    end: slice


class Word(NamedTuple):
    start: int
    text: str  # without its quotes
    is_pattern: bool = False  # It has a wildcard outside quotes.


_OPEN_ANYWHERE = {"$((": ("))", Context.ARITHMETIC), "$(": (")", Context.BARE), "`": ("`", Context.BARE)}
_OPENERS = {
    Context.BARE: _OPEN_ANYWHERE
    | {"(": (")", Context.BARE), '"': ('"', Context.DOUBLE), "'": ("'", Context.SINGLE)}
    | {"$'": ("'", Context.DOLLAR_SINGLE)},
    Context.DOUBLE: _OPEN_ANYWHERE,
    Context.DOCUMENT: _OPEN_ANYWHERE,
    Context.ARITHMETIC: _OPEN_ANYWHERE | {"(": (")", Context.ARITHMETIC)},
}
_REDIRECTION = re.compile(r"""(?<!<)<<(-?)[ \t]*((?:'[^']*'|"[^"]*"|\\.|[^\s;&|()<>'"\\])+)""")
_TOKEN = re.compile(r"(?P<end>[;&|()\n])|<+|>+[&|]?|[^\s;&|()<>]+")


class Script:
    def __init__(self, text: str) -> None:
        self.text = text
        self.contexts: list[Context] = []  # one for each character
        self.literals: list[Document] = []
        self._scan("", Context.BARE, len(text))

    def commands(self) -> list[list[Word]]:
        """The words of each simple command, less the files that it is redirected into.

        Words that may be no command, such as the patterns of a `case`, come after an empty word.
        """
        outline = self._outline()
        has_case = re.search(r"\bcase\s", outline)
        commands: list[list[Word]] = [[]]
        for token in _TOKEN.finditer(outline):
            last, filler = commands[-1], Word(token.start(), "")
            if token["end"]:
                if has_case and token[0] in "|)" and len(last) == 1:
                    last.insert(0, filler)
                is_array = outline.endswith("=(", 0, token.end())
                commands.append([filler] if token[0] == ")" or is_array else [])
            elif last and last[-1].text == ">":
                last[-1] = filler
            else:
                text = ">" if token[0].startswith(">") else _unquoted(self.text[token.start() : token.end()])
                is_pattern = glob.has_magic(token[0]) and not (has_case and token[0] == "*")
                last.append(Word(token.start(), text, is_pattern))
        return [each for each in commands if each]

    def _outline(self) -> str:
        """The text with all that is quoted as `x`, comments and documents as spaces, and backticks as brackets."""
        outline, is_in_backticks = [], False
        for character, context in zip(self.text, self.contexts, strict=True):
            if context in (Context.COMMENT, Context.DOCUMENT, Context.LITERAL):
                outline.append(" ")
            elif character == "`" and context is Context.BARE:
                is_in_backticks = not is_in_backticks
                outline.append("(" if is_in_backticks else ")")
            else:
                outline.append(character if context is Context.BARE else "x")
        for found in re.finditer(r"\\\n", self.text):
            if self.contexts[found.end() - 1] is Context.ESCAPED:  # The line goes on.
                outline[found.start() : found.end()] = "  "
        return "".join(outline)

    def _scan(self, closer: str, context: Context, limit: int) -> None:
        text, openers = self.text, _OPENERS.get(context, {})
        documents: list[re.Match[str]] = []
        while (at := len(self.contexts)) < limit:
            opener = next((each for each in openers if text.startswith(each, at)), "")
            if closer and text.startswith(closer, at):
                self._advance(context, at + len(closer))
                return
            if text[at] == "\\" and context not in (Context.SINGLE, Context.LITERAL):
                self._advance(context, at + 1)
                self._advance(Context.ESCAPED if context is Context.BARE else context, at + 2)
            elif opener:
                inner_closer, inner = openers[opener]
                self._advance(inner, at + len(opener))
                self._scan(inner_closer, inner, limit)
            elif context is not Context.BARE:
                self._advance(context, at + 1)
            elif text[at] == "#" and self._starts_a_word(at):
                self._advance(Context.COMMENT, (text + "\n").index("\n", at))
            elif found := _REDIRECTION.match(text, at):
                documents.append(found)
                self._advance(context, found.end())
            else:
                self._advance(context, at + 1)
                while text[at] == "\n" and documents:
                    self._scan_document(documents.pop(0))

    def _scan_document(self, redirection: re.Match[str]) -> None:
        start, delimiter = len(self.contexts), _unquoted(redirection[2])
        tabs = r"\t*" if redirection[1] else ""
        last = re.compile(rf"^{tabs}{re.escape(delimiter)}$|\Z", re.MULTILINE).search(self.text, start)
        assert last is not None
        is_literal = delimiter != redirection[2]
        if is_literal:
            self.literals.append(Document(slice(*redirection.span(2)), slice(start, last.start()), slice(*last.span())))
        self._scan("", Context.LITERAL if is_literal else Context.DOCUMENT, last.start())
        self._advance(Context.COMMENT, last.end() + 1)

    def _starts_a_word(self, at: int) -> bool:
        if at == 0 or self.contexts[-1] is Context.COMMENT:
            return True
        return self.contexts[-1] is Context.BARE and self.text[at - 1] in " \t\n;&|("

    def _advance(self, context: Context, end: int) -> None:
        self.contexts += [context] * (min(end, len(self.text)) - len(self.contexts))


def _unquoted(word: str) -> str:
    try:
        return "".join(shlex.split(word))
    except ValueError:  # A substitution has cut it in two.
        return word
