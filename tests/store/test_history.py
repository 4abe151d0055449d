from datetime import UTC, datetime

import pytest

from acl_middleware import UnknownObjectError


def test_each_change_is_recorded_with_its_actor_and_time(shelf):
    start, ends = datetime.now(UTC), datetime(2999, 1, 1, tzinfo=UTC)
    with shelf.acl.transaction(actor="user:boss") as tx:
        tx.grant("group:desk", "read", "doc:1", expires=ends)
        tx.add_member("group:desk", member="user:ann")
    shelf.acl.move("doc:1", "folder:top")

    entries = shelf.acl.history(limit=3)
    assert [(e.actor, e.verb, e.party, e.object, e.details) for e in entries] == [
        (None, "move", None, "doc:1", {"parent": "folder:top"}),
        ("user:boss", "add_member", "user:ann", None, {"group": "group:desk"}),
        ("user:boss", "grant", "group:desk", "doc:1", {"permission": "read", "expires": ends.isoformat()}),
    ]
    assert all(
        start.timestamp() - 0.001 <= entry.time.timestamp() <= datetime.now(UTC).timestamp() for entry in entries
    )


def test_history_is_filtered_and_paged_and_outlives_its_object(shelf):
    acl = shelf.acl
    acl.add_member("group:desk", member="user:ann")
    acl.grant("group:desk", "read", "doc:1")
    acl.grant("user:ann", "read", "folder:top")
    acl.remove_object("doc:1")

    def verbs(*arguments, **options):
        return [entry.verb for entry in acl.history(*arguments, **options)]

    assert verbs("doc:1") == ["remove_object", "grant", "add_object"]
    assert verbs(party="group:desk") == ["grant", "add_member"]
    assert verbs("folder:top", party="user:ann") == ["grant"]
    assert verbs("doc:1", limit=1, before=acl.history("doc:1")[0].id) == ["grant"]


def test_a_change_that_failed_is_not_recorded(shelf):
    before = shelf.acl.history()
    with pytest.raises(UnknownObjectError), shelf.acl.transaction() as tx:
        tx.grant("everyone", "read", "doc:1")
        tx.grant("everyone", "read", "doc:404")
    assert shelf.acl.history() == before
