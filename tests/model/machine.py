"""Random writes to the library and to the reference model, with every answer compared after each."""

from random import Random

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tests.model.world import World, random_write

# Each step draws one number and expands it, which keeps the mix of verbs the one that `random_write` chooses.
numbers = st.integers(0, 2**32)


class Machine(RuleBasedStateMachine):
    def __init__(self, world):
        super().__init__()
        self.world = world
        world.reset()

    def compare(self, rng):
        self.world.compare_checks()
        self.world.compare_lists(rng)

    @initialize(number=numbers)
    def fill(self, number):
        rng = Random(number)
        assert self.world.write(*self.world.acceptable(rng, 45))
        self.compare(rng)

    @rule(number=numbers)
    def any_write(self, number):
        rng = Random(number)
        self.world.write(random_write(rng, self.world.reference.now))
        self.compare(rng)

    @rule(number=numbers, count=st.integers(1, 12), spoiled=st.booleans())
    def transaction(self, number, count, spoiled):
        rng = Random(number)
        last = [("grant", ("everyone", "read", "folder:404"), {})] if spoiled else []
        assert self.world.write(*self.world.acceptable(rng, count), *last) != spoiled
        self.compare(rng)

    @rule(number=numbers)
    def a_second_passes(self, number):
        self.world.reference.now += 1
        self.compare(Random(number))


def run(url, examples, steps):
    with World(url).running() as world:
        explore(lambda: Machine(world), examples, steps)


def explore(make_machine, examples, steps):
    options = settings(
        max_examples=examples,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
        report_multiple_bugs=False,
    )
    run_state_machine_as_test(seed(1)(make_machine), settings=options)
