import functools
import json
from pathlib import Path


@functools.cache
def rates():
    return json.loads(Path(__file__).with_name("rates.json").read_text())


def rate_for(country):
    return rates()[country]
