"""A pytest plugin that notes which tests really ran and which of them failed."""

import json
import os

RESULT = os.environ["PROBE_RESULT"]
ran, failed = set(), set()


def pytest_runtest_logreport(report):
    ran.add(report.nodeid)
    if report.failed:
        failed.add(report.nodeid)


def pytest_unconfigure(config):
    if not hasattr(config, "workerinput"):
        with open(RESULT, "w") as file:
            json.dump({"ran": sorted(ran), "failed": sorted(failed)}, file)
