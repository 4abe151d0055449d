"""How many rounds, seeds or rows a test takes: few for a quick run, and all with ACL_TEST_FULL=1, as in CI."""

import os


def size(small, full):
    return full if os.environ.get("ACL_TEST_FULL") else small
