"""Whoever holds `admin` on a folder gains nothing through the pages, and gives nobody more than they hold."""

import json
import random
from datetime import timedelta

import pytest

from acl_middleware import ACL, ROOT, SITE, Identity
from acl_middleware.acl import checker_of
from acl_middleware.admin import delegation
from acl_middleware.store import instants
from acl_middleware.testing import acting_as
from tests.admin.newsroom import LATER, POLICY, make_app
from tests.admin.visitors import Visitor, client_of, stored
from tests.support.sizes import size


@pytest.fixture
def refused(acl, sam):
    def attempt(name, *changes, because, **fields):
        before = stored(acl)
        page = sam.open("object", name=name).save(*changes, **fields)
        assert because in page.problem
        assert page.status in (400, 403)
        assert stored(acl) == before

    return attempt


@pytest.fixture
def saved(sam):
    def attempt(name, *changes, **fields):
        assert "Saved." in (page := sam.open("object", name=name).save(*changes, **fields)).text, page.problem

    return attempt


@pytest.mark.parametrize("permission", ["publish", "full", "editor"])
@pytest.mark.parametrize("effect", ["grant", "deny"])
def test_a_permission_that_they_lack(acl, refused, permission, effect):
    acl.define_access_type("editor", ["write"])
    refused("folder:football", ("user:sam", permission, effect), because=f"needs {permission!r}")


@pytest.mark.parametrize("verb", ["grant", "deny"])
def test_an_entry_of_a_permission_that_they_lack_stays(acl, refused, verb):
    getattr(acl, verb)("user:bo", "publish", "folder:football")
    refused("folder:football", ("user:bo", "publish", ""), because="needs 'publish'")


def test_a_whole_of_which_one_part_is_denied_to_them(acl, refused):
    acl.define_access_type("proofing", ["publish"])
    acl.define_access_type("chief", ["publish", "read"])
    acl.grant("user:sam", "chief", "folder:sport")
    acl.deny("user:sam", "proofing", "folder:sport")
    assert "chief" in acl.permissions("user:sam", "folder:sport")
    refused("folder:football", ("user:bo", "chief", "grant"), because="needs 'publish'")


@pytest.mark.parametrize("through", ["user", "group", "assigned role", "defined role"])
def test_a_grant_that_would_reach_an_object_where_they_are_denied(acl, refused, saved, through):
    if through == "user":
        acl.deny("user:sam", "write", "article:cup-final")
    elif through == "group":
        acl.add_member("group:rivals", member="user:sam")
        acl.deny("group:rivals", "write", "article:cup-final")
    else:
        defined, assigned = (SITE, "article:cup-final") if through == "assigned role" else ("article:cup-final", SITE)
        acl.define_role("party to the case", defined)
        acl.assign("user:sam", "party to the case", assigned)
        acl.deny("role:party to the case", "write", ROOT)
    refused("folder:sport", ("user:bo", "write", "grant"), because="objects below")
    saved("folder:sport", ("user:bo", "delete", "grant"))
    saved("folder:tennis", ("user:bo", "write", "grant"))


def test_a_deny_that_binds_the_receiver_too_is_no_obstacle(acl, refused, saved):
    acl.deny("authenticated", "write", "article:cup-final")
    saved("folder:sport", ("user:bo", "write", "grant"))
    assert "write" not in acl.permissions("user:bo", "article:cup-final")
    refused("folder:sport", ("anonymous", "write", "grant"), because="objects below")


def test_a_deny_reaches_objects_that_do_not_inherit(acl, refused, saved):
    refused("folder:tennis", ("user:ada", "read", "deny"), because="objects below")
    acl.deny("user:ada", "read", "folder:tennis")
    refused("folder:tennis", ("user:ada", "read", ""), because="objects below")
    refused("folder:tennis", ("user:ada", "read", "grant"), because="objects below")
    acl.grant("user:sam", "admin", "article:draft")
    saved("folder:tennis", ("user:ada", "read", ""))


