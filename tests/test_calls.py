"""The call observer of this Python: `sys.monitoring`, or probes on 3.11."""

import argparse
import ast
import dis
import sys
import textwrap
from pathlib import Path
from types import CodeType

import pytest

from pytest_stillgreen.observe.calls import start_calls

TEXT = """
def plain(n):
    try:
        return 1 // n
    except ZeroDivisionError:
        return [each for each in range(2)]
def outer():
    return lambda: 1
def numbers():
    yield 1
"""


@pytest.fixture
def seen():
    return []


@pytest.fixture
def calls(seen):
    observer = start_calls(lambda code, frame: seen.append((code.co_name, frame.f_code is code)))
    yield observer
    observer.close()


def load(calls=None, text=TEXT):
    code, namespace = compile(text, "<watched>", "exec"), {}
    if calls:
        calls.watch_nested(code)
    exec(code, namespace)
    return namespace


def test_each_function_reports_once_until_armed_again(calls, seen):
    module = load(calls)
    assert [module["plain"](1), module["plain"](0), module["outer"]()(), next(module["numbers"]())] == [1, [0, 1], 1, 1]
    assert seen == [(name, True) for name in ("plain", "outer", "<lambda>", "numbers")]
    calls.rearm()
    module["plain"](1)
    assert seen[4:] == [("plain", True)]


def test_tracers_see_the_same_lines(calls):
    def lines(module):
        events, before = [], sys.gettrace()

        def trace(frame, event, _):
            if frame.f_code.co_filename == "<watched>":
                events.append((event, frame.f_lineno))
                return trace
            return None

        sys.settrace(trace)
        module["plain"](0), list(module["numbers"]())
        sys.settrace(before)
        return events

    assert lines(load(calls)) == lines(load())


def test_function_with_many_constants(calls, seen):
    body = "".join(f"    total += {n}.5\n" for n in range(300))
    assert load(calls, f"def many(total=0):\n{body}    return total")["many"]() == sum(range(300)) + 150
    assert seen == [("many", True)]


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="only 3.11 uses probes")
@pytest.mark.parametrize("module", [argparse, ast])
def test_probes_keep_positions_and_handlers_of_real_code(calls, module):
    def outline(code):
        listed = list(dis.get_instructions(code))
        at = {each.offset: (each.opname, each.positions) for each in listed}
        handlers = [(at[each.start], at[each.target], each.depth) for each in dis.Bytecode(code).exception_entries]
        nested = [outline(each) for each in code.co_consts if isinstance(each, CodeType)]
        return [each for each in at.values() if each[1].lineno], handlers, nested

    plain, probed = (compile(Path(module.__file__).read_bytes(), "<watched>", "exec") for _ in range(2))
    calls.watch_nested(probed)
    assert probed != plain
    assert outline(probed) == outline(plain)


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="only 3.11 uses probes")
def test_released_function_has_its_own_code_again(calls):
    def tables(code):
        nested = [tables(each) for each in code.co_consts if isinstance(each, CodeType)]
        return code, code.co_linetable, code.co_exceptiontable, code.co_stacksize, nested

    many = "".join(f"    total += {n}.5\n" for n in range(300))
    text = f"def whole(total):\n{many}{textwrap.indent(Path(argparse.__file__).read_text(), '    ')}"
    plain, probed = load(None, text)["whole"], load(calls, text)["whole"]
    assert probed.__code__ != plain.__code__
    calls.release(probed)
    assert tables(probed.__code__) == tables(plain.__code__)
