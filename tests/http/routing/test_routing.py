"""The decision is about the route and the object that the handler gets."""

from importlib.metadata import version
from uuid import UUID

import pytest
from packaging.version import Version
from starlette.middleware.cors import CORSMiddleware

from tests.http.sites import ASGI_KINDS, DELETE, DISPLAY, EDIT, GENERIC_KINDS, Site, library

ROUTES = {
    "GET /": "public",
    "GET /me": "authenticated",
    "GET /docs/{id:int}": DISPLAY,
    "DELETE /docs/{id:int}": DELETE,
    "GET /docs/{id:int}/edit": EDIT,
}
KEY = UUID("0a1b2c3d-0000-4000-8000-00000000abcd")


@pytest.fixture
def site(kind):
    return Site(kind, library(ROUTES), [*ROUTES, "GET /secret", "PUT /docs/{id:int}"])


def test_public_and_authenticated_routes(site):
    assert site.allows("GET /").principal.decision.stage == "route"
    assert site.allows("GET /me", "carol").principal.user == "user:carol"
    site.refuses("GET /me")


def test_both_tiers_must_pass(site):
    assert site.allows("DELETE /docs/7", "alice").values == {"id": 7}
    site.refuses("DELETE /docs/8", "alice")
    site.acl.grant("user:bob", "write", "doc:7")
    site.refuses("DELETE /docs/7", "bob")


def test_a_revocation_counts_at_once(site):
    for _ in range(3):
        site.allows("GET /docs/7", "bob")
    site.acl.revoke("user:bob", "read", "doc:7")
    site.refuses("GET /docs/7", "bob")


@pytest.mark.parametrize("request_line", ["GET /secret", "PUT /docs/7", "GET /docs/99"])
def test_not_even_a_root_role_passes_an_unmapped_route_or_an_unknown_object(site, request_line):
    site.allows("GET /docs/8", "boss")
    site.refuses(request_line, "boss")


def test_the_frameworks_own_answers_pass_only_where_the_routes_are_known(site):
    generic = site.kind in GENERIC_KINDS
    site.refuses("GET /nowhere", "boss", 403 if generic else 404)
    site.refuses("PATCH /me", "boss", 403 if generic else 405)
    site.refuses("GET /docs/7/", "boss", 403 if generic else 404 if site.kind == "flask" else 307)


def test_head_is_checked_as_get(site):
    site.allows("HEAD /docs/7", "bob")
    assert site.refuses("HEAD /docs/8", "bob").body == b""


@pytest.mark.parametrize(
    "path",
    [
        "/docs/8/",
        "/docs//8",
        "//docs/8",
        "/docs/7%2Fedit",
        "/docs/7%252Fedit",
        "/docs/7/../8",
        "/docs/008",
        "/docs/+8",
        "/docs/8.0",
        "/docs/%D9%A8",
        "/docs/8%00",
        "/docs/8%0A",
        "/docs/%FF",
        "/docs/8%3F/../7",
        "/%3F/docs/8",
        "/docs/" + "8" * 300,
    ],
    ids=lambda path: path[:20],
)
def test_no_spelling_reaches_what_is_forbidden(site, path):
    site.refuses(f"GET {path}", "bob", status=None)


@pytest.mark.parametrize("path", ["/docs/007", "/docs/%D9%A7", "/docs/+7"])
def test_another_spelling_is_decided_as_the_handlers_object_or_refused(site, path):
    answer = site.send(f"GET {path}", "bob")
    assert [(call.values, call.principal.target) for call in site.calls] == [({"id": 7}, "doc:7")] * (
        answer.status == 200
    )
    assert answer.status < 500


@pytest.mark.parametrize("key", ["9" * 5000, "%00", "a" * 201])
def test_a_key_that_no_object_can_have_is_a_bad_request(kind, key):
    Site(kind, library({"GET /docs/{id}": DISPLAY})).refuses(f"GET /docs/{key}", "boss", status=None)


def test_a_number_too_long_for_python_is_no_error_of_ours(site):
    request = f"GET /docs/{'7' * 5000}"
    if site.kind == "starlette" or (site.kind == "flask" and Version(version("werkzeug")) < Version("3.1.9")):
        with pytest.raises(ValueError, match="digits") as failure:  # from the framework's own routing
            site.send(request, "boss")
        converters = "convertors.py" if site.kind == "starlette" else "converters.py"
        assert (failure.traceback[-1].path.name, site.calls) == (converters, [])
    else:
        site.refuses(request, "boss", status=None)


def test_an_options_handler_is_guarded_and_a_preflight_in_front_of_it_is_not(kind):
    site = Site(kind, library({"OPTIONS /docs/{id}": DISPLAY}), ["OPTIONS /docs/{id}", "OPTIONS /own"])
    site.allows("OPTIONS /docs/7", "bob")
    preflight = {"origin": "http://localhost:3000", "access-control-request-method": "GET"}
    for path in ("/docs/8", "/own"):
        site.refuses(f"OPTIONS {path}", "bob", headers=preflight)
    if kind in ASGI_KINDS:
        site.app = CORSMiddleware(site.app, allow_origins=["*"])
        assert (site.send("OPTIONS /docs/8", headers=preflight).status, site.calls) == (200, [])


