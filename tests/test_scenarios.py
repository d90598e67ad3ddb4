from pathlib import Path

import pytest
from support.scenario import Player, parse

SCRIPTS = sorted((Path(__file__).parent.parent / "testdata" / "scenarios").glob("*.txt"))


@pytest.mark.parametrize("scenario", [each for path in SCRIPTS for each in parse(path)], ids=lambda each: each.name)
def test_scenario(project, scenario):
    Player(project).play(scenario)
