import subprocess

import pytest

from tests.support.needs import PROJECT, need

RELEASE = "17af746"
"""The commit of 0.1.0."""


@pytest.fixture
def release(tmp_path):
    """A folder with that commit's files."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=PROJECT, capture_output=True)
    need(archive.returncode == 0, f"commit {RELEASE} in the repository's history")
    (folder := tmp_path / "release").mkdir()
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return folder
