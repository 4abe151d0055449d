import itertools
import re
from datetime import UTC, datetime

import pytest

from acl_middleware.testing import memory_acl
from tests.admin.newsroom import LATER, POLICY, filled, make_app
from tests.admin.visitors import Visitor, client_of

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
    assert "A hook or a resolver failed" in page.problem
    assert "KeyError" in caplog.text and "KeyError" not in page.text and 'class="verdict' not in page.text


def test_a_mistake_gets_a_suggestion(maria):
    assert "Did you mean 'edit'" in maria.open("why", action="edti", object="article:marathon").problem
    assert "name the object" in maria.open("why", action="article::edit").problem


@pytest.mark.parametrize("framework", ["flask", "starlette", "fastapi"])
def test_a_url_is_decided_as_a_request_with_its_restrictions(framework):
    restricted = {
        "actions": {"preview": {}},
        "restrictions": {"article/display": {"drafts": {"actions": ["preview"], "parameters": {"draft": 1}}}},
    }
    acl = filled(memory_acl([POLICY, restricted]))
    maria = Visitor(client_of(make_app(framework, acl)), "maria")

    def words(url):
        return maria.open("why", user="ada", url=url).words

    assert "Allowed user:ada may article::display on article:marathon" in words("https://x.test/articles/marathon")
    assert "Refused Both tiers pass, but a restriction stops" in words("GET /articles/marathon?draft=1")
    assert "Allowed" in words("/health") and "Refused" in words("/articles/nothing")
    assert "no such route" in words("/nothing")
    assert "must also pass the restrictions drafts" in maria.open("why", action="display", object="article:draft").words
    acl.close()


def test_what_has_expired_is_mentioned(acl, maria, sam):
    past = datetime(2020, 2, 3, 4, 5, tzinfo=UTC)
    acl.grant("user:bo", "admin", "folder:sport", expires=past)
    acl.grant("user:bo", "publish", "folder:sport", expires=past)
    acl.add_member("group:editors", member="user:bo", expires=past)
    to_maria, to_sam = (
        admin.open("why", user="bo", action="edit", object="folder:tennis").words for admin in (maria, sam)
    )
    for words in (to_maria, to_sam):
        assert "The grant of admin for user:bo on folder:sport expired on 2020-02-03 04:05 UTC" in words
        assert "of publish" not in words
    assert "membership of group:editors" in to_maria and "group:editors" not in to_sam


def test_each_fix_is_a_form_that_leads_back_to_the_question(acl, maria, sam):
    acl.deny("user:bo", "read", "folder:newsroom", expires=LATER)
    acl.deny_action("user:bo", "content::edit")
    question = {"user": "bo", "action": "edit", "object": "folder:tennis"}
    assert list(sam.open("why", **question).buttons) == ["Grant write"]
    page = maria.open("why", **question)
    for fix in ("Grant write", "Lift the deny of read", "Lift the deny of content::edit", "Grant folder::edit"):
        assert "<h2>Refused</h2>" in page.text
        page = page.press(fix)
    assert "<h2>Allowed</h2>" in page.text and acl.check("user:bo", "edit", "folder:tennis")