def test_leading_zeros_never_stand_for_another_object(kind):
    site = Site(kind, library({"GET /docs/{id:int}": DISPLAY}))
    site.acl.add_object("doc:008")
    site.acl.grant("user:bob", "read", "doc:008")
    site.refuses("GET /docs/008", "bob")


def test_a_rules_type_holds_where_the_route_passes_text(kind):
    site = Site(kind, library({"GET /docs/{id:int}": DISPLAY}), ["GET /docs/{id}"])
    site.allows("GET /docs/7", "bob")
    site.refuses("GET /docs/007", "bob", status=None)


def test_a_uuid_in_upper_case(kind):
    site = Site(kind, library({"GET /docs/{id:uuid}": DISPLAY}))
    site.acl.add_object(f"doc:{KEY}")
    site.acl.add_object(f"doc:{str(KEY).upper()}")
    site.acl.grant("user:alice", "read", f"doc:{KEY}")
    site.acl.grant("user:bob", "read", f"doc:{str(KEY).upper()}")
    assert site.allows(f"GET /docs/{KEY}", "alice").values == {"id": KEY}
    site.refuses(f"GET /docs/{str(KEY).upper()}", "bob")


@pytest.mark.parametrize("order", [1, -1])
def test_a_literal_route_beside_a_parameter(kind, order):
    routes = {"GET /docs/{id}": DISPLAY, "GET /docs/export": "authenticated"}
    # Starlette runs the first route that matches. Only an adapter can know that; the map takes the narrower one.
    hidden = kind in ("starlette", "fastapi") and order == 1
    site = Site(kind, library(dict(list(routes.items())[::order])), list(routes)[::-1] if kind == "asgi" else None)
    if hidden:
        site.refuses("GET /docs/export", "bob")
    else:
        assert site.allows("GET /docs/export", "bob").route == "GET /docs/export"
    site.refuses("GET /docs/8", "bob")


def test_parameters_pair_by_position(kind):
    routes = {"GET /f/{folder}/d/{id}": {**DISPLAY, "within": "folder:{folder}"}}
    site = Site(kind, library(routes), ["GET /f/{id:int}/d/{folder:int}"])
    assert site.allows("GET /f/1/d/7", "bob").principal.target == "doc:7"
    site.refuses("GET /f/7/d/1", "bob")


def test_within_binds_a_root_role_too(kind):
    site = Site(kind, library({"GET /f/{folder}/d/{id}": {**DISPLAY, "within": "folder:{folder}"}}))
    site.allows("GET /f/2/d/8", "boss")
    site.refuses("GET /f/1/d/8", "boss")
    site.refuses("GET /f/9/d/8", "boss")


def test_a_named_method_beats_the_star(kind):
    site = Site(kind, library({"* /docs/{id:int}": DISPLAY, "DELETE /docs/{id}": DELETE}), ["* /docs/{id:int}"])
    site.allows("POST /docs/7", "bob")
    site.refuses("DELETE /docs/7", "bob")
    site.allows("DELETE /docs/7", "alice")


def test_a_prefix_is_not_part_of_the_path(site):
    site.allows("GET /docs/7", "bob", root="/d")
    site.refuses("GET /docs/8", "bob", root="/d")
    site.refuses("GET /me", root="/me")


def test_a_server_may_leave_the_root_path_out_of_the_path(asgi_kind):
    site = Site(asgi_kind, library(ROUTES))
    site.allows("GET /docs/7", "bob", root="/d", root_in_path=False)
    site.refuses("GET /docs/8", "bob", root="/d", root_in_path=False)


@pytest.mark.parametrize("host", ["localhost/?", "localhost/#", "x/docs/7?"])
def test_the_host_header_does_not_choose_the_route(site, host):
    site.refuses("GET /docs/8", "bob", headers={"host": host}, status=None)


def _overriding(app, kind):
    def wsgi(environ, start_response):
        environ["REQUEST_METHOD"] = environ.get("HTTP_X_HTTP_METHOD_OVERRIDE", environ["REQUEST_METHOD"])
        return app(environ, start_response)

    async def asgi(scope, receive, send):
        method = dict(scope["headers"]).get(b"x-http-method-override", b"").decode() or scope["method"]
        await app({**scope, "method": method}, receive, send)

    return asgi if kind in ASGI_KINDS else wsgi


def test_a_method_override_in_front_of_the_guard(site):
    site.app = _overriding(site.app, site.kind)
    override = {"x-http-method-override": "DELETE"}
    assert site.allows("GET /docs/7", "alice", headers=override).principal.action == "delete"
    site.refuses("GET /docs/7", "bob", headers=override)


def test_a_method_override_inside_the_application(site):
    if site.kind in GENERIC_KINDS:
        site.app.app = _overriding(site.app.app, site.kind)
    elif site.kind == "flask":
        site.app.wsgi_app = _overriding(site.app.wsgi_app, site.kind)
    else:
        site.app.add_middleware(lambda app: _overriding(app, site.kind))
    site.allows("GET /docs/7", "bob")
    site.refuses("GET /docs/7", "bob", headers={"x-http-method-override": "DELETE"})


def test_two_applications_keep_their_own_stores(kind):
    first, second = Site(kind, library(ROUTES)), Site(kind, library(ROUTES))
    second.acl.revoke("user:bob", "read", "doc:7")
    first.allows("GET /docs/7", "bob")
    second.refuses("GET /docs/7", "bob")
