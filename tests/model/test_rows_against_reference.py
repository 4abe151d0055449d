from random import Random

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from tests.model import machine
from tests.model.row_world import RowWorld
from tests.support.sizes import size

numbers = st.integers(0, 2**32)
both_worlds = pytest.mark.parametrize("deep", [False, True], ids=["live models", "live under stored"])


class Machine(RuleBasedStateMachine):
    def __init__(self, world):
        super().__init__()
        self.world = world

    @initialize(number=numbers, writes=st.sampled_from([2, 8, 25]))
    def fill(self, number, writes):
        self.world.reset(rng := Random(number), writes)
        self.world.compare(rng, 2)

    @rule(number=numbers, count=st.integers(1, 3))
    def stored_writes(self, number, count):
        self.world.write(rng := Random(number), count)
        self.world.compare(rng, 2)

    @rule(number=numbers, count=st.integers(1, 4))
    def rows_change(self, number, count):
        rng = Random(number)
        for _ in range(count):
            self.world.change_a_row(rng)
        self.world.compare(rng, 2)


@both_worlds
def test_every_way_of_asking_agrees_after_each_step(database_url, deep):
    with RowWorld(database_url, deep).running() as world:
        examples = size(2, 12 if database_url.startswith("sqlite") else 2)
        machine.explore(lambda: Machine(world), examples, steps=size(3, 8))


@both_worlds
def test_every_question_agrees(database_url, deep):
    with RowWorld(database_url, deep).running() as world:
        for seed in range(size(1, 12 if database_url.startswith("sqlite") else 1)):
            world.reset(rng := Random(seed), [12, 3, 30][seed % 3])
            world.compare(rng, size(7, 21))
