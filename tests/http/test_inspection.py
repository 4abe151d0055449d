"""What the command line and the admin pages learn about an application."""

import asyncio

import pytest
from starlette.applications import Starlette
from starlette.middleware.gzip import GZipMiddleware
from starlette.routing import Mount
from werkzeug.middleware.proxy_fix import ProxyFix

import acl_flask.routes
import acl_starlette.routes
from acl_middleware.checks.principal import Identity
from acl_middleware.errors import InvalidInputError
from acl_middleware.http import inspection
from acl_middleware.http.routing.pairing import Pairing
from tests.http.sites import ASGI_KINDS, DELETE, GENERIC_KINDS, Site, library

ROUTES = {
    "GET /open": "public",
    "DELETE /docs/{id:int}": DELETE,
    "POST /save": {"action": "edit", "object": "doc:{json.id}", "within": "folder:{query.folder}"},
}


def test_the_guard_is_found_through_middlewares(kind):
    site = Site(kind, library(ROUTES))
    guard = inspection.find_guard((GZipMiddleware if kind in ASGI_KINDS else ProxyFix)(site.app))
    assert guard.acl is site.acl
    assert inspection.find_guard(object()) is None


def test_listing_routes(kind):
    guard = inspection.find_guard(Site(kind, library(ROUTES), [*ROUTES, "PUT /secret"]).app)
    listed = {(line.method, line.path.replace(":int", "")): line.rule for line in inspection.list_routes(guard)}
    assert listed["DELETE", "/docs/{id}"].action == "delete"
    assert inspection.sees_routes(guard) == (kind not in GENERIC_KINDS)
    assert [key for key, rule in listed.items() if rule is None] == [("PUT", "/secret")] * inspection.sees_routes(guard)


def test_listing_the_routes_of_unprotected_applications():
    flask_app, starlette_app = acl_flask.routes.Flask(__name__), Starlette(routes=[Mount("/static", print)])
    policy = library().policy
    for routes, method in (
        (acl_flask.routes.app_routes(flask_app), "GET"),
        (acl_starlette.routes.app_routes(starlette_app), "*"),
    ):
        (line,) = Pairing(policy, routes).coverage()
        assert (line.method, line.path[:9], line.path[-6:], line.rule) == (method, "/static/{", ":path}", None)


@pytest.mark.parametrize("with_app", [True, False])
def test_deciding_a_request_runs_no_handler(kind, with_app, caplog):
    heard = []
    site = Site(kind, library(ROUTES), identify=heard.append, on_decision=lambda *both: heard.append(both))
    guard = inspection.find_guard(site.app) if with_app else inspection.policy_guard(site.acl)

    def decide(request, user="user:alice", **details):
        return inspection.decide_request(guard, request, user, **details)

    allowed, refused = decide("delete /docs/7"), decide("DELETE /docs/7", Identity("bob"))
    assert (allowed.status, allowed.action, allowed.target, allowed.origin) == (
        None,
        "delete",
        "doc:7",
        "DELETE /docs/{id:int}",
    )
    assert (refused.status, refused.decision.stage) == (403, "object")
    assert decide("GET http://localhost/open", None).decision
    assert decide("POST /save?folder=1", body=b'{"id": 7}', content_type="application/json").decision
    assert decide("POST /save").status == 400
    for request in ("GET /nowhere", "PUT /open"):
        outcome = decide(request)
        assert outcome is None if inspection.sees_routes(guard) else outcome.status == 403
    assert (site.calls, heard) == ([], [])
    assert " got 40" not in caplog.text


@pytest.mark.parametrize("request_line", ["/docs/7", "GET", "GET docs", "GET http://[/x"])
def test_a_malformed_request_is_named(request_line):
    with pytest.raises(InvalidInputError, match="request|address"):
        inspection.decide_request(inspection.policy_guard(library()), request_line, None)


def test_deciding_a_request_on_a_running_loop(kind):
    site = Site(kind, library(ROUTES))
    asked = inspection.rehearse_request(inspection.find_guard(site.app), "DELETE /docs/7", "user:bob")
    assert (asyncio.run(asked).status, site.calls) == (403, [])
