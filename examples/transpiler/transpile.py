"""Translates a tiny language into Python. Its lines are `let NAME be EXPRESSION`, `say EXPRESSION` and `note TEXT`."""

import sys
from pathlib import Path


def translate(line: str) -> str:
    match line.split(maxsplit=1):
        case ["let", rest]:
            return rest.replace(" be ", " = ", 1) + "\n"
        case ["say", rest]:
            return f"print({rest})\n"
        case ["note", _] | []:
            return ""
    sys.exit(f"cannot translate: {line}")


source, target = map(Path, sys.argv[1:])
target.write_text("".join(map(translate, source.read_text().splitlines())))
