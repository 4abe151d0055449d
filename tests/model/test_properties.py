from random import Random

import pytest

from tests.model import properties
from tests.model.world import World
from tests.support.sizes import size

NAMED = ["default_deny", "a_deny_wins", "order_is_irrelevant", "a_grant_never_takes_away"]


@pytest.mark.parametrize("name", NAMED)
def test_the_property_holds(name, sqlite_url):
    with World(sqlite_url).running() as world:
        for seed in range(size(2, 6)):
            getattr(properties, name)(world, Random(seed))
