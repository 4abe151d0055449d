import asyncio
import subprocess
import sys

import flask
import pytest
from sqlalchemy import NullPool, event
from sqlalchemy.ext.asyncio import create_async_engine
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Mount
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from acl_middleware import ACL, InvalidInputError
from acl_middleware.acl import checker_of
from acl_middleware.admin import mount_admin
from acl_middleware.admin.site import PAGES
from acl_middleware.testing import assert_routes_covered, memory_acl
from tests.admin.newsroom import EVERY_PAGE, POLICY, filled, make_app
from tests.admin.visitors import Visitor, client_of, stored
from tests.support.databases import async_url

each_framework = pytest.mark.parametrize("framework", ["flask", "starlette", "fastapi"])


@each_framework
def test_every_page_is_served_with_strict_headers(app, maria):
    assert {address.partition("?")[0] for address in EVERY_PAGE} == PAGES.keys()
    for address in EVERY_PAGE:
        page = maria.get(f"/acl/{address}")
        assert (page.status, page.problem, page.headers["cache-control"]) == (200, "", "no-store")
        assert "default-src 'none'" in page.headers["content-security-policy"]
    assert maria.client.get("/acl", headers=maria.headers, follow_redirects=True).url.path == "/acl/"
    assert_routes_covered(app)


@each_framework
@pytest.mark.parametrize("mode", ["enforce", "report"])
def test_the_pages_are_closed_to_everybody_else(framework, mode):
    acl = filled(memory_acl(POLICY | {"mode": mode}))
    client, before = client_of(make_app(framework, acl)), stored(acl)
    acl.grant("user:former", "admin", "folder:sport")
    page = Visitor(client, "former").open("object", name="folder:sport")
    acl.revoke("user:former", "admin", "folder:sport")
    assert page.save(("user:former", "admin", "grant")).status == 403
    for user in (None, "ada", "former"):
        assert {Visitor(client, user).get(f"/acl/{address}").status for address in (*EVERY_PAGE, "nothing")} == {403}
    assert stored(acl)["acl_grants"] == before["acl_grants"]


@each_framework
def test_an_anonymous_browser_is_sent_to_sign_in(framework, acl):
    client = client_of(make_app(framework, acl, login_url="/login"))
    response = client.get("/acl/roles", headers={"accept": "text/html"}, follow_redirects=False)
    assert response.headers["location"] == "/login?next=%2Facl%2Froles"


@each_framework
def test_below_another_path_and_a_prefix(framework, acl):
    app = make_app(framework, acl, "/staff/access/")
    if framework == "flask":
        outer = flask.Flask(__name__)
        outer.wsgi_app = DispatcherMiddleware(outer.wsgi_app, {"/news": app})
    else:
        outer = Starlette(routes=[Mount("/news", app)])
    page = Visitor(client_of(outer), "maria").get("/news/staff/access/object?name=site")
    page = page.save(("user:bo", "write", "grant"))
    assert (page.status, page.url) == (200, f"/news/staff/access/object?name=site&saved={acl.history()[0].id}")


def test_a_catch_all_mount_does_not_hide_the_pages(acl):
    app = make_app("starlette", acl)
    app.mount("/", PlainTextResponse("the application"))
    mount_admin(app, acl, "/second")
    assert "Objects" in Visitor(client_of(app), "maria").get("/second/").text


def test_flask_may_read_the_form_first(app, maria):
    app.before_request(lambda: flask.request.form.get("absent"))
    assert "Saved." in maria.open("object", name="site").save(("user:bo", "write", "grant")).text


def test_an_async_engine(any_acl, database_url):
    acl = ACL(create_async_engine(async_url(database_url), poolclass=NullPool), POLICY)
    with client_of(make_app("starlette", acl)) as client:
        assert {Visitor(client, "maria").get(f"/acl/{address}").status for address in EVERY_PAGE} == {200}
        sam = Visitor(client, "sam")
        assert "folder:tennis" in sam.open().text and "folder:tennis" in sam.open("history").text
        sam.open("object", name="folder:football").save(("user:sam", "admin", "grant"), inherit="")
        sam.open("object", name="folder:football").save(("user:bo", "write", "deny"))
    assert [line.verb for line in any_acl.history(limit=3)] == ["deny", "set_inherit", "grant"]


def test_a_sync_engine_is_never_used_on_the_event_loop(acl):
    on_loop = []
    engine = checker_of(acl).store.database.engine
    event.listen(engine, "before_cursor_execute", lambda *_: on_loop.append(asyncio._get_running_loop() is not None))
    maria = Visitor(client_of(make_app("starlette", acl)), "maria")
    for address in EVERY_PAGE:
        maria.get(f"/acl/{address}")
    maria.open("object", name="site").save(("user:bo", "write", "grant"))
    assert set(on_loop) == {False}


def test_route_coverage(acl):
    app = make_app("flask", filled(memory_acl(POLICY | {"routes": {**POLICY["routes"], "GET /gone": "public"}})))
    app.add_url_rule("/forgotten", "forgotten", lambda: "")
    text = Visitor(client_of(app), "maria").open("routes").text
    first_row = text.partition("<tbody>")[2].partition("</tr>")[0]
    assert "/forgotten" in first_row and "Not mapped" in first_row
    assert "GET /gone" in text and "article:{id}" in text and "these pages" in text


@pytest.mark.parametrize("path", ["", "/", "acl", "/a b", "/<x>", "/{x}", "/../x", None])
def test_a_bad_path(app, acl, path):
    with pytest.raises(InvalidInputError, match="plain path"):
        mount_admin(app, acl, path)


def test_it_needs_the_protected_application_and_its_acl(app, acl):
    with pytest.raises(InvalidInputError, match=r"Call protect\(\) first"):
        mount_admin(flask.Flask(__name__), acl)
    with pytest.raises(InvalidInputError, match="the ACL that protect"):
        mount_admin(app, memory_acl(POLICY), "/other")


def test_importing_needs_no_framework_and_mounting_names_the_extra():
    script = (
        "import sys; sys.modules.update(flask=None, starlette=None, jinja2=None)\n"
        "from acl_middleware.admin import mount_admin; mount_admin(None, None)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert "pip install jinja2" in result.stderr.splitlines()[-1]
