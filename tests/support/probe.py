"""A pytest plugin that notes which tests really ran and which of them failed."""

import json
import os
import sys

RESULT = os.environ["PROBE_RESULT"]
ran, failed, listed = set(), set(), set()


def pytest_generate_tests(metafunc):
    listed.add(metafunc.definition.path.name)


def pytest_runtest_logreport(report):
    ran.add(report.nodeid)
    if report.failed:
        failed.add(report.nodeid)


def pytest_unconfigure(config):
    if not hasattr(config, "workerinput"):
        modules = list(sys.modules.values())
        with open(RESULT, "w") as file:
            loaded = [os.path.basename(vars(each).get("__file__") or "") for each in modules if type(each) is type(os)]
            json.dump({"ran": sorted(ran), "failed": sorted(failed), "loaded": loaded, "listed": sorted(listed)}, file)
