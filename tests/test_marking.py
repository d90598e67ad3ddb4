import textwrap

import pytest

from pytest_stillgreen.session.collecting.marking import marks_each_alone

ALONE = [
    "if config.getoption('--slow'):\n    return\nskip = pytest.mark.skip()\n"
    "for item in items:\n    if 'slow' in item.keywords:\n        item.add_marker(skip)",
    "if not has_gpu():\n    for item in items:\n        mark = item.get_closest_marker('gpu')\n"
    "        if mark is None:\n            continue\n        item.add_marker(pytest.mark.skip(mark.kwargs.get('why')))",
    "for item in items:\n    if any(each.name == 'db' for each in item.iter_markers()):\n        item.add_marker('x')",
    "for item in items:\n    for part in item.path.parts:\n        item.add_marker(part)",
]
TOGETHER = [
    "items.sort(key=lambda item: item.name)",
    "for item in items[3:]:\n    item.add_marker('skip')",
    "for place, item in enumerate(items):\n    item.add_marker('skip')",
    "assert len(items) > 3",
    "for item in items:\n    if len(items) > 3:\n        item.add_marker('skip')",
    "for item in items:\n    item.add_marker('skip')\n    break",
    "for item in items:\n    if 'last' in item.keywords:\n        return",
    "for item in items:\n    pass\nitem.add_marker('skip')",
    "for item in items:\n    pass\nfor other in items:\n    other.add_marker(item.name)",
    "last = ''\nfor item in items:\n    item.add_marker(last)\n    last = item.name",
    "for item in items:\n    if item.name:\n        last = item.name\n    item.add_marker(last)",
    "seen = set()\nfor item in items:\n    seen.add(item.name)",
    "seen = {}\nfor item in items:\n    seen[item.name] = 1",
    "marks = iter('ab')\nfor item in items:\n    item.add_marker(next(marks))",
    "known = map(str, 'ab')\nfor item in items:\n    if item.name in known:\n        item.add_marker('x')",
    "for item in items:\n    item.add_marker(queue.get())",
    "for item in items:\n    item.session.add_marker('skip')",
    "for item in items:\n    item.parent.parent.add_marker('skip')",
    "for item in items:\n    register(item)",
    "for item in items:\n    other = item\n    other.session.name",
    "for item in items:\n    if (last := item.name):\n        pass",
    "global last\nfor last in items:\n    pass",
]


def judged(body, parameters="config, items"):
    text = f"import pytest\ndef pytest_collection_modifyitems({parameters}):\n{textwrap.indent(body, '    ')}"
    compile(text, "conftest.py", "exec")
    return marks_each_alone(text.encode(), 2)


@pytest.mark.parametrize("body", ALONE)
def test_each_item_is_marked_alone(body):
    assert judged(body)
    assert not judged(body, "session, config, items")


@pytest.mark.parametrize("body", TOGETHER)
def test_one_item_may_affect_another(body):
    assert not judged(body)