def test_they_cannot_lift_a_deny_that_binds_them_further_down(acl, refused):
    acl.assign("user:sam", "reviewer", "article:cup-final")
    acl.deny("role:reviewer", "write", "folder:football")
    refused("folder:football", ("role:reviewer", "write", ""), because="objects below")


def test_lifting_a_deny_needs_the_wholes_that_it_blocked(database_url):
    acl = ACL(database_url, POLICY | {"permissions": {"publish": ["write"]}})
    acl.migrate()
    acl.add_object("article:1")
    acl.grant("user:sam", "admin", "article:1")
    acl.grant("user:bo", "publish", SITE)
    acl.deny("user:bo", "write", "article:1")
    page = Visitor(client_of(make_app("flask", acl)), "sam").open("object", name="article:1")
    assert "needs 'publish'" in page.save(("user:bo", "write", "")).problem
    assert acl.permissions("user:bo", "article:1") == set()
    acl.close()


def test_too_many_exceptions_below_need_a_root_role(acl, refused, monkeypatch):
    monkeypatch.setattr(delegation, "EXCEPTIONS", 1)
    for name in ("article:cup-final", "article:marathon"):
        acl.deny("everyone", "publish", name)
    refused("folder:sport", ("user:bo", "write", "grant"), because="needs a root role")


@pytest.mark.parametrize("through", ["grant", "group", "role", "root role"])
def test_nothing_outlasts_their_own_access(acl, refused, saved, through):
    acl.revoke("user:sam", "admin", "folder:sport")
    if through == "grant":
        acl.grant("user:sam", "admin", "folder:sport", expires=LATER)
    elif through == "group":
        acl.grant("group:cover", "admin", "folder:sport")
        acl.add_member("group:cover", member="user:sam", expires=LATER)
    else:
        acl.grant("role:reviewer", "admin", "folder:sport")
        acl.assign("user:sam", "reviewer" if through == "role" else "manager", "folder:sport", expires=LATER)
    change = "folder:football", ("user:sam", "admin", "grant")
    refused(*change, because="limited time")
    refused(*change, expires="2090-06-30T17:01", because="limited time")
    saved(*change, expires="2090-06-30T17:00")


def test_the_inherit_switch(acl, refused, saved):
    refused("folder:sport", inherited="yes", inherit="", because="manages the parent")
    refused("folder:football", inherit="", because="lock you out")
    saved("folder:football", ("user:sam", "admin", "grant"), inherit="")
    acl.grant("everyone", "publish", SITE)
    refused("folder:football", inherit="on", because="more than you hold")
    acl.grant("user:sam", "publish", "folder:football")
    saved("folder:football", inherit="on")
    acl.grant("group:board", "full", SITE)
    refused("folder:football", inherit="", because="more than you hold")


def test_roles_need_a_root_role(acl, sam):
    acl.assign("user:bo", "reviewer", "folder:sport")
    before, page = stored(acl), sam.open("object", name="folder:sport")
    for fields in (
        {"do": "assign", "party": "user:sam", "role": "manager"},
        {"do": "assign", "party": "user:sam", "role": "reviewer"},
        {"unassign": "user:bo/role:reviewer"},
    ):
        assert sam.post(page.url, {"token": page.token, **fields}).status == 403
    assert stored(acl) == before


def test_a_root_role_on_a_folder_rules_that_subtree_only(acl, visitor):
    acl.assign("user:lena", "manager", "folder:sport", expires=LATER)
    lena = visitor("lena")
    page = lena.open("object", name="article:draft")
    assert "earlier expiry" in page.submit("assign", party="user:lena", role="manager").problem
    page.submit("assign", party="user:bo", role="manager", expires="2080-01-01T00:00")
    assert "full" in acl.permissions("user:bo", "article:draft")
    assert lena.open("object", name="folder:newsroom").status == 404


