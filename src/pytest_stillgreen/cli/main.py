"""The command line: its arguments, and its exit codes."""

import argparse
import importlib
import importlib.metadata
import os
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from ..quantities import age_in_seconds, size_in_bytes
from .output import Failure
from .project import Project

T = TypeVar("T")
_PASS_ON = ("plan", "why", "impact", "promote", "watch")
_MORE = " Any other arguments go to pytest."


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    if rest and options.command not in _PASS_ON:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.pytest = [each for each in rest if each != "--"]
    module = importlib.import_module(f".{options.module}", __package__)
    try:
        code: int = getattr(module, options.command)(Project(options.pytest), options) or 0
        sys.stdout.flush()
    except Failure as failure:
        print(f"stillgreen: {failure}", file=sys.stderr)
        return failure.code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stillgreen", description="See and steer the cache of `pytest --incremental`."
    )
    parser.add_argument("--version", action="version", version=importlib.metadata.version("pytest-stillgreen"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, text: str, *, reports: bool = True) -> argparse.ArgumentParser:
        described = text[0].upper() + text[1:] + "." + _MORE * (name in _PASS_ON)
        one = commands.add_parser(name, help=text, description=described, allow_abbrev=False)
        one.set_defaults(module=module)
        if reports:
            one.add_argument("--json", action="store_true", help="print JSON")
        return one

    plan = command("plan", "planning", "say what would run and why, without running a test")
    plan.add_argument("--save", metavar="FILE", help="keep the plan for `pytest --cache-plan=FILE`")
    why = command("why", "inspection", "show the verdict, key and inputs of one item")
    why.add_argument("item", metavar="ITEM|KEY", help="a node id or a part of one, or the start of a key")
    why.add_argument("--all", action="store_true", help="list each installed file, option and absent name")
    impact = command("impact", "inspection", "list what would run again if something changed")
    impact.add_argument(
        "target",
        metavar="PATH[::NAME]",
        help="a file or folder, a function or name in a Python file, or a column in an SQL file",
    )
    command("stats", "statistics", "sum up the store and the recent runs")
    violations = command("violations", "maintenance", "list the soundness violations, or clear one")
    violations.add_argument("--clear", metavar="ID|ITEM", help="forget it, and trust its item again")
    gc = command("gc", "maintenance", "remove what was used least recently")
    gc.add_argument("--max-size", type=_parsed(size_in_bytes), metavar="SIZE", help="such as 500MB; by default 10GB")
    gc.add_argument("--max-age", type=_parsed(age_in_seconds), metavar="AGE", help="such as 12h; by default 30d")
    gc.add_argument(
        "--keep", type=_parsed(_count), metavar="N", help="entries that stay in any case; 100 unless a limit is given"
    )
    gc.add_argument(
        "--remote",
        nargs="?",
        const="",
        metavar="URL",
        help="trim the shared cache, not the store; --keep does not apply",
    )
    push = command("push", "sharing", "send the latest results and the violations to the shared cache")
    push.add_argument("url", nargs="?", metavar="URL", help="by default the one that is set up")
    pull = command("pull", "sharing", "take in the results of the shared cache, or of other stores")
    pull.add_argument("urls", nargs="*", metavar="URL", help="a shared cache, or the folder of a store")
    pull.add_argument("--unsigned", action="store_true", help="merge stores although public keys are set")
    promote = command("promote", "promotion", "copy the results that are valid here from one shared cache to another")
    promote.add_argument("source", metavar="FROM", help="a URL or folder")
    promote.add_argument("target", metavar="TO", help="a URL or folder")
    promote.add_argument(
        "--from-key", action="append", default=[], metavar="KEY", help="take only what was signed for this public key"
    )
    promote.add_argument("--dry-run", action="store_true", help="say what would be copied, and write nothing")
    command("keygen", "sharing", "make a pair of keys for signing what is pushed")
    clear = command("clear", "maintenance", "forget the results of some items, or all")
    clear.add_argument("pattern", nargs="?", metavar="PATTERN", help="a part of their node ids; * and ? are wildcards")
    command("check", "maintenance", "check the store, and which observers work on this machine")
    command("watch", "watching", "run `pytest --incremental` whenever an input changes", reports=False)
    report = command("report", "page", "write a run as one HTML page", reports=False)
    report.add_argument(
        "-o", "--output", default="stillgreen-report.html", metavar="FILE", help="by default %(default)s"
    )
    report.add_argument("--run", type=int, metavar="N", help="its number in `stillgreen stats`; by default the last")
    return parser


def _parsed(parse: Callable[[str], T]) -> Callable[[str], T]:
    def parsed(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parsed


def _count(text: str) -> int:
    if not text.isdecimal():
        raise ValueError(f"{text!r} is not a whole number")
    return int(text)
