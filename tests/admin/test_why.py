import itertools
import re

import pytest

from acl_middleware.testing import memory_acl
from tests.admin.newsroom import POLICY, filled

RULED = {
    "actions": {
        "edit all": {"requires": []},
        "archive": {"requires": ["read"], "before": [{"allow_if_any": ["edit all"]}], "hook": True},
    }
}


@pytest.fixture
def acl():
    acl = filled(memory_acl([POLICY, RULED]))
    acl.hook("*::archive")(lambda context: {"ada": None, "sam": False, "bo": None}[context.principal.id])
    return acl


def deciding(page):
    found = re.findall(r'class="entry deciding[^>]*>(.*?)<em>', page.text, re.DOTALL)
    return [" ".join(re.sub("<[^>]*>", " ", each).split()) for each in found]


def test_the_verdict_is_that_of_check(acl, maria, sam):
    acl.deny_action("user:sam", "article::display")
    for user, action, name in itertools.product(
        ("user:ada", "user:sam", "user:maria", None), ("display", "edit"), ("article:marathon", "folder:tennis")
    ):
        verdict = "<h2>Allowed</h2>" if acl.check(user, action, name) else "<h2>Refused</h2>"
        assert all(verdict in admin.open("why", user=user, action=action, object=name).text for admin in (maria, sam))


def test_the_deciding_entries_are_drawn(acl, maria, sam):
    question = {"user": "ada", "action": "edit", "object": "article:marathon"}
    assert deciding(maria.open("why", **question)) == [
        "Grant read to everyone",
        "Grant write to group:editors",
        "content::edit is granted to group:editors",
    ]
    assert deciding(sam.open("why", **question)) == ["Grant write to group:editors"]
    acl.deny("group:staff", "admin", "folder:newsroom")
    assert deciding(maria.open("why", **question))[0] == "Deny admin to group:staff"
    assert "does not reach" in maria.open("why", user="bo", action="display", object="article:draft").text


def test_rules_and_hooks(acl, maria):
    acl.grant_action("user:bo", "edit all")

    def answer(user, name="article:marathon"):
        return deciding(maria.open("why", user=user, action="archive", object=name))[-1:]

    assert answer("bo") == ["*::archive: allow_if_any edit all"]
    assert answer("sam") == ["The hook of *::archive answered False"]
    assert answer("ada") == ["Nobody answered, so the action is refused"]
    assert answer("sam", "article:draft") == []
    assert "<h2>Allowed</h2>" in maria.open("why", user="bo", action="edit all").text


def test_a_failing_hook_gives_no_verdict(sam, caplog):
    page = sam.open("why", user="unheard", action="archive", object="article:marathon")
    assert "hook of this action failed" in page.problem
    assert "KeyError" in caplog.text and "KeyError" not in page.text and 'class="verdict' not in page.text


def test_a_mistake_gets_a_suggestion(maria):
    assert "Did you mean 'edit'" in maria.open("why", action="edti", object="article:marathon").problem
    assert "name the object" in maria.open("why", action="article::edit").problem
