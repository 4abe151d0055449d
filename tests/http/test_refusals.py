"""What a refused caller sees, and what the log and `on_decision` hear."""

import logging
from urllib.parse import parse_qs, urlsplit

import pytest

from acl_middleware.acl import checker_of
from acl_middleware.errors import InvalidInputError, StoreError
from tests.http.sites import CONTROLLERS, DELETE, DISPLAY, Site, library

ROUTES = {"GET /open": "public", "GET /docs/{id}": DISPLAY, "DELETE /docs/{id}": DELETE}
BROWSER = {"accept": "text/html,application/xhtml+xml,*/*;q=0.8"}
HIDDEN = {**CONTROLLERS, "doc": {**CONTROLLERS["doc"], "hide": True}}


@pytest.mark.parametrize("headers", [{}, BROWSER], ids=["api", "browser"])
def test_the_answer_does_not_tell_the_causes_apart(kind, headers):
    site = Site(kind, library(ROUTES), [*ROUTES, "GET /secret"])
    first, *others = (site.refuses(f"GET {path}", "bob", headers=headers) for path in ("/docs/8", "/docs/9", "/secret"))
    assert others == [first, first]
    assert first.headers["content-type"].startswith("text/html" if headers else "application/problem+json")
    assert first.headers["cache-control"] == "no-store"
    assert b"doc:8" not in first.body


def test_debug_adds_the_explanation_as_text(kind):
    site = Site(kind, library(ROUTES), debug=True)
    assert "acl.grant('user:bob', 'read', 'doc:8')" in site.refuses("GET /docs/8", "bob").json()["explanation"]
    page = site.refuses("GET /docs/%3Cscript%3E", "bob", headers=BROWSER).body
    assert b"doc:&lt;script&gt;" in page
    assert b"<script>" not in page


def test_a_challenge_is_for_anonymous_callers(kind):
    site = Site(kind, library(ROUTES), [*ROUTES, "GET /secret"], challenge='Bearer realm="docs"')
    for path in ("/docs/8", "/docs/9", "/secret"):
        assert site.refuses(f"GET {path}", status=401).headers["www-authenticate"] == 'Bearer realm="docs"'
    assert "www-authenticate" not in site.refuses("GET /docs/8", "bob").headers


def test_a_browser_is_sent_to_sign_in(kind):
    site = Site(kind, library(ROUTES), login_url="/login?theme=dark#form")
    answer = site.refuses("GET /docs/8?page=2", status=302, headers=BROWSER, root="/app")
    assert answer.headers["location"] == "/app/login?theme=dark&next=%2Fapp%2Fdocs%2F8%3Fpage%3D2#form"
    site.refuses("DELETE /docs/8", status=303, headers=BROWSER)
    assert site.refuses("GET /docs/8", status=401).headers["www-authenticate"] == "Cookie"
    site.refuses("GET /docs/8", "bob", headers=BROWSER)


@pytest.mark.parametrize(
    ("login_url", "root", "location"),
    [
        ("/login", "", "/login"),
        ("/login", "/my app", "/my%20app/login"),
        ("/login", "/log", "/log/login"),
        ("/login", "//other.example", "/other.example/login"),
        ("/login", "/\\other.example", "/%5Cother.example/login"),
        ("/app/login", "/app", "/app/login"),
        ("https://id.example/login", "/app", "https://id.example/login"),
    ],
)
def test_the_login_url_lies_below_the_applications_prefix(kind, login_url, root, location):
    site = Site(kind, library(ROUTES), login_url=login_url)
    answer = site.refuses("GET /docs/8", status=302, headers=BROWSER, root=root)
    assert answer.headers["location"].partition("?")[0] == location


@pytest.mark.parametrize("path", ["//other.example/", "/%5Cother.example", "/%09/other.example", "/a%0D%20b:c"])
def test_the_way_back_from_signing_in_stays_on_the_site(kind, path):
    site = Site(kind, library({"GET /{rest:path}": "authenticated"}), login_url="/login")
    answer = site.refuses(f"GET {path}", status=302, headers={**BROWSER, "host": "other.example"})
    location = urlsplit(answer.headers["location"])
    (way_back,) = parse_qs(location.query)["next"]
    assert (location.netloc, location.path) == ("", "/login")
    assert way_back[0] == "/"
    assert way_back[1] not in "/\\\t"
    assert way_back.isprintable()


def test_a_hidden_object_looks_like_an_unknown_one(kind):
    site = Site(kind, library(ROUTES, controllers=HIDDEN), challenge="Bearer", login_url="/login")
    assert site.refuses("GET /docs/8", "bob", 404) == site.refuses("GET /docs/9", "bob", 404)
    site.refuses("GET /docs/8", None, 404, headers=BROWSER)
    site.refuses("DELETE /docs/7", "bob", 403)


