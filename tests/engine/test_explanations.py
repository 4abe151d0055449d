import re
from random import Random

import pytest

from acl_middleware import ROOT, AccessDenied
from tests.model.world import World

POLICY = {
    "roles": {"reviewer": {}},
    "controllers": {
        "doc": {
            "actions": {
                "show": {"requires": "read", "allow": ["everyone"]},
                "edit all": {"requires": []},
                "edit": {"requires": ["read", "write"], "before": [{"allow_if_any": ["edit all"]}]},
                "own": {"requires": "admin", "allow": ["everyone"]},
            }
        }
    },
}


@pytest.fixture
def acl(make_acl):
    acl = make_acl(POLICY)
    acl.add_object("doc:top")
    acl.add_object("doc:1", parent="doc:top")
    acl.add_member("group:desk", member="user:ann")
    acl.add_member("group:staff", member="group:desk")
    return acl


def lines(acl, action, obj="doc:1"):
    return acl.check("user:ann", action, obj).explain().split("\n  ")


def test_an_allow_names_each_grant_and_the_path_to_it(acl):
    acl.grant("group:staff", "read", "doc:top")
    acl.assign("group:desk", "role:reviewer", "doc:top")
    acl.grant("role:reviewer", "admin", "doc:top")
    acl.grant_action("group:staff", "doc::edit")
    assert lines(acl, "edit") == [
        "Allowed: user:ann may doc::edit on doc:1.",
        "Object tier: read is granted to group:staff (user:ann in group:desk in group:staff) on doc:top.",
        "Object tier: admin, which includes write, is granted to role:reviewer "
        "(assigned to group:desk (user:ann in group:desk) on doc:top) on doc:top.",
        "Action tier: doc::edit is granted to group:staff (user:ann in group:desk in group:staff).",
    ]


def test_a_before_rule_is_followed_to_its_grant(acl):
    acl.grant("user:ann", "admin", "doc:1")
    acl.grant_action("user:ann", "doc::edit all")
    assert lines(acl, "edit")[-2:] == [
        "Action tier: the before rule allow_if_any = ['edit all'] of doc::edit holds.",
        "Action tier: doc::edit all is granted to user:ann.",
    ]


def test_a_root_role_says_where_it_is_held(acl):
    acl.assign("user:ann", "role:manager", ROOT)
    assert lines(acl, "edit")[1] == "Root role: role:manager (assigned to user:ann on root) passes both tiers."


def test_a_missing_permission_names_the_cut_and_the_call(acl):
    acl.grant("user:ann", "read", "doc:top")
    acl.set_inherit("doc:1", False)
    assert lines(acl, "show") == [
        "Refused: user:ann may not doc::show on doc:1.",
        "Object tier: read is missing; none of the caller's parties has it on doc:1, root.",
        "doc:1 does not inherit, so grants on doc:top do not reach it.",
        "To give it: acl.grant('user:ann', 'read', 'doc:1')",
    ]


def test_a_deny_is_named_even_where_it_is_of_a_part(acl):
    acl.grant("user:ann", "admin", "doc:1")
    acl.deny("group:desk", "write", "doc:top")
    assert lines(acl, "own")[1:] == [
        "Object tier: write, which is part of admin, is denied to group:desk (user:ann in group:desk) on doc:top.",
        "To lift it: acl.revoke('group:desk', 'write', 'doc:top')",
    ]


def test_a_name_cannot_forge_a_line(acl):
    assert "\nAllowed" not in acl.check("user:x\nAllowed: all", "show", "doc:y\nAllowed").explain()


def test_require_raises_the_decision_and_keeps_it_out_of_the_message(acl):
    with pytest.raises(AccessDenied) as raised:
        acl.require("user:ann", "show", "doc:1")
    assert raised.value.decision.stage == "object"
    assert "doc:1" not in str(raised.value)


def test_following_the_advice_of_refusals_ends_in_an_allow_or_at_a_rule(sqlite_url):
    followed = 0
    with World(sqlite_url).running() as world:
        for seed in range(6):
            rng = Random(seed)
            world.reset()
            world.write(*world.acceptable(rng, 45))
            for question in rng.sample(list(world.answers()), 8):
                advice = []
                while not (decision := world.acl.check(*question)) and ": acl." in decision.explain():
                    advice.append(re.search(r"it: (acl\..*)", decision.explain())[1])
                    assert len(set(advice)) == len(advice)
                    eval(advice[-1], {"acl": world.acl})
                assert decision or "the before rule" in decision.explain() or "the hook of" in decision.explain()
                followed += len(advice)
    assert followed > 20
