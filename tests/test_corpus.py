"""The parts of a corpus that need no run of pytest."""

import tracemalloc
from datetime import datetime

import pytest

from pytest_stillgreen.corpus.dates import DatedPattern, ranges
from pytest_stillgreen.corpus.judging import expected
from pytest_stillgreen.corpus.layout import Layout
from pytest_stillgreen.corpus.manifest import read_manifest
from pytest_stillgreen.corpus.tables import Mistake
from pytest_stillgreen.store.blobs import FILE, FOLDER, LINK, Blobs, Entry, Missing, digest_of_file

HEAD = '[corpus]\nitems = "cases/*"\n'
STAGE = '[corpus.stages.build]\nrun = ["true"]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[corpsu]", "corpsu: unknown table; did you mean corpus?"),
        ("[corpus", "not valid TOML"),
        ('[corpus]\nitmes = "a"', "corpus.itmes: unknown key; did you mean items?"),
        ("[corpus]\n" + STAGE, "corpus.items: it is missing"),
        (HEAD, "corpus.stages: there is no stage"),
        (HEAD + STAGE + "timout = 1", "corpus.stages.build.timout: unknown key; did you mean timeout?"),
        (HEAD + STAGE + 'timeout = "1m"', "corpus.stages.build.timeout: it must be a number"),
        (HEAD + STAGE + "exit = true", "corpus.stages.build.exit: it must be a whole number"),
        (HEAD + STAGE + "env = { JOBS = 4 }", "corpus.stages.build.env.JOBS: it must be a text"),
        (HEAD + STAGE + 'stdout = "{itme}.out"', "stdout: there is no placeholder {itme}; did you mean {item}?"),
        (HEAD + STAGE + 'once = true\ncwd = "{item}"', "the stage runs once"),
        (HEAD + STAGE + 'cwd = "{needs}"', "stands for several paths"),
        (HEAD + STAGE + 'stdin = "{date}"', "there is no placeholder {date}"),
        (HEAD + '[corpus.stages.build]\nrun = "make all"', 'for a shell, write ["sh"'),
        (HEAD + "[corpus.stages.build]\nrun = []", "corpus.stages.build.run: it is empty"),
        (HEAD + '[corpus.stages.out]\nrun = ["true"]', "{out} is a placeholder already"),
        (HEAD + STAGE + '[corpus.item."cases/alpah"]', "there is no item 'cases/alpah'; did you mean cases/alpha?"),
        (HEAD + STAGE + '[corpus.item."cases/alpha"]\nneeds = ["cases/alpha"]', "cycle"),
        (HEAD + STAGE + '[corpus.item."cases/*"]\nknown_failures = { bild = "" }', "did you mean build?"),
        (HEAD + STAGE + '[corpus.item."cases/*".stages.bild]', "stages: there is no stage 'bild'; did you mean build?"),
        (
            HEAD + STAGE + '[corpus.item."cases/*".stages.build]\nargs = "{itme}"',
            '"cases/*".stages.build.run: there is',
        ),
        (HEAD + STAGE + '[corpus.item."cases/*"]\nskip = true', 'corpus.item."cases/*".skip: it must be a text'),
        (HEAD + STAGE + '[corpus.item."cases/*"]\nknown_failures = { "build[a]" = "" }', "there is no cell build[a]"),
        (HEAD + 'matrix = { cc = ["a"] }\n' + STAGE, "corpus.matrix.cc: no stage uses {matrix.cc}"),
        (HEAD + 'matrix = { cc = ["a", "a"] }\n' + STAGE, "corpus.matrix.cc: it has a value twice"),
        (HEAD + 'matrix = { cc = ["a"] }\n' + STAGE + 'cwd = "{matrix.c}"', "did you mean {matrix.cc}?"),
        (HEAD + STAGE + 'compare = { replace = { "(" = "" } }', 'corpus.stages.build.compare.replace."(": missing )'),
        (HEAD + STAGE + 'error_pattern = "["', "corpus.stages.build.error_pattern: unterminated"),
        (HEAD + STAGE + 'max_output = "much"', "corpus.stages.build.max_output: 'much' is not a size"),
        (HEAD + 'expires = "61 * * * *"\n' + STAGE, "corpus.expires: '61 * * * *' is no cron expression"),
        (HEAD + 'sql = { dialect = "dukdb" }\n' + STAGE, "corpus.sql.dialect: Unknown dialect 'dukdb'"),
        (HEAD + "lookback = 2\n" + STAGE, "corpus.lookback: no pattern in corpus.items has a date"),
        (HEAD + 'period = "daily"\n' + STAGE, "corpus.period: unknown period 'daily'"),
        (HEAD + 'exclude = "cases"\n' + STAGE, "corpus.exclude: it leaves no item"),
        ('[corpus]\nitems = "cases/{date:%Q}"\n' + STAGE, "%Q cannot be used here"),
        ('[corpus]\nitems = "caess/*"\n' + STAGE, "did you mean cases?"),
    ],
)
def test_mistake_names_its_key(tmp_path, text, message):
    (tmp_path / "cases/alpha").mkdir(parents=True)
    (tmp_path / "corpus.toml").write_text(text)
    with pytest.raises(Mistake) as raised:
        Layout(read_manifest(tmp_path / "corpus.toml"), "corpus.toml", {})
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("pattern", "path", "date", "period"),
    [
        ("e/{date}", "e/2025-03-01", datetime(2025, 3, 1), "day"),
        ("e/{date:%Y/%m}/*.csv", "e/2025/03/a1.csv", datetime(2025, 3, 1), "month"),
        ("y={date:%Y}/*/d={date:%m%d-%H}", "y=2025/eu/d=0301-07", datetime(2025, 3, 1, 7), "hour"),
        ("e/{date}", "e/2025-02-30", None, "day"),
    ],
)
def test_dates_in_paths(pattern, path, date, period):
    assert (DatedPattern(pattern).date_of(path), DatedPattern(pattern).period) == (date, period)


