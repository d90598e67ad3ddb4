"""A pytest plugin that shows what a first run costs apart from following calls: `speed.py --flag=-punwatched`.

It switches the cache on and watches none of the project's functions, so its results are unsound and go to a store
that is thrown away. Needs Python 3.12.
"""

import os
import tempfile

from pytest_stillgreen import plugin
from pytest_stillgreen.observe import calls

folder = tempfile.TemporaryDirectory()
os.environ["STILLGREEN_DIR"] = folder.name
calls._Monitor.watch_nested = lambda *_: None
plugin._is_on = lambda _: True
