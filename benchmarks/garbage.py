#!/usr/bin/env python3
"""Time `stillgreen gc` on a store of which half is too old. Run it with the Python that has the plugin."""

import argparse
import subprocess
import sys
import tempfile
import time
from hashlib import sha256
from pathlib import Path

from pytest_stillgreen.inputs.model import Fact, Kind
from pytest_stillgreen.store.access import Store
from pytest_stillgreen.store.rows import Pass, StoredTrace

PER_RUN, PER_TRACE, FACTS_PER_RUN = 10_000, 2, 2000


def fill(index, entries: int) -> None:
    for start in range(0, entries, PER_RUN):
        used_at = time.time() - (60 * 86400 if start < entries / 2 else 0)
        ledger = index.add_ledger(used_at)
        facts = (
            Fact(Kind.FUNCTION, "lib.py", f"f{n}", sha256(b"%d" % (n + start)).hexdigest())
            for n in range(FACTS_PER_RUN)
        )
        index.add_page(ledger, dict(enumerate(facts)))
        for number in range(start, start + PER_RUN):
            digest, file = sha256(b"%d" % number), f"tests/test_{number % 997}.py"
            if number % PER_TRACE == 0:
                own = (Fact(Kind.FUNCTION, file, f"test_{number}", digest.hexdigest()),)
                trace = index.add_trace(StoredTrace(ledger, int.from_bytes(digest.digest()), own))
            state = Pass(trace, digest.digest(), "passed", 0.01, used_at, used_at)
            index.add_pass(f"{file}::test_{number}", state, may_be_full=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=1_000_000)
    entries = parser.parse_args().entries
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "pytest.ini").write_text("[pytest]\n")
        store = Store(Path(scratch, ".stillgreen"), sys.exit, readonly=False)
        store.write(lambda index: fill(index, entries))
        store.close()
        start = time.perf_counter()
        subprocess.run([Path(sys.executable).with_name("stillgreen"), "gc"], cwd=scratch, check=True)
        print(f"{entries:,} entries: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
