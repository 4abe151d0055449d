import asyncio

import pytest

from acl_middleware import InvalidInputError, PolicyError, Who
from acl_middleware.testing import memory_acl

POLICY = {
    "roles": {"teller": {}},
    "controllers": {
        "record": {"actions": {"use": {"requires": "read", "hook": True}}},
        "account": {"extends": "record"},
    },
}
QUESTION = "user:ann", "use", "account:1"


@pytest.fixture
def acl(make_acl):
    acl = make_acl(POLICY)
    acl.add_object("account:1")
    acl.grant("user:ann", "read", "account:1")
    return acl


@pytest.mark.parametrize(
    ("returned", "granted", "allowed"),
    [(True, False, True), (False, True, False), (None, True, True), (None, False, False)],
)
def test_true_and_false_answer_and_none_passes_on(acl, returned, granted, allowed):
    acl.hook("record::use")(lambda context: returned)
    if granted:
        acl.grant_action("user:ann", "record::use")
    assert acl.check(*QUESTION).allowed is allowed


@pytest.mark.parametrize("returned", [1, 0, "yes", "", [], object()])
def test_any_other_answer_is_an_error(acl, returned):
    acl.hook("record::use")(lambda context: returned)
    acl.grant_action("user:ann", "record::use")
    with pytest.raises(PolicyError, match="must return True, False or None"):
        acl.check(*QUESTION)


def test_an_exception_or_a_missing_hook_is_never_an_allow(acl):
    acl.grant_action("user:ann", "record::use")
    with pytest.raises(PolicyError, match="has no hook"):
        acl.check(*QUESTION)
    acl.hook("record::use")(lambda context: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        acl.check(*QUESTION)


def test_a_hook_is_not_asked_without_the_permission_or_after_a_deny(acl):
    asked = []
    acl.hook("record::use")(lambda context: asked.append(context) or True)
    acl.deny_action("user:ann", "account::use")
    assert [acl.check(*QUESTION).allowed, acl.check("user:bob", "use", "account:1").allowed] == [False, False]
    assert asked == []


def test_outside_a_request_no_answer_is_remembered(acl):
    answers = iter([True, False, True])
    acl.hook("record::use")(lambda context: next(answers))
    assert [acl.check(*QUESTION).allowed for _ in range(3)] == [True, False, True]


def test_the_context_describes_the_question(acl):
    seen = []

    @acl.hook("record::use")
    def look(c):
        seen.append((c.principal.user, c.principal.roles, c.action, c.target, c.object, c.options))

    acl.assign("user:ann", "role:teller", "account:1")
    acl.check(*QUESTION, options={"amount": 5})
    assert seen == [("user:ann", {"role:teller"}, "account::use", "account:1", None, {"amount": 5})]


def test_an_async_hook_needs_an_async_call(acl):
    @acl.hook("record::use")
    async def refuse(context):
        return False

    acl.grant_action("user:ann", "record::use")
    assert not asyncio.run(acl.aio.check(*QUESTION))
    with pytest.raises(PolicyError, match=r"acl\.aio"):
        acl.check(*QUESTION)


def test_registering_goes_by_the_declaration(acl):
    with pytest.raises(PolicyError, match="Did you mean 'record::use'"):
        acl.hook("account::use")
    with pytest.raises(InvalidInputError, match="Name the action"):
        acl.hook(lambda context: True)
    acl.hook("record::use")(lambda context: False)
    with pytest.raises(PolicyError, match="already has a hook"):
        acl.hook("record::use")(lambda context: True)


@pytest.mark.parametrize(
    ("hook", "others"),
    [
        (lambda id: int(id) == 1, False),
        (lambda id: int(id) != 2, True),
        (lambda id: {"1": True, "2": False}[id], False),
    ],
)
def test_who_does_not_trip_a_hook_over_a_user_that_nobody_has(hook, others):
    acl = memory_acl({"controllers": {"post": {"actions": {"edit": {"requires": [], "hook": True}}}}})
    acl.add_object("post:1")
    acl.grant("user:1", "read", "post:1")
    acl.grant("user:2", "read", "post:1")
    acl.hook("post::edit")(lambda context: context.principal.id is not None and hook(context.principal.id))
    assert acl.who("edit", "post:1") == Who(["user:1"], others, False)
