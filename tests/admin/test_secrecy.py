"""What lies outside a folder admin's subtree makes no difference to anything that they are shown."""

import re

import pytest

from acl_middleware import ROOT, SITE
from acl_middleware.admin.pages import history


@pytest.fixture
def acl(any_acl):
    return any_acl


def everything_shown_to(sam):
    pages = [sam.open(), sam.open(q="e"), sam.open(q="secret"), sam.open("history", party="user:secret")]
    for name in ("folder:sport", "folder:tennis", "article:marathon", "article:draft", "article:secret", SITE, ROOT):
        pages += [sam.open("object", name=name), sam.open("history", name=name)]
        pages += [sam.open("reach", name=name, format=format) for format in ("", "csv")]
        pages += [sam.open("why", user=user, action="edit", object=name) for user in ("ada", "bo", "maria")]
    pages += [sam.open("access", user=user, format=format) for user in ("ada", "bo") for format in ("", "csv")]
    pages += [sam.open("users"), *(sam.open("why", url=f"/articles/{key}") for key in ("secret", "budget", "marathon"))]
    matrix = sam.open("object", name="folder:football")
    pages += [sam.open("history"), sam.open("why", user="ada", action="display")]
    pages += [matrix.save((role, "read", "grant")) for role in ("role:secret", "role:secrets")]
    sam.careful = True
    pages += [matrix.save((party, "read", "grant")) for party in ("user:secret", "user:Secret", "group:secrets")]
    return [(page.url, page.status, re.sub(r'name="token" value="[^"]*"', "", page.text)) for page in pages]


def test_the_pages_are_the_same_whatever_lies_outside(acl, sam):
    before = everything_shown_to(sam)
    with acl.transaction(actor="user:secret") as tx:
        tx.add_object("article:secret", parent="folder:politics")
        tx.add_object("article:secret-too", parent="article:draft")
        for name in (ROOT, SITE, "folder:newsroom", "article:secret", "article:draft"):
            tx.grant("user:secret", "write", name)
            tx.deny("group:secret", "delete", name)
            tx.assign("user:secret", "reviewer", name)
        tx.define_role("secret", "folder:newsroom")
        tx.assign("user:ada", "secret", "folder:newsroom")
        tx.remove_member("group:editors", member="user:ada")
        tx.add_member("group:secret", member="user:ada")
        tx.add_member("group:editors", member="group:secret")
        tx.grant_action("group:secret", "article::edit")
        tx.grant_action("user:bo", "article::edit")
        tx.set_template("article::publish", {"user:secret": ["read"]})
    assert everything_shown_to(sam) == before
    assert not any(re.search("newsroom|group:staff|article:budget", text) for _, _, text in before)


def test_history_hides_where_an_object_came_from(acl, sam):
    acl.move("article:budget", "folder:sport")
    acl.add_object("article:reused", parent="folder:politics")
    acl.grant("user:informant", "read", "article:reused")
    acl.remove_object("article:reused")
    acl.add_object("article:reused", parent="folder:sport")
    text = sam.open("history").text
    assert "article:budget" in text and "article:reused" in text
    assert "politics" not in text and "informant" not in text


def test_a_part_below_a_gap_is_listed_on_its_own(acl, sam):
    acl.add_object("article:notes", parent="article:draft")
    acl.grant("user:sam", "admin", "article:notes")
    for page in (sam.open(), sam.open("object", name="article:notes")):
        assert "article:notes" in page.text and "article:draft" not in page.text


def test_a_deny_of_a_part_of_admin_ends_their_view(acl, sam):
    acl.deny("user:sam", "write", "folder:football")
    assert "cup-final" not in sam.open(q="article").text + sam.open().text + sam.open("history").text
    assert sam.open("object", name="article:cup-final").status == 404
    acl.deny("user:sam", "write", SITE)
    assert sam.open().status == 403


@pytest.mark.parametrize("few", [2, 2000])
def test_lists_find_their_few_rows_among_many_hidden_ones(acl, sam, monkeypatch, few):
    monkeypatch.setattr(history, "_FEW", few)
    with acl.transaction() as tx:
        for number in range(120):
            tx.add_object(f"article:hidden-{number}", parent="folder:sport", inherit=False)
    for page in (sam.open(), sam.open(q="article"), sam.open("object", name="folder:sport"), sam.open("history")):
        assert "article:marathon" in page.text and "article:hidden" not in page.text
