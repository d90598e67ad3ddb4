import pytest
from support import starter
from support.project import Project


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def pytest_unconfigure():
    starter.stop()
