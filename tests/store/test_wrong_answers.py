"""A pooler or a shared socket can deliver the answer to another question. It must never be believed."""

import pytest

from acl_middleware import StoreError
from acl_middleware.database.database import Database
from acl_middleware.store import snapshots


@pytest.fixture
def acl(shelf):
    with shelf.acl.transaction() as tx:
        tx.add_object("doc:2")
        tx.grant("authenticated", "read", "folder:top")
        tx.add_member("group:banned", member="user:eve")
        tx.deny("group:banned", "read", "doc:1")
    return shelf.acl


def tamper(monkeypatch, change):
    fetch = Database.fetch
    monkeypatch.setattr(Database, "fetch", lambda *call, **more: change(fetch(*call, **more)))


def answer_with_the_first(monkeypatch):
    answers = []
    tamper(monkeypatch, lambda rows: answers.append(rows) or answers[0])


@pytest.mark.parametrize(("user", "doc"), [("user:eve", "doc:1"), ("user:bob", "doc:2")])
def test_the_answer_about_another_caller_or_object_is_an_error(acl, monkeypatch, user, doc):
    answer_with_the_first(monkeypatch)
    assert acl.check("user:bob", "show", "doc:1")
    with pytest.raises(StoreError, match="another question"):
        acl.check(user, "show", doc)
    monkeypatch.undo()
    assert not acl.check(user, "show", doc)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: [],
        lambda rows: [(1,)],
        lambda rows: [row for row in rows if row[0] not in (snapshots.MEMBER, snapshots.PARTY)],
    ],
)
def test_a_result_without_the_caller_is_an_error(acl, monkeypatch, change):
    tamper(monkeypatch, change)
    with pytest.raises(StoreError):
        acl.check("user:eve", "show", "doc:1")
    monkeypatch.undo()
    assert not acl.check("user:eve", "show", "doc:1")


def test_another_callers_list_is_an_error(acl, monkeypatch):
    answer_with_the_first(monkeypatch)
    assert acl.objects("user:bob", "show", "doc", limit=1) == ["doc:1"]
    with pytest.raises(StoreError, match="another question"):
        acl.objects("user:eve", "show", "doc", limit=1)


def test_another_objects_audience_is_an_error(acl, monkeypatch):
    assert acl.who("show", "doc:2").users == []
    answer_with_the_first(monkeypatch)
    acl.who("show", "doc:2")
    with pytest.raises(StoreError, match="another question"):
        acl.who("show", "doc:1")
