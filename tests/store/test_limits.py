"""Up to each limit everything works, on every database. Past it, the write is refused by name."""

import pytest

from acl_middleware import InvalidInputError, limits


def assert_readers(acl, obj, user):
    assert acl.check(user, "show", obj)
    assert not acl.check("user:stranger", "show", obj)
    assert obj in acl.objects(user, "show", "doc")
    assert user in acl.who("show", obj).users


def test_tree_depth(shelf):
    acl, depth = shelf.acl, limits.TREE_DEPTH - 3  # ROOT, SITE and two folders are above doc:1
    with acl.transaction() as tx:
        tx.grant("user:ann", "read", "folder:top")
        for level in range(2, depth + 1):
            tx.add_object(f"doc:{level}", parent=f"doc:{level - 1}")
    assert_readers(acl, f"doc:{depth}", "user:ann")

    acl.add_object("folder:other")
    with pytest.raises(InvalidInputError, match=f"limit of {limits.TREE_DEPTH} levels"):
        acl.add_object("doc:deeper", parent=f"doc:{depth}")
    with pytest.raises(InvalidInputError, match=f"limit of {limits.TREE_DEPTH} levels"):
        acl.move("folder:top", "folder:other")
    acl.move("doc:2", "folder:other")
    assert not acl.check("user:ann", "show", f"doc:{depth}")


def test_group_nesting(shelf):
    acl, last = shelf.acl, limits.GROUP_NESTING
    with acl.transaction() as tx:
        tx.add_member("group:1", member="user:ann")
        for level in range(1, last):
            tx.add_member(f"group:{level + 1}", member=f"group:{level}")
        tx.grant(f"group:{last}", "read", "doc:1")
    assert_readers(acl, "doc:1", "user:ann")
    for group, member in (("group:outer", f"group:{last}"), ("group:1", "group:inner")):
        with pytest.raises(InvalidInputError, match=f"limit of {last} deep"):
            acl.add_member(group, member=member)


def test_types_of_access(shelf):
    with shelf.acl.transaction() as tx:
        for number in range(limits.ACCESS_TYPES):
            tx.define_access_type(f"type {number}", [f"type {number - 1}" if number % 50 else "read"])
        tx.grant("user:ann", "type 49", "doc:1")
    assert_readers(shelf.acl, "doc:1", "user:ann")
    with pytest.raises(InvalidInputError, match=str(limits.ACCESS_TYPES)):
        shelf.acl.define_access_type("one more", ["read"])


def test_a_bulk_write_to_an_object_with_too_many_grants_to_load(shelf, monkeypatch):
    monkeypatch.setattr("acl_middleware.store.writing.buffer._LOADED", 10)
    users = [f"user:{number:02}" for number in range(30)]
    for verb, some in (("grant", users), ("revoke", users[5:20]), ("deny", users[20:])):
        with shelf.acl.transaction() as tx:
            for user in some:
                getattr(tx, verb)(user, "read", "doc:1")
                tx.grant(user, "write", "folder:top")
    assert shelf.acl.who("show", "doc:1").users == users[:5]


def test_a_user_in_1000_groups_and_an_object_with_10000_grants(shelf):
    with shelf.acl.transaction() as tx:
        for number in range(1000):
            tx.add_member(f"group:{number}", member="user:ann")
        for number in range(999, 10_999):
            tx.grant(f"group:{number}", "read", "folder:top")
    assert_readers(shelf.acl, "doc:1", "user:ann")

    # The crowded folder is now held, and is not read again for its next child.
    shelf.acl.add_object("doc:2", parent="folder:top")
    assert shelf.acl.check("user:ann", "show", "doc:2")
    shelf.acl.add_object("doc:3", parent="folder:top")
    shelf.acl.revoke("group:999", "read", "folder:top")
    assert not shelf.acl.check("user:ann", "show", "doc:3")
