import pytest

from acl_middleware import ACL, ConflictError, InvalidInputError
from tests.store.shelf import POLICY


def test_a_renamed_user_keeps_everything_and_the_old_name_nothing(shelf):
    acl = shelf.acl
    with acl.transaction() as tx:
        tx.add_object("doc:2", creator="user:ann")
        tx.grant("user:ann", "write", "folder:top")
        tx.deny("user:ann", "write", "doc:1")
        tx.add_member("group:desk", member="user:ann")
        tx.grant_action("group:desk", "doc::edit")
        tx.grant("role:editor", "read", "doc:2")
        tx.assign("user:ann", "editor", "doc:2")
        tx.set_template("folder::create", {"user:ann": ["read"]})

    def held(user):
        return [(acl.permissions(user, obj), acl.actions(user, obj)) for obj in ("folder:top", "doc:1", "doc:2")]

    was, nothing = held("user:ann"), held("user:anna")
    acl.rename_party("user:ann", "user:anna")
    assert was != nothing
    assert (held("user:anna"), held("user:ann")) == (was, nothing)
    acl.add_object("doc:2", creator="user:anna")  # a conflict, if the creator were another
    acl.add_object("doc:3", parent="folder:top", via="create")
    assert acl.objects("user:anna", "show", "doc", after="doc:2") == ["doc:3"]
    for name in ("user:ann", "user:anna"):
        assert {"to": "user:anna"} in [change.details for change in acl.history(party=name)]


def test_groups_and_roles_made_at_run_time_are_renamed_on_both_sides(shelf):
    acl = shelf.acl
    with acl.transaction() as tx:
        tx.add_member("group:desk", member="user:ann")
        tx.add_member("group:all", member="group:desk")
        tx.define_role("helper", "folder:top")
        tx.assign("group:all", "helper", "folder:top")
        tx.grant("role:helper", "read", "doc:1")
        tx.rename_party("group:desk", "group:news")
        tx.rename_party("role:helper", "role:aide")
    assert "role:aide" in acl.check("user:ann", "show", "doc:1").explain()
    acl.remove_member("group:news", member="user:ann")
    assert not acl.check("user:ann", "show", "doc:1")


@pytest.mark.parametrize(
    ("old", "new", "error", "words"),
    [
        ("user:ann", "user:ben", ConflictError, "already in use"),
        ("user:ann", "group:ann", InvalidInputError, "expected user:<name>"),
        ("everyone", "authenticated", InvalidInputError, "not a valid party"),
        ("role:editor", "role:other", InvalidInputError, "in the policy first"),
        ("role:helper", "role:manager", ConflictError, "defined once"),
    ],
)
def test_a_rename_that_would_mix_up_access_is_refused(sqlite_shelf, old, new, error, words):
    acl = sqlite_shelf.acl
    acl.define_role("helper", "doc:1")
    for party in ("user:ann", "user:ben", "role:editor"):
        acl.grant(party, "read", "doc:1")
    before = sqlite_shelf.rows()
    with pytest.raises(error, match=words):
        acl.rename_party(old, new)
    acl.rename_party("user:nobody", "user:ann")
    assert sqlite_shelf.rows() == before


def test_names_that_the_policy_changed_are_carried_over_with_their_denies(shelf):
    with shelf.acl.transaction() as tx:
        tx.grant("everyone", "read", "doc:1")
        tx.assign("user:ann", "editor", "site")
        tx.deny("role:editor", "read", "doc:1")
        tx.deny_action("user:ben", "doc::show")
        tx.deny_action("user:cy", "doc::show")
    view = {"actions": {"view": {"requires": "read", "allow": ["everyone"]}}}
    acl = ACL(shelf.engine, {"roles": {"chief": {}}, "controllers": POLICY["controllers"] | {"doc": view}})
    assert acl.check("user:ann", "view", "doc:1") and acl.check("user:ben", "view", "doc:1")
    acl.grant_action("user:cy", "doc::view")
    with pytest.raises(ConflictError, match="differ in what is stored for 'user:cy'"):
        acl.rename_action("doc::show", "doc::view")
    acl.deny_action("user:cy", "doc::view")
    acl.rename_action("doc::show", "doc::view")
    acl.rename_party("role:editor", "role:chief")
    allowed = [name for name in ("ann", "ben", "cy", "dee") if acl.check(f"user:{name}", "view", "doc:1")]
    assert allowed == ["dee"]
    acl.close()


def test_a_renamed_action_is_carried_over_for_the_controllers_that_inherit_it(shelf):
    with shelf.acl.transaction() as tx:
        tx.add_object("photo:1")
        tx.grant("everyone", "read", "site")
        tx.deny_action("user:ben", "photo::show")
    view = {"actions": {"view": {"requires": "read", "allow": ["everyone"]}}}
    acl = ACL(shelf.engine, {"controllers": POLICY["controllers"] | {"doc": view}})
    acl.rename_action("doc::show", "doc::view")
    assert [obj for obj in ("doc:1", "photo:1") if acl.check("user:ben", "view", obj)] == ["doc:1"]
    acl.close()
