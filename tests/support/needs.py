"""Things that a fresh machine may lack."""

import os
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[2]
SHARED = PROJECT.parent / "shared"


def need(present, what):
    """Skip the test where something is missing, unless this is the project's full CI run, which must have it all."""
    if not present:
        if os.environ.get("ACL_TEST_NO_SKIPS"):
            pytest.fail(f"needs {what}")
        pytest.skip(f"needs {what}")
