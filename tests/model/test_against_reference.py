import os

from tests.model import machine

EXAMPLES = int(os.environ.get("ACL_TEST_EXAMPLES", "0"))


def test_every_answer_agrees_with_the_reference_model(database_url):
    machine.run(database_url, examples=EXAMPLES or (25 if database_url.startswith("sqlite") else 6), steps=12)
