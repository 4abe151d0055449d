"""Rules for all the routes below a path."""

from uuid import UUID

import flask
import pytest
from fastapi import FastAPI
from starlette.applications import Starlette
from starlette.routing import Mount, Route

import acl_flask
import acl_starlette
from acl_middleware import PolicyError, guard
from tests.adapters.apps import Probe
from tests.http.clients import call_asgi, open_websocket
from tests.http.sites import DELETE, DISPLAY, GENERIC_KINDS, Site, from_header, library

adapters = pytest.mark.parametrize("kind", ["flask", "starlette", "fastapi"])
KEY = UUID(int=0xABC)
NOBODY = {"action": "display", "object": "doc:8"}


@adapters
def test_a_prefix_covers_whole_segments_and_yields_to_a_routes_own_rule(kind):
    rules = {"* /admin/**": "authenticated", "GET /admin/help": "public", "* /nothing/**": "public"}
    served = ["GET /admin", "POST /admin/users/{id}", "GET /admin/help", "PUT /admin/help", "GET /administer"]
    site = Site(kind, library(rules), served)
    for request in ("GET /admin", "HEAD /admin", "POST /admin/users/3", "PUT /admin/help"):
        site.allows(request, "bob")
        site.refuses(request)
    site.allows("GET /admin/help")
    site.refuses("GET /administer", "boss")
    audit = site.guard.audit()
    assert audit.covered == {"* /admin/**": ["GET /admin", "POST /admin/users/{id}", "PUT /admin/help"]}
    assert (audit.unmapped, audit.unused) == (["GET /administer"], ["* /nothing/**"])
    assert "The prefix * /admin/** covers GET /admin, POST" in str(audit)


@adapters
def test_only_the_longest_prefix_counts_even_for_a_method_that_it_lacks(kind):
    site = Site(kind, library({"* /**": "public", "GET /a/**": "authenticated"}), ["GET /", "GET /a/x", "POST /a/x"])
    site.allows("GET /")
    site.refuses("GET /a/x")
    site.allows("GET /a/x", "bob")
    site.refuses("POST /a/x", "boss")


@adapters
def test_a_prefixs_parameters_pair_by_position(kind):
    rules = {"GET /docs/{id}/**": DISPLAY, "* /docs/{id}/**": DELETE}
    site = Site(kind, library(rules), ["GET,POST /docs/{doc:int}/notes/{id:int}", "GET /docs/{doc:int}.pdf"])
    assert site.allows("GET /docs/7/notes/8", "bob").principal.target == "doc:7"
    site.refuses("GET /docs/8/notes/7", "bob")
    site.refuses("POST /docs/7/notes/8", "bob")
    assert len(site.guard.audit().unmapped) == 1


def test_a_websocket_needs_its_own_prefix():
    site = Site("fastapi", library({"* /a/**": "public", "WS /b/**": "public"}), ["WS /a/live", "WS /b/live"])
    assert (open_websocket(site.app, "/a/live")[0]["type"], site.calls) == ("websocket.close", [])
    assert open_websocket(site.app, "/b/live")[0]["type"] == "websocket.accept"


@adapters
def test_a_route_with_stars_in_its_path_keeps_its_rule(kind):
    site = Site(kind, library({"GET /a/**": "public"}), ["GET /a/**", "GET /a/secret"])
    site.allows("GET /a/**")
    site.refuses("GET /a/secret", "boss")


@pytest.mark.parametrize("kind", GENERIC_KINDS)
def test_the_generic_middlewares_take_no_prefix_and_say_so(kind, caplog):
    Site(kind, library({"GET /a/**": "public"}), ["GET /a/secret"]).refuses("GET /a/secret", "boss")
    assert "take no prefixes" in caplog.text


@adapters
@pytest.mark.parametrize("wide", ["GET /**", "GET /{rest:path}"])
def test_a_catch_all_route_does_not_serve_what_a_stricter_prefix_names(kind, wide):
    site = Site(kind, library({wide: "public", "* /admin/**": "authenticated"}), ["GET /{rest:path}"])
    site.allows("GET /administer")
    for path in ("/admin", "/admin/users", "/x/../admin/users", "/ADMIN/users"):
        site.refuses(f"GET {path}")


