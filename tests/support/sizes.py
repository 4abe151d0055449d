"""How many rounds, seeds or rows a test takes: few for a quick run, and all with ACL_TEST_FULL=1, as in CI."""

import os

FULL = bool(os.environ.get("ACL_TEST_FULL"))


def size(small, full):
    return full if FULL else small