def test_hiding_covers_what_a_resolver_does_not_find(kind):
    acl = library({"GET /docs/{id}": {"action": "display", "resolver": "doc"}}, controllers=HIDDEN)
    acl.resolver("doc")(lambda request, values: "doc:8" if values["id"] == "eight" else None)
    site = Site(kind, acl)
    assert site.refuses("GET /docs/eight", "bob", 404) == site.refuses("GET /docs/nine", "bob", 404)


@pytest.mark.parametrize(("action", "status"), [("display", 404), ("folder::display", 403)])
def test_a_resolver_that_could_find_a_hidden_object_refuses_all_alike(kind, action, status):
    controllers = {**HIDDEN, "folder": CONTROLLERS["doc"]}
    acl = library({"GET /folders/{id}": {"action": action, "resolver": "folder"}}, controllers=controllers)
    acl.resolver("folder")(lambda request, values: {"one": "folder:1", "two": "folder:2"}.get(values["id"]))
    site = Site(kind, acl)
    site.allows("GET /folders/one", "alice")
    assert site.refuses("GET /folders/two", "alice", status) == site.refuses("GET /folders/six", "alice", status)


def test_access_denied_in_a_handler_is_the_same_refusal(kind):
    site = Site(
        kind, library(ROUTES), inside=lambda principal: principal.require("delete", "doc:7"), challenge="Bearer"
    )
    assert site.send("GET /docs/7", "bob") == site.refuses("DELETE /docs/7", "bob")
    assert site.send("GET /open").status == 401
    site.allows("GET /docs/7", "alice")


@pytest.mark.parametrize("mode", ["enforce", "report"])
def test_an_unreachable_store_stops_all_but_public_routes(kind, mode, monkeypatch, caplog):
    site = Site(kind, library(ROUTES, mode=mode), debug=True)

    async def unreachable(*arguments):
        raise StoreError("no route to db.internal")

    monkeypatch.setattr(type(checker_of(site.acl)), "check", unreachable)
    assert b"db.internal" not in site.refuses("GET /docs/7", "bob", 503).body
    assert "db.internal" in caplog.text
    site.allows("GET /open")


def test_refusals_are_logged_with_names_kept_as_text(kind, caplog):
    site = Site(kind, library(ROUTES))
    site.refuses("GET /docs/8?token=secret", "bob")
    site.refuses("GET /docs/a%0D%1BFORGED", "bob")
    first, second = (record.getMessage() for record in caplog.records if " got 403" in record.getMessage())
    assert first.startswith("GET /docs/8 got 403. Refused: user:bob may not doc::display on doc:8.")
    assert "secret" not in first
    assert "\r" not in second
    assert "\x1b" not in second


def test_report_mode_logs_and_lets_through(kind, caplog):
    routes = {**ROUTES, "POST /save": {"action": "edit", "object": "doc:{json.id}"}}
    site = Site(kind, library(routes, mode="report"), [*routes, "GET /secret"], max_body=50)
    assert not site.allows("GET /docs/8", "bob").principal.decision
    site.allows("GET /secret", "bob")
    body = b'{"id": 7, "text": "%s"}' % (b"x" * 100_000)
    assert site.allows("POST /save", "bob", body=body, chunked=True).body == body
    reported = [record for record in caplog.records if "would be refused" in record.getMessage()]
    assert [(record.name, record.levelno) for record in reported] == [("acl_middleware", logging.WARNING)] * 3


def test_on_decision_hears_every_decision(kind):
    heard = []
    site = Site(
        kind,
        library(ROUTES),
        [*ROUTES, "GET /secret"],
        on_decision=lambda p, d: heard.append((p.user, d.allowed, d.stage)),
    )
    for path in ("/open", "/docs/7", "/docs/8", "/secret"):
        site.send(f"GET {path}", "bob")
    stages = [(True, "route"), (True, "action"), (False, "object"), (False, "route")]
    assert heard == [("user:bob", *stage) for stage in stages]


def test_a_failing_on_decision_stops_the_request(kind):
    site = Site(kind, library(ROUTES), on_decision=lambda principal, decision: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        site.send("GET /docs/7", "bob")
    assert not site.calls


@pytest.mark.parametrize(
    "option",
    [
        {"identify": None},
        {"on_decision": "log"},
        {"challenge": "Bearer\r\nSet-Cookie: a=b"},
        {"challenge": "Bearer realm=\u20ac"},
        {"login_url": ""},
        {"max_body": "16M"},
        {"max_body": -1},
        {"debug": "false"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(kind, option):
    with pytest.raises(InvalidInputError, match=next(iter(option))):
        Site(kind, library(ROUTES), **option)
