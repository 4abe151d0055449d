"""The demo and the examples of the earlier release run unchanged on this package, judged by their own tests."""

import shutil
import subprocess
import sys

import pytest

from tests.support.needs import PROJECT
from tests.support.waiting import PATIENCE

PYTEST = ["-m", "pytest", "-q"]
PROGRAMS = {
    "this package is the one in use": (
        ".",
        ["-c", f"import acl_middleware; assert acl_middleware.__file__.startswith({str(PROJECT)!r})"],
    ),
    "demo": (".", [*PYTEST, "tests/demo", "-k", "not browser"]),
    "docs": (".", [*PYTEST, "tests/test_docs.py", "-k", "examples_run or toml_block"]),
    "first app": (".ci/example", ["first_app.py"]),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_runs_unchanged(release, name):
    shutil.rmtree(release / "acl_middleware")
    shutil.rmtree(release / "adapters")
    folder, arguments = PROGRAMS[name]
    subprocess.run([sys.executable, *arguments], cwd=release / folder, check=True, timeout=5 * PATIENCE)
