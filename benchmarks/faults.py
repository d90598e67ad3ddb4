#!/usr/bin/env python3
"""Plant seeded faults in a real project and hold each selector's run against a full run.

A miss is a test that fails in the full run and that the selector did not run. "Green" counts the
faults for which the full run is red and the selector's is not. Tests that fail without any fault
count for neither. Files are edited in place and put back, so point this at a scratch copy.
"""

import ast
import os
import random
import re
import shutil
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from runs import TIMED_OUT, Run, parser_for_a_project, project_env, require_a_verdict, run_pytest

STORES = (".stillgreen", ".testmondata*")
ADDS_A_ROUTE = re.compile(r"(re_)?path|\w+\.route|(app|\w*router)\.(get|post|put|patch|delete)")
FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


@dataclass
class Mutant:
    kind: str
    path: Path
    span: tuple[int, int]
    text: bytes
    line: int


def faults(node: ast.AST, place: str) -> Iterator[tuple[str, ast.AST, str]]:
    """Yield (kind, node, replacement). `place` is module, class or body."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Expr) and isinstance(child.value, ast.Constant):
            continue
        if isinstance(child, ast.Constant) and type(child.value) in (bool, int, str):
            value = child.value
            other = (not value) if type(value) is bool else value + (1 if type(value) is int else "X")
            yield f"{place}-constant", child, repr(other)
        elif isinstance(child, ast.If) and place == "body":
            yield "condition", child.test, f"(not ({ast.unparse(child.test)}))"
        elif isinstance(child, FUNCTIONS) and place == "class" and not child.decorator_list:
            yield "method-removed", child, "pass"
        if isinstance(child, FUNCTIONS):
            defaults = [each for each in child.args.defaults + child.args.kw_defaults if each]
            yield from faults(ast.Tuple(defaults), "default")
            yield from faults(ast.Module(child.body, []), "body")
        elif not isinstance(child, ast.JoinedStr):
            yield from faults(child, "class" if isinstance(child, ast.ClassDef) and place != "body" else place)


def structural_faults(tree: ast.Module) -> Iterator[tuple[str, ast.AST, str]]:
    """Faults that leave every function body as it is."""
    classes = {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}
    for node in classes.values():
        earlier = [name for name, other in classes.items() if other.lineno < node.lineno]
        own = {member.name for member in node.body if isinstance(member, FUNCTIONS)}
        last = node.body[-1]
        for base in node.bases:
            if earlier and ast.unparse(base) != earlier[-1]:
                yield "base-changed", base, earlier[-1]
            inherited = classes[base.id].body if isinstance(base, ast.Name) and base.id in classes else []
            for name in sorted({each.name for each in inherited if isinstance(each, FUNCTIONS)} - own):
                end = ast.Pass(**dict.fromkeys(("lineno", "end_lineno"), last.end_lineno))
                end.col_offset = end.end_col_offset = last.end_col_offset
                yield "override-added", end, f"\n{' ' * last.col_offset}def {name}(self, *args, **kwargs): pass"
    for statement in [*tree.body, *(member for node in classes.values() for member in node.body)]:
        value = getattr(statement, "value", None)
        if isinstance(value, ast.Dict) and len(value.keys) > 1:
            for at in range(len(value.keys)):
                rest = ast.Dict(value.keys[:at] + value.keys[at + 1 :], value.values[:at] + value.values[at + 1 :])
                yield "entry-dropped", value, ast.unparse(rest)
        elif isinstance(value, ast.List | ast.Tuple | ast.Set) and len(value.elts) > 1:
            yield "entry-dropped", value, ast.unparse(type(value)(value.elts[:-1]))
        elif isinstance(statement, ast.Expr) and isinstance(value, ast.Call):
            yield "call-dropped", statement, "pass"
        for decorator in getattr(statement, "decorator_list", ()):
            yield "decorator-dropped", decorator, "(lambda it: it)"


def part_of_an_application(path: Path, kind: str, is_a_rule: bool) -> str:
    if is_a_rule:
        return "route"
    if "migrations" in path.parts or "versions" in path.parts:
        return "migration"
    if kind in ("module-constant", "class-constant") and "settings" in path.name:
        return "setting"
    return "model" if kind == "class-constant" and "models" in (path.stem, *path.parts) else ""


def mutants(project: Path, source: str, data: list[str], structural: bool) -> dict[str, list[Mutant]]:
    found = defaultdict(list)
    for path in sorted((project / source).rglob("*.py")):
        if path.name.startswith("test_") or "tests" in path.relative_to(project / source).parts:
            continue
        content = path.read_bytes()
        starts = [0]
        for line in content.splitlines(keepends=True):
            starts.append(starts[-1] + len(line))
        try:
            tree = ast.parse(content)
        except SyntaxError:  # A template, or a sample of bad code.
            continue
        calls = (each for each in ast.walk(tree) if isinstance(each, ast.Call) and each.args)
        rules = {each.args[0] for each in calls if ADDS_A_ROUTE.fullmatch(ast.unparse(each.func))}
        for kind, node, text in structural_faults(tree) if structural else faults(tree, "module"):
            span = starts[node.lineno - 1] + node.col_offset, starts[node.end_lineno - 1] + node.end_col_offset
            named = part_of_an_application(path, kind, node in rules) or kind
            found[named].append(Mutant(named, path, span, text.encode(), node.lineno))
    for path in sorted(each for pattern in data for each in project.glob(pattern) if each.is_file()):
        middle = path.stat().st_size // 2
        if "templates" in path.parts:  # A stray word in a page would seldom fail a test.
            found["template"].append(Mutant("template", path, (0, path.stat().st_size), b"", 0))
        else:
            found["data-file"].append(Mutant("data-file", path, (middle, middle), b"Xx", 0))
    return found


def copy_stores(source: Path, target: Path) -> None:
    for pattern in STORES:
        for old in target.glob(pattern):
            shutil.rmtree(old) if old.is_dir() else old.unlink()
        for store in source.glob(pattern):
            (shutil.copytree if store.is_dir() else shutil.copy2)(store, target / store.name)


def save(path: Path, content: bytes) -> None:
    path.write_bytes(content)
    for stale in path.parent.glob(f"__pycache__/{path.stem}.*"):
        stale.unlink()
    os.utime(path, (time.time() - 5,) * 2)


def main() -> int:
    parser = parser_for_a_project(__doc__)
    parser.add_argument("--source", required=True, help="the folder to mutate, relative to the project")
    parser.add_argument("--data", action="append", default=[], help="a glob of data files to mutate")
    parser.add_argument("--structural", action="store_true", help="change bases, overrides, tables and decorators")
    parser.add_argument("--kind", action="append", help="only these, such as route, setting, template and model")
    parser.add_argument("--only-breaking", action="store_true", help="run no selector for a fault that breaks nothing")
    parser.add_argument("--count", type=int, default=21)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    flags, project = options.flag or ["--incremental"], options.project
    with tempfile.TemporaryDirectory() as scratch:
        env, warm = project_env(options, Path(scratch)), Path(scratch, "warm")
        warm.mkdir()

        def run(*flag: str, timeout: float = 1800) -> Run:
            return run_pytest(options.python, [*flag, "-q", "--tb=no", *options.args], project, env, timeout)

        clean = run()
        require_a_verdict(clean)
        megabytes = {}
        copy_stores(warm, project)
        for flag in list(flags):
            cold = run(flag)
            megabytes[flag] = cold.megabytes
            if cold.is_worse_than(clean):  # Some tests fail only now and then, or only after an earlier run.
                clean.failed |= run().failed
            if cold.is_worse_than(clean):
                if flag == flags[0]:
                    sys.exit(f"the suite fails with {flag}:\n{cold.output[-2000:]}")
                print(f"{flag} is left out: the suite exits {cold.exit} with it")
                flags.remove(flag)
        copy_stores(project, warm)
        passing = set(clean.ran) - clean.failed
        if not passing:
            sys.exit(f"every test fails before any fault is planted:\n{clean.output[-2000:]}")

        pool, chance = mutants(project, options.source, options.data, options.structural), random.Random(options.seed)
        kinds, breaking = sorted(each for each in pool if not options.kind or each in options.kind), Counter()
        if not kinds:
            sys.exit(f"there is nothing to mutate in {project / options.source}")
        missed, green = dict.fromkeys(flags, 0), dict.fromkeys(flags, 0)
        shares: dict[str, list[float]] = defaultdict(list)
        waits: dict[str, list[float]] = defaultdict(list)
        for index in range(options.count):
            mutant = chance.choice(pool[kinds[index % len(kinds)]])
            original = mutant.path.read_bytes()
            save(mutant.path, original[: mutant.span[0]] + mutant.text + original[mutant.span[1] :])
            try:
                full = run(timeout=clean.seconds * 4 + 10)
                if full.exit < 0 or (options.only_breaking and not full.is_worse_than(clean)):
                    continue
                breaking[mutant.kind] += full.is_worse_than(clean)
                caused = full.failed & passing  # Some ids hold the time.
                for flag in flags:
                    copy_stores(warm, project)
                    chosen = run(flag, timeout=clean.seconds * 20 + 30)
                    if caught := caused & chosen.failed:
                        waits[flag].append(min(chosen.failed_after[name] for name in caught))
                    lost = caused - set(chosen.ran)
                    is_green = full.is_worse_than(clean) and not chosen.is_worse_than(clean)
                    if lost or is_green:  # A flaky failure is no miss, so it must fail twice.
                        again = run(timeout=clean.seconds * 4 + 10)
                        lost, is_green = lost & again.failed, is_green and again.is_worse_than(clean)
                    missed[flag] += bool(lost) or is_green or chosen.exit == TIMED_OUT
                    green[flag] += is_green
                    if full.broken <= clean.broken and full.ran:
                        shares[flag].append(len(chosen.ran.keys() - clean.failed) / len(passing))
                    if lost or is_green or chosen.exit == TIMED_OUT:
                        where = f"{mutant.path.relative_to(project)}:{mutant.line}"
                        print(
                            f"{flag} {mutant.kind} {where}: exit {chosen.exit}, missed {len(lost)} of "
                            f"{len(caused)}, e.g. {min(lost, default='collection')[:100]}",
                            flush=True,
                        )
            finally:
                save(mutant.path, original)
    for flag in flags:
        print(
            f"{project.name} {flag}: {breaking.total()} breaking faults, {missed[flag]} with a miss, "
            f"{green[flag]} green; "
            f"ran {statistics.mean(shares[flag] or [0]):.1%} of {len(passing)} tests on average, "
            f"apart from {len(clean.failed)} that always fail; "
            f"median {statistics.median(waits[flag] or [0]):.2f} s from the first test to the first failure; "
            f"the first run peaks at {megabytes[flag]:.0f} MB, plain pytest at {clean.megabytes:.0f} MB"
        )
    print("breaking, by kind:", ", ".join(f"{kind} {count}" for kind, count in breaking.items()))
    return 1 if missed[flags[0]] or not breaking.total() else 0


if __name__ == "__main__":
    sys.exit(main())
