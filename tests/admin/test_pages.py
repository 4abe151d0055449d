"""What a root role does on each page, on each database."""

from datetime import UTC, datetime

import pytest

from acl_middleware import ROOT
from tests.admin.newsroom import LATER
from tests.admin.visitors import stored


@pytest.fixture
def acl(any_acl):
    return any_acl


def objects_on(page):
    return [address.partition("name=")[2] for address in page.links if "object?name=" in address and "#" not in address]


def test_the_tree_is_searched_and_paged(acl, maria, sam):
    names = [f"article:Match_{number}" for number in range(120)]
    with acl.transaction() as tx:
        for name in (*names, "article:Match-off"):
            tx.add_object(name, parent="folder:football")
    assert objects_on(maria.open())[:4] == ["root", "site", "folder:newsroom", "folder:culture"]
    assert objects_on(sam.open())[:3] == ["folder:sport", "article:marathon", "folder:football"]
    for visitor in (maria, sam):
        first = visitor.open(q="match_")
        second = first.follow("More objects")
        assert objects_on(first) + objects_on(second) + objects_on(second.follow("More objects")) == names
        assert objects_on(visitor.open(q="%")) == []
        last = visitor.open("object", name="folder:football").follow("More children").follow("More children")
        assert objects_on(last)[-3:-1] == [names[-1], "article:cup-final"]


def test_the_matrix_grants_denies_expires_and_revokes(acl, maria):
    page = maria.open("object", name="folder:sport")
    page = page.save(("user:noor", "delete", "grant"), ("group:editors", "write", ""), ("user:sam", "publish", "deny"))
    assert "Saved." in page.text
    assert acl.permissions("user:noor", "article:marathon") == {"read", "delete"}
    assert "write" not in acl.permissions("user:ada", "article:marathon")
    assert {(line.actor, line.verb, line.party) for line in acl.history(limit=3)} == {
        ("user:maria", "grant", "user:noor"),
        ("user:maria", "revoke", "group:editors"),
        ("user:maria", "deny", "user:sam"),
    }
    page = page.save(("user:noor", "delete", "grant"), expires="2090-06-30T17:00")
    assert acl.history(limit=1)[0].details == {"permission": "delete", "expires": LATER.isoformat()}
    assert "2090-06-30" in page.text


def test_own_and_inherited_entries_are_apart(acl, maria):
    acl.deny("user:troll", "read", "folder:newsroom")
    acl.grant("user:auditor", "read", ROOT)
    acl.grant("user:former", "read", "folder:tennis", expires=datetime(2001, 1, 1, tzinfo=UTC))
    page = maria.open("object", name="folder:tennis")
    inherited = page.text.partition('class="inherited"')[2].partition("</table>")[0]
    assert page.rows == []
    assert all(party in inherited for party in ("group:editors", "everyone", "user:troll", "user:auditor"))

    page = page.save(inherit="")
    inherited = page.text.partition('class="inherited"')[2].partition("</table>")[0]
    assert "user:troll" in inherited and "user:auditor" in inherited and "group:editors" not in inherited
    assert acl.permissions("user:ada", "folder:tennis") == set()
    page.save(inherit="on")
    assert acl.permissions("user:ada", "folder:tennis") == {"read", "write", "create"}


def test_a_large_matrix_is_paged_both_ways(acl, maria):
    with acl.transaction() as tx:
        for number in range(60):
            tx.grant(f"user:u{number:02}", "read", "folder:culture")
        for number in range(12):
            tx.define_access_type(f"type {number:02}", ["read"])
    page = maria.open("object", name="folder:culture")
    assert len(page.rows) == 50
    page = page.follow("More rows").follow("More columns").save(("user:u59", "type 11", "grant"))
    assert page.rows == [f"user:u{number}" for number in range(50, 60)]
    assert "type 11" in acl.permissions("user:u59", "folder:culture")
    assert maria.open("object", name="folder:culture", find="U57").rows == ["user:u57"]


def test_local_roles(acl, maria):
    acl.grant("role:reviewer", "publish", ROOT)
    page = maria.open("object", name="folder:sport").submit("assign", party="group:editors", role="reviewer")
    assert "publish" in acl.permissions("user:ada", "article:marathon")
    assert "publish" not in acl.permissions("user:ada", "article:budget")
    page.press("Remove role:reviewer from group:editors")
    assert "publish" not in acl.permissions("user:ada", "article:marathon")