def test_ranges_of_months_cross_the_year():
    states = {datetime(2024, 12, 1): "good", datetime(2025, 1, 1): "good", datetime(2025, 4, 1): "bad"}
    assert list(ranges(states, "month", datetime(2024, 11, 1), datetime(2025, 4, 1))) == [
        ("", "2024-11"),
        ("good", "2024-12 to 2025-01"),
        ("", "2025-02 to 2025-03"),
        ("bad", "2025-04"),
    ]


@pytest.mark.parametrize(
    "entries",
    [
        [("../escaped", FILE)],
        [("/escaped", FILE)],
        [("..", FOLDER), ("../escaped", FILE)],
        [("way", LINK), ("way/escaped", FILE)],
        [("twice", LINK), ("twice", FILE)],
    ],
)
def test_nothing_is_restored_outside_its_folder(tmp_path, entries):
    (tmp_path / "content").write_text("content")
    blobs, digest = Blobs(tmp_path / "blobs"), digest_of_file(tmp_path / "content")
    blobs.put(tmp_path / "content", digest)
    targets = {"way": str(tmp_path), "twice": str(tmp_path / "escaped")}
    with pytest.raises(Missing):
        blobs.restore(
            [Entry(path, kind, 0o700, targets[path] if kind == LINK else digest) for path, kind in entries],
            tmp_path / "out",
        )
    assert not (tmp_path / "escaped").exists()


def test_damaged_blob_is_refused_and_then_replaced(tmp_path):
    (tmp_path / "content").write_text("content")
    blobs, digest = Blobs(tmp_path / "blobs"), digest_of_file(tmp_path / "content")
    blobs.put(tmp_path / "content", digest)
    blobs.path(digest).write_text("junk")
    with pytest.raises(Missing):
        blobs.get(digest, tmp_path / "copy")
    blobs.put(tmp_path / "content", digest)
    blobs.get(digest, tmp_path / "copy")
    assert (tmp_path / "copy").read_text() == "content"


def test_huge_output_is_never_in_memory(tmp_path):
    line = b"x" * 999 + b"\n"
    for name, last in (("actual", b"new\n"), ("wanted", b"old\n")):
        with (tmp_path / name).open("wb") as file:
            file.writelines([line] * 20_000 + [last])
    tracemalloc.start()
    found = expected.difference(tmp_path / "actual", tmp_path / "wanted", "wanted", {})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "@@ line 19998 @@" in found and "-old\n+new" in found
    assert peak < 2_000_000