@adapters
@pytest.mark.parametrize("wide", ["GET /**", "GET /files/{rest:path}"])
def test_a_catch_all_route_does_not_serve_what_a_stricter_prefix_with_a_parameter_names(kind, wide):
    site = Site(kind, library({wide: "public", "GET /files/docs/{id}/**": DISPLAY}), ["GET /files/{rest:path}"])
    site.allows("GET /files/logo.png")
    for path in ("/files/docs/8", "/files/docs/8/scan.pdf", "/files/DOCS/8/scan.pdf"):
        site.refuses(f"GET {path}")


@adapters
@pytest.mark.parametrize("strict", ["/files/secret", "/files/secret/{id}/scans"])
def test_a_spanning_parameter_in_mid_path_does_not_lead_past_a_stricter_prefix(kind, strict):
    site = Site(kind, library({"* /**": "public", f"GET {strict}/**": NOBODY}), ["GET /files/{name:path}/download"])
    site.allows("GET /files/open/8/scans/download")
    site.refuses("GET /files/secret/8/scans/download", "bob")


@adapters
@pytest.mark.parametrize("wide", ["* /**", "* /orgs/{org}/**"])
def test_a_parameter_does_not_lead_past_a_stricter_prefix(kind, wide):
    rules = {wide: "public", "GET /orgs/acme/**": NOBODY, "GET /orgs/{org}/logo": "public"}
    site = Site(kind, library(rules), ["GET /orgs/{org}", "GET,POST /orgs/{org}/files", "GET /orgs/{org}/logo"])
    for request in ("GET /orgs/acme", "GET /orgs/acme/files", "HEAD /orgs/acme/files", "GET /orgs/ACME/files"):
        site.refuses(request, "bob")
    for request in ("GET /orgs/acmes", "GET /orgs/other/files", "POST /orgs/acme/files", "GET /orgs/acme/logo"):
        site.allows(request, "bob")


@pytest.mark.parametrize(
    ("type_", "key", "other", "spellings"),
    [
        (int, "10", "100", ["010", "+10", "1_0", "0__10", "0" * 30 + "10", "10.0", "%2010"]),
        (UUID, str(KEY), str(UUID(int=1)), [KEY.hex, KEY.urn, f"{{{KEY}}}"]),
    ],
)
def test_another_spelling_of_a_key_does_not_lead_past_a_stricter_prefix(type_, key, other, spellings):
    app, ran = FastAPI(), []

    @app.get("/orgs/{org}/files")
    def files(org: type_):
        ran.append(str(org))

    acl_starlette.protect(app, library({"* /**": "public", f"* /orgs/{key}/**": NOBODY}), identify=from_header)
    assert {call_asgi(app, "GET", f"/orgs/{each}/files").status for each in (key, *spellings)} == {403}
    assert (call_asgi(app, "GET", f"/orgs/{other}/files").status, ran) == (200, [other])


@adapters
def test_a_prefix_does_not_stand_in_for_a_stricter_rule_that_fits_no_route(kind):
    site = Site(kind, library({"* /**": "public", "GET /docs/{id}": DISPLAY}), ["GET /docs/latest"])
    with pytest.raises(PolicyError, match="would never be checked"):
        site.guard.audit()


def test_a_guard_beats_a_prefix_and_one_that_cannot_apply_is_not_left_to_it():
    app, pages = flask.Flask(__name__), flask.Blueprint("pages", __name__)
    app.add_url_rule("/own", "own", guard("authenticated")(lambda: "ok"))
    protection = acl_flask.protect(app, library({"* /**": "public"}), identify=from_header)
    pages.add_url_rule("/page", "page", lambda: "ok")
    app.register_blueprint(guard("authenticated")(pages))
    assert [app.test_client().get(path).status_code for path in ("/own", "/page")] == [403, 500]
    with pytest.raises(PolicyError, match="Blueprint"):
        protection.audit()


def test_the_nearer_of_a_mounts_rule_and_a_prefix_decides():
    probe = Probe()
    inner = [Route("/page", probe.handler()), Route("/secret/page", probe.handler(), methods=["GET", "POST"])]
    app = Starlette(routes=[Mount("/in", routes=inner), Mount("/raw", probe.raw_app())])
    rules = {"* /**": "public", "* /in/{rest:path}": "authenticated"}
    probe.protect(app, {**rules, "GET /in/secret/**": NOBODY, "* /raw/secret/**": NOBODY})
    assert probe.statuses(None, "GET /in/page", "PROPFIND /raw/x") == [403, 200]
    requests = ["GET /in/page", "GET /in/secret/page", "POST /in/secret/page", "GET /raw/secret/x"]
    assert probe.statuses("bob", *requests) == [200, 403, 403, 403]