def test_actions(acl, maria):
    page = maria.open("actions", controller="article")
    assert page.rows == []
    assert "group:editors" in page.text and "from the policy" in page.text
    page = page.save(("user:ada", "edit", "deny"))
    assert not acl.check("user:ada", "edit", "article:marathon")
    assert acl.check("user:ada", "edit", "folder:sport")
    page.save(("user:ada", "edit", "")).save(("user:sam", "delete", "grant"))
    assert acl.check("user:ada", "edit", "article:marathon")
    assert acl.check("user:sam", "delete", "article:marathon")


def test_templates(acl, maria):
    page = maria.open("template", action="folder::create_article")
    page = page.save(("creator", "read", "grant"), ("creator", "write", "grant")).save(("everyone", "read", "grant"))
    page.save(("everyone", "read", ""))
    acl.add_object("article:new", parent="folder:sport", via="create_article", creator="user:bo")
    assert acl.permissions("user:bo", "article:new") == {"read", "write"}
    assert acl.permissions(None, "article:new") == set()
    assert "creator" in maria.open("actions", controller="folder").text


def test_types_of_access(acl, maria):
    page = maria.open("types").save(("author", "write", "grant"), ("author", "create", "grant"))
    acl.grant("user:bo", "author", "folder:culture")
    page = page.save(("author", "create", ""))
    assert acl.permissions("user:bo", "folder:culture") == {"read", "write", "author"}
    assert "cycle" in page.save(("editor", "author", "grant")).save(("author", "editor", "grant")).problem


def test_groups(acl, maria):
    page = maria.open("groups").submit(group="desk", member=" bo ").submit("add", member="group:editors")
    acl.grant("group:desk", "delete", "folder:culture")
    assert all("delete" in acl.permissions(user, "folder:culture") for user in ("user:bo", "user:ada"))
    assert "cycle" in page.submit("join", group="editors").problem
    page = page.press("Remove user:bo")
    assert "delete" not in acl.permissions("user:bo", "folder:culture")
    assert "./party?name=group:desk" not in page.submit("remove").links
    assert "delete" not in acl.permissions("user:ada", "folder:culture")


def test_roles(acl, maria):
    page = maria.open("roles").submit(role="scout", object="folder:sport")
    page = page.submit("assign", party="user:bo", object="folder:football")
    acl.grant("role:scout", "write", ROOT)
    assert "write" in acl.permissions("user:bo", "article:cup-final")
    maria.open("party", typed="bo").press("Remove role:scout from user:bo on folder:football")
    assert "write" not in acl.permissions("user:bo", "article:cup-final")
    assert "./party?name=role:scout" not in page.submit("remove").links


def test_history_is_filtered_and_paged(acl, maria, sam):
    with acl.transaction(actor="user:importer") as tx:
        for number in range(55):
            tx.grant(f"user:u{number:02}", "read", "folder:tennis")
    for visitor in (maria, sam):
        page = visitor.open("history", object="folder:tennis")
        assert "user:importer" in page.text and "user:u05" in page.text and "user:u04" not in page.text
        assert "user:u04" in page.follow("More changes").text
        assert visitor.open("history", party="user:u07").text.count("<time") == 1


def test_a_folder_admin_writes_only_what_they_may(acl, sam):
    page = (
        sam.open("object", name="folder:football").save(("user:bo", "write", "grant")).save(("user:x", "read", "deny"))
    )
    assert acl.permissions("user:bo", "article:cup-final") == {"read", "write"}
    assert page.save(("user:sam", "admin", "grant"), inherit="").save(inherit="on").problem == ""
    before = stored(acl)
    assert page.save(("user:bo", "delete", "grant"), ("user:bo", "publish", "grant")).status == 403
    assert stored(acl) == before


def test_what_lies_below_limits_a_folder_admin(acl, sam):
    acl.assign("user:sam", "reviewer", "article:cup-final")
    acl.deny("role:reviewer", "write", ROOT)
    before, page = stored(acl), sam.open("object", name="folder:sport")
    for change in (("user:bo", "write", "grant"), ("user:ada", "read", "deny")):
        assert "objects below" in page.save(change).problem
    assert stored(acl) == before
