import os
from random import Random

import pytest

from tests.model import machine
from tests.model.world import World
from tests.support.sizes import size

EXAMPLES = int(os.environ.get("ACL_TEST_EXAMPLES", "0"))


def examples(url):
    return EXAMPLES or (size(5, 20) if url.startswith("sqlite") else size(2, 4))


def test_every_answer_agrees_with_the_reference_model(database_url):
    machine.run(database_url, examples(database_url), steps=12)


@pytest.mark.parametrize("few", [2, 20_000], ids=["row by row", "from the caller's grants"])
def test_the_filter_agrees_on_every_action(database_url, few, monkeypatch):
    monkeypatch.setattr("acl_middleware.store.listing.rules_sql.FEW", few)
    with World(database_url).running() as world:
        for seed in range(2 * examples(database_url)):
            world.reset()
            world.write(*world.acceptable(Random(seed + few), 70))
            world.compare_filters()
