"""The recipes of docs/ci.md are whole files that their service would take."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

yaml = pytest.importorskip("yaml")
PAGE = (Path(__file__).parent.parent / "docs/ci.md").read_text(encoding="utf-8")
GITHUB, GITLAB = (re.findall(r"```yaml\n(.*?)```", each, re.DOTALL) for each in PAGE.split("\n## GitLab CI"))


@pytest.mark.skipif(not shutil.which("actionlint"), reason="actionlint is not installed")
@pytest.mark.parametrize("recipe", GITHUB, ids=lambda each: each.split()[1])
def test_actionlint_takes_the_workflow(recipe):
    done = subprocess.run(["actionlint", "-"], input=recipe, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("recipe", GITHUB, ids=lambda each: each.split()[1])
def test_each_github_job_has_strace_and_keeps_hidden_files(recipe):
    for job in yaml.safe_load(recipe)["jobs"].values():
        assert any("strace" in step.get("run", "") for step in job["steps"])
        for step in (each for each in job["steps"] if "upload-artifact" in each.get("uses", "")):
            assert ".stillgreen" not in step["with"]["path"] or step["with"]["include-hidden-files"]


@pytest.mark.parametrize("recipe", GITLAB)
def test_each_gitlab_job_has_strace_and_rules(recipe):
    document = yaml.safe_load(recipe)
    assert "strace" in document.pop("default")["before_script"][0]
    assert all(job["rules"] and job["script"] for name, job in document.items() if name != "variables")
