"""Shows the cache at work on a scratch copy of the shop example."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path


def run(project, title, *options):
    print(f"\n# {title}\n$ pytest -q {' '.join(options)}", flush=True)
    subprocess.run([sys.executable, "-m", "pytest", "-q", "--tb=line", *options], cwd=project, check=False)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


with tempfile.TemporaryDirectory() as scratch:
    leftovers = shutil.ignore_patterns(".*", "__pycache__")
    shop = shutil.copytree(Path(__file__).with_name("shop"), Path(scratch, "shop"), ignore=leftovers)
    run(shop, "The first run records what each test uses.", "--incremental")
    run(shop, "Nothing has changed.", "--incremental")
    edit(
        shop / "shop/cart.py",
        "net + net * rate_for(self.country) // 100",
        "net * (100 + rate_for(self.country)) // 100",
    )
    run(shop, "Cart.total is rewritten.", "--cache-explain")
    edit(shop / "shop/rates.json", "19", '19, "IT": 22')
    run(
        shop,
        "A data file changes. Only the first of these tests opened it; the others got it from a cache.",
        "--cache-explain",
    )