@pytest.mark.parametrize("user", ["sam", "lena", "ruth"])
def test_what_applies_everywhere_needs_a_root_role_on_root(acl, visitor, user):
    acl.assign("user:lena", "manager", SITE)
    acl.grant("user:ruth", "full", ROOT)
    admin, before = visitor(user), stored(acl)
    token = admin.open("object", name="folder:sport").token
    for address, fields in {
        "actions": {"cell": json.dumps([f"user:{user}", "edit", "", None, "grant"])},
        "template?action=article::publish": {"cell": json.dumps(["everyone", "full", "", None, "grant"])},
        "types": {"cell": json.dumps(["mine", "publish", "", None, "grant"])},
        "groups": {"group": "editors", "member": user},
        "party?name=group:editors": {"do": "remove"},
        "roles": {"role": "mine", "object": "folder:sport"},
        "routes": {},
    }.items():
        assert admin.get(f"/acl/{address}").status == 403
        assert admin.post(f"/acl/{address}", {"token": token, **fields}).status == 403
    assert stored(acl) == before


def test_groups_and_roles_from_a_token_count_but_not_root_roles(acl, app, sam):
    acl.grant("group:sso", "admin", "folder:culture")
    acl.grant("role:reviewer", "admin", "folder:politics")
    with acting_as(app, Identity("kim", groups=["sso"], roles=["reviewer", "manager"])):
        tree = sam.open().text
        assert "folder:culture" in tree and "folder:politics" in tree and "folder:sport" not in tree
        assert "Saved." in sam.open("object", name="folder:politics").save(("user:bo", "write", "grant")).text
        assert sam.open("roles").status == 403


def test_nobody_locks_themselves_out(acl, maria, refused):
    refused("folder:sport", ("user:sam", "admin", ""), because="lock you out")
    before = stored(acl)
    assert "lock you out" in maria.open("object", name=ROOT).press("Remove role:manager from user:maria").problem
    assert "lock you out" in maria.open("party", name="user:maria").submit("remove").problem
    assert stored(acl) == before


@pytest.mark.parametrize("seed", range(size(2, 12)))
def test_no_sequence_of_changes_gives_anyone_what_the_admin_lacked(acl, sam, seed, monkeypatch):
    pick = random.Random(seed).choice
    inside = ["folder:sport", "folder:football", "folder:tennis", "article:cup-final", "article:draft"]
    names = [*inside, "folder:newsroom", "article:budget", SITE]
    parties = ["user:sam", "user:bo", "group:editors", "role:reviewer", "everyone", "authenticated"]
    permissions = ["read", "write", "publish", "admin"]
    soon = LATER - timedelta(days=1)
    with acl.transaction() as tx:
        tx.add_member("group:editors", member="user:sam", expires=pick([None, soon]))
        tx.assign(pick(["user:sam", "user:bo"]), "reviewer", pick(names))
        for _ in range(8):
            tx.grant(pick(parties), pick(permissions), pick(names), expires=pick([None, soon]))
        for _ in range(3):
            tx.deny(pick(parties), pick(permissions), pick(inside[1:]))

    def holdings():
        found, users = {}, ("user:sam", "user:bo", "user:ada", None)
        for moment in (instants.now(), instants.from_datetime(LATER)):
            with monkeypatch.context() as clock:
                clock.setattr(instants, "now", lambda moment=moment: moment)
                checker_of(acl).store.cache.reset()
                found |= {(user, name, bool(found)): acl.permissions(user, name) for user in users for name in names}
        checker_of(acl).store.cache.reset()
        return found

    before, changes = holdings(), 0
    for _ in range(40):
        page = sam.open("object", name=pick(inside))
        if page.status != 200:
            continue
        on_offer = [cell for cell in page.matrix["cells"] if cell[1] in permissions]
        row, column, effect = pick(pick([on_offer, [cell for cell in on_offer if not cell[2]] or on_offer]))
        switch = {"inherit": pick(["on", ""])} if pick([True, False, False]) else {}
        cell = page.matrix["cells"][row, column, effect]
        if "Saved." in page.save(cell=cell, row="" if row else pick(parties), **switch).text:
            after, changes = holdings(), changes + 1
            for (user, name, later), held in after.items():
                assert held - before[user, name, later] <= before["user:sam", name, later]
                assert name in inside or held == before[user, name, later]
            before = after
    assert changes
