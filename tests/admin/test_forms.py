"""Forged forms, two admins at once, and bad input, through each framework."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from acl_middleware import ACL
from acl_middleware.admin.messages import MAX_FORM
from acl_middleware.store.store import Store
from tests.admin.newsroom import POLICY, make_app
from tests.admin.visitors import Visitor, client_of, stored

GRANT = json.dumps(["user:bo", "write", "", None, "grant"])
SPORT = "/acl/object?name=folder:sport"


@pytest.fixture(params=["flask", "starlette"])
def framework(request):
    return request.param


@pytest.mark.parametrize(
    ("headers", "accepted"),
    [
        ({}, True),
        ({"sec-fetch-site": "same-origin", "origin": "https://outer.test"}, True),
        ({"origin": "http://testserver"}, True),
        ({"origin": "http://outer.test", "x-forwarded-host": "outer.test"}, True),
        ({"sec-fetch-site": "cross-site"}, False),
        ({"sec-fetch-site": "same-site", "origin": "http://testserver"}, False),
        ({"origin": "http://testserver.other.test"}, False),
        ({"origin": "null"}, False),
    ],
)
def test_a_form_must_come_from_the_same_origin(acl, maria, headers, accepted):
    page = maria.post(SPORT, {"token": maria.get(SPORT).token, "cell": GRANT}, **headers)
    assert page.status == (200 if accepted else 403)
    assert ("write" in acl.permissions("user:bo", "folder:sport")) == accepted


def test_a_form_needs_the_token_of_this_browser_and_user(acl, visitor, maria):
    before, own = stored(acl), maria.get(SPORT).token
    of_sam = Visitor(maria.client, "sam").get(SPORT).token
    for token in ("", "é.", own[:-1], of_sam, visitor("maria").get(SPORT).token):
        page = maria.post(SPORT, {"token": token, "cell": GRANT})
        assert page.status == 403 and "user:bo" not in page.text
    assert visitor("maria").post(SPORT, {"token": own, "cell": GRANT}).status == 403
    assert maria.get(f"{SPORT}&token={own}&cell={GRANT}").status == 200
    assert stored(acl) == before


def test_a_token_is_good_on_another_worker(acl, framework, maria):
    token, other = maria.get(SPORT).token, Visitor(client_of(make_app(framework, acl)), "maria")
    other.client.cookies = maria.client.cookies
    assert "Saved." in other.post(SPORT, {"token": token, "cell": GRANT}).text


def test_over_https_no_other_host_can_set_the_cookie(app):
    page = Visitor(client_of(app, "https://testserver"), "maria").get(SPORT)
    assert page.headers["set-cookie"].startswith("__Host-") and "Secure" in page.headers["set-cookie"]
    assert "Saved." in page.save(("user:bo", "write", "grant")).text


def test_changes_to_different_cells_merge(acl, maria, sam):
    first, second = (admin.open("object", name="folder:football") for admin in (maria, sam))
    acl.grant("user:sam", "admin", "folder:football")
    first.save(("user:bo", "write", "grant"), inherit="")
    second.save(("user:bo", "delete", "grant"))
    assert acl.permissions("user:bo", "folder:football") == {"write", "delete"}


def test_a_conflict_saves_nothing_and_keeps_the_form(acl, maria, sam):
    acl.grant("user:sam", "admin", "folder:football")
    first, second = (admin.open("object", name="folder:football") for admin in (maria, sam))
    first.save(("user:bo", "write", "deny"), inherit="")
    before = stored(acl)
    page = second.save(("user:bo", "write", "grant"), ("user:bo", "delete", "grant"))
    assert page.status == 409 and "'write' for 'user:bo'" in page.problem
    assert stored(acl) == before
    page.save()
    assert acl.permissions("user:bo", "folder:football") == {"write", "delete"}


@pytest.mark.parametrize(
    ("address", "change"),
    [
        ("actions", ("user:bo", "edit", "grant")),
        ("template?action=article::publish", ("creator", "read", "grant")),
        ("types", ("author", "read", "grant")),
    ],
)
def test_every_matrix_notices_a_conflict(maria, address, change):
    page = maria.get(f"/acl/{address}")
    assert [page.save(change).status for _ in range(2)] == [200, 409]


def test_of_several_saves_at_once_one_wins(any_acl, framework):
    app = make_app(framework, any_acl)
    pages = [Visitor(client_of(app), "maria").get(SPORT) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        statuses = pool.map(lambda page: page.save(("user:bo", "write", "grant")).status, pages)
    assert sorted(statuses) == [200, 409, 409, 409]


def test_authority_is_judged_again_under_the_lock(acl, sam, monkeypatch):
    page, write = sam.get(SPORT), Store.write

    async def overtaken(store, runner, work, actor):
        await write(store, runner, lambda writer: writer.revoke("user:sam", "admin", "folder:sport"), None)
        return await write(store, runner, work, actor)

    monkeypatch.setattr(Store, "write", overtaken)
    assert page.save(("user:bo", "write", "grant")).status == 403
    assert "write" not in acl.permissions("user:bo", "folder:sport")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"cell": "{"}, "damaged"),
        ({"cell": "[" * 5000}, "damaged"),
        ({"cell": '["user:\\ud800", "read", "", null, "grant"]'}, "damaged"),
        ({"cell": '["user:a\\u0000", "read", "", null, "grant"]'}, "damaged"),
        ({"cell": '["user:bo", "reed", "", null, "grant"]'}, "'reed' is not declared"),
        ({"cell": [GRANT, GRANT]}, "changed twice"),
        ({"cell": GRANT, "at": "17:00"}, "a time, but no day"),
        ({"cell": GRANT.replace("user:bo", ""), "row": "role:reviwer"}, "Did you mean 'role:reviewer'"),
        ({"cell": GRANT.replace("user:bo", "")}, "both a name and at least one cell"),
        ({"row": "user:bo"}, "both a name and at least one cell"),
        ({"cell": GRANT, "expires": "tomorrow"}, "not a date"),
        ({"cell": GRANT, "expires": "0001-01-01T00:00+12:00"}, "already passed"),
        ({"row": "user:\x00"}, "NUL"),
        ({"unassign": "user:bo"}, "damaged"),
        ({"do": "assign", "party": "role:reviewer", "role": "manager"}, "not a valid holder"),
    ],
)
def test_a_bad_form_is_explained_and_changes_nothing(acl, maria, fields, words):
    before = stored(acl)
    page = maria.post(SPORT, {"token": maria.get(SPORT).token, **fields})
    assert page.status == 400 and words in page.problem
    assert stored(acl) == before


def test_a_mistyped_row_is_offered_again(acl, maria):
    page = maria.get(SPORT).save(("role:bo", "write", "grant"), ("group:editors", "write", ""))
    assert page.matrix["fields"]["row"] == "role:bo"
    page.save(row="user:bo")
    assert ["write" in acl.permissions(user, "folder:sport") for user in ("user:bo", "user:ada")] == [True, False]


def test_an_oversized_form(maria):
    assert maria.post(SPORT, {"token": maria.get(SPORT).token, "row": "x" * MAX_FORM}).status == 413


@pytest.mark.parametrize(
    ("address", "status"),
    [
        ("nothing", 404),
        ("object", 400),
        ("object?name=foldr:1", 400),
        ("object?name=folder:%ff", 404),
        ("object?name=root&column=-1", 400),
        ("object?name=root&column=999", 200),
        ("?q=%00", 400),
        (f"?q={'x' * 20000}", 400),
        (f"history?before={'9' * 30}", 400),
        ("actions?controller=nothing", 400),
        ("template?action=article::edit", 400),
        ("party?name=nobody", 400),
        ("access?user=group:editors", 400),
        ("access?user=ada&controller=*", 400),
        ("access?user=ada&action=nothing", 400),
        ("reach?name=folder:nothing&format=csv", 404),
        ("?saved=x", 400),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_address(maria, address, status):
    assert maria.get(f"/acl/{address}").status == status


def test_entries_that_the_policy_no_longer_declares_can_be_removed(sqlite_url, framework):
    extra = {"permissions": {"old": []}, "roles": {"gone": {}}, "controllers": {"article": {"actions": {"old": {}}}}}
    earlier, acl = ACL(sqlite_url, extra), ACL(sqlite_url, POLICY)
    earlier.migrate()
    earlier.assign("user:maria", "manager", "root")
    earlier.grant("role:gone", "old", "site")
    earlier.grant_action("role:gone", "article::old")
    maria = Visitor(client_of(make_app(framework, acl)), "maria")
    for page in (maria.open("object", name="site"), maria.open("actions", controller="article")):
        assert "not declared" in page.text
        assert page.save(("role:gone", "old", "")).rows == []
    earlier.close()
    acl.close()
