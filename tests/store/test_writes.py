from datetime import UTC, datetime, timedelta, timezone

import pytest

from acl_middleware import ROOT, SITE, ConflictError, InvalidInputError, UnknownObjectError

LATER = datetime(2999, 1, 1, tzinfo=UTC)

MISTAKES = [
    (lambda w: w.move("folder:top", "doc:1"), ConflictError, "cycle"),
    (lambda w: w.move("doc:1", "doc:1"), ConflictError, "cycle"),
    (lambda w: w.add_member("group:a", member="group:a"), ConflictError, "cycle"),
    (lambda w: w.define_access_type("kit", ["kit"]), ConflictError, "cycle"),
    (lambda w: w.define_access_type("kit", ["full"]), ConflictError, "cycle"),
    (lambda w: w.define_access_type("read", []), ConflictError, "read"),
    (lambda w: w.add_object("doc:1", parent="folder:top"), ConflictError, "other arguments"),
    (lambda w: w.add_object("doc:2", parent="folder:none"), UnknownObjectError, "folder:none"),
    (lambda w: w.add_object("dog:2"), InvalidInputError, "Did you mean 'doc'"),
    (lambda w: w.add_object("doc:"), InvalidInputError, "1 to 200"),
    (lambda w: w.add_object("doc:" + "x" * 201), InvalidInputError, "1 to 200"),
    (lambda w: w.add_object("doc:a\0b"), InvalidInputError, "NUL"),
    (lambda w: w.add_object("doc:2", inherit="false"), InvalidInputError, "True or False"),
    (lambda w: w.add_object("doc:2", parent="doc:1", via="edit"), InvalidInputError, "template"),
    (lambda w: w.remove_object("folder:top"), ConflictError, "still has children"),
    (lambda w: w.remove_object(SITE), ConflictError, "built in"),
    (lambda w: w.apply_template("doc:1", "publish"), ConflictError, "has no template"),
    (lambda w: w.set_template("doc::publish", {"everyone": ["raed"]}), InvalidInputError, "Did you mean 'read'"),
    (lambda w: w.grant("user:a", "raed", "doc:1"), InvalidInputError, "Did you mean 'read'"),
    (lambda w: w.revoke("user:a", "Read", "doc:1"), InvalidInputError, "Did you mean 'read'"),
    (lambda w: w.grant("alice", "read", "doc:1"), InvalidInputError, "Did you mean 'user:alice'"),
    (lambda w: w.grant("everybody", "read", "doc:1"), InvalidInputError, "Did you mean 'everyone'"),
    (lambda w: w.grant("grup:desk", "read", "doc:1"), InvalidInputError, "Did you mean 'group:desk'"),
    (lambda w: w.grant("role:editr", "read", "doc:1"), InvalidInputError, "Did you mean 'role:editor'"),
    (lambda w: w.grant(None, "read", "doc:1"), InvalidInputError, "not a valid party"),
    (lambda w: w.grant("user:a", "read", None), InvalidInputError, "None"),
    (lambda w: w.grant("user:a", "read", "doc:404"), UnknownObjectError, "add_object"),
    (lambda w: w.grant("user:a", "read", "doc:1", expires=datetime(2999, 1, 1)), InvalidInputError, "zone"),
    (lambda w: w.grant_action("user:a", "doc::edti"), InvalidInputError, "Did you mean"),
    (lambda w: w.assign("role:editor", "role:manager", ROOT), InvalidInputError, "holder of a role"),
    (lambda w: w.assign("user:a", "role:editor", None), InvalidInputError, "None"),
    (lambda w: w.define_role("role:editor", "folder:top"), ConflictError, "defined once"),
]


def test_a_failed_write_names_its_cause_and_changes_nothing(shelf):
    before = shelf.rows()
    for write, error, cause in MISTAKES:
        with pytest.raises(error, match=cause):
            write(shelf.acl)
        with pytest.raises(error, match=cause), shelf.acl.transaction() as tx:
            tx.grant("everyone", "read", "doc:1")
            write(tx)
    assert shelf.rows() == before
    assert not shelf.acl.check(None, "show", "doc:1")


def test_an_exception_in_a_transaction_drops_its_changes(sqlite_shelf):
    with pytest.raises(KeyError), sqlite_shelf.acl.transaction() as tx:
        tx.grant("everyone", "read", "doc:1")
        raise KeyError
    assert not sqlite_shelf.acl.check(None, "show", "doc:1")
    with pytest.raises(InvalidInputError, match="only inside"):
        tx.grant("everyone", "read", "doc:1")


def test_repeating_a_write_leaves_no_trace(shelf):
    def write(acl):
        acl.set_template("folder::create", {"creator": ["read"]})
        acl.add_object("doc:2", parent="folder:top", via="create", creator="user:a")
        acl.move("doc:1", "folder:top")
        acl.set_inherit("doc:1", False)
        acl.add_member("group:a", member="user:a", expires=LATER)
        acl.define_role("role:local", "folder:top")
        acl.assign("group:a", "role:local", "doc:1")
        acl.define_access_type("kit", ["read", "write"])
        acl.set_access("role:local", "kit", "doc:1")
        acl.deny_action("user:b", "doc::edit")
        acl.revoke("user:c", "read", "doc:1")
        acl.remove_object("doc:404")
        acl.remove_party("user:nobody")

    write(shelf.acl)
    once = shelf.rows()
    write(shelf.acl)
    assert shelf.rows() == once


def test_a_reused_key_starts_clean(shelf):
    acl = shelf.acl
    acl.grant("user:a", "read", "doc:1")
    acl.assign("user:b", "role:manager", "doc:1")
    assert acl.who("show", "doc:1").users == ["user:a", "user:b"]
    acl.remove_object("folder:inner", recursive=True)
    acl.add_object("doc:1")
    assert [acl.permissions(user, "doc:1") for user in ("user:a", "user:b")] == [set(), set()]


def test_names_are_compared_exactly_and_stay_text(shelf):
    keys = [
        "abc",
        "ABC",
        "ábc",
        "abc ",
        "a\nb",
        "a'b\"c",
        "100%",
        "a_c",
        "a\\",
        ":x",
        "07",
        "7",
        "😀",
        "😁",
        "😀" * 200,
    ]
    with shelf.acl.transaction() as tx:
        for key in keys:
            tx.add_object(f"photo:{key}")
            tx.add_member(f"group:{key}", member=f"user:{key}")
            tx.grant(f"group:{key}", "read", f"photo:{key}")
    for key in keys:
        decisions = shelf.acl.check_many(f"user:{key}", "show", [f"photo:{other}" for other in keys])
        assert [other for other, allowed in zip(keys, decisions, strict=True) if allowed] == [key]
        assert shelf.acl.objects(f"user:{key}", "show", "doc") == [f"photo:{key}"]
        assert shelf.acl.who("show", f"photo:{key}").users == [f"user:{key}"]


def test_expiry_is_an_instant_in_any_time_zone(shelf):
    east, west = timezone(timedelta(hours=13)), timezone(timedelta(hours=-11))
    shelf.acl.grant("user:past", "read", "doc:1", expires=datetime.now(east) - timedelta(hours=1))
    shelf.acl.grant("user:future", "read", "doc:1", expires=datetime.now(west) + timedelta(hours=1))
    shelf.acl.grant("user:ever", "read", "doc:1", expires=datetime.max.replace(tzinfo=UTC))
    assert shelf.acl.who("show", "doc:1").users == ["user:ever", "user:future"]
