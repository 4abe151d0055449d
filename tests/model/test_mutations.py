"""Break the rules on purpose, in Python and in SQL, to show that the other tests here would notice."""

import inspect
import textwrap
from random import Random

import pytest

from acl_middleware.engine import rules
from acl_middleware.store.listing.rules_sql import RulesSql
from tests.model import properties
from tests.model.world import World


def against_the_reference(world, rng):
    world.reset()
    world.write(*world.acceptable(rng, 70))
    world.compare_checks()
    world.compare_filters()


MUTATIONS = {
    "a missing permission passes": (
        rules.decide, "if entry is None or entry.denied:", "if entry and entry.denied:", properties.default_deny,
    ),
    "a deny stops at an inheritance cut": (
        rules.entries_held, "if entry.denied:", "if entry.denied and in_reach:", properties.a_deny_wins,
    ),
    "a deny of an action is ignored": (
        rules.action_tier, "if entry.denied:", "if False:", properties.a_deny_wins,
    ),
    "only the nearest grant counts": (
        rules.deciding_entry, "for entry in grants:", "for entry in grants[:1]:", properties.a_grant_never_takes_away,
    ),
    "the inherit flag is ignored": (
        rules.entries_held, "in_reach = False", "pass", against_the_reference,
    ),
    "ROOT stops at an inheritance cut": (
        rules.entries_held, " or node.name == ROOT", "", against_the_reference,
    ),
    "a role counts where it is not defined": (
        rules.roles_held, " if a.role in declared or a.role in defined", "", against_the_reference,
    ),
    "a token gives a root role": (
        rules.assignments_held, "if role not in declared or not declared[role].root:", "if True:",
        against_the_reference,
    ),
    "SQL ignores expiry": (
        RulesSql._current, "> {self._now}", "> 0", against_the_reference,
    ),
    "SQL ignores denies": (
        RulesSql._object_tier, "THEN 2", "THEN 0", against_the_reference,
    ),
    "SQL holds a role everywhere": (
        RulesSql._parties, "'acl_x.object_id'", "'1'", against_the_reference,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", MUTATIONS)
def test_the_fault_is_noticed(name, sqlite_url, monkeypatch):
    function, old, new, trial = MUTATIONS[name]
    source = textwrap.dedent(inspect.getsource(function))
    assert old in source
    made = {}
    exec(source.replace(old, new), function.__globals__, made)
    monkeypatch.setattr(function, "__code__", made[function.__name__].__code__)

    with World(sqlite_url).running() as world, pytest.raises(AssertionError):
        for seed in range(100):
            trial(world, Random(seed))
