"""A stricter rule or @guard is applied, or reported. Nothing wider decides in its place."""

import functools

import flask
import pytest
from fastapi import APIRouter, Depends, FastAPI
from flask.views import MethodView
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint
from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Mount, Route, Router
from starlette.staticfiles import StaticFiles
from werkzeug.middleware.proxy_fix import ProxyFix

from acl_middleware import PolicyError, guard
from acl_starlette import protect
from tests.adapters.test_flask import App
from tests.http.clients import call_asgi
from tests.http.sites import DELETE, DISPLAY, from_header, library

WIDE = {"* /{rest:path}": "authenticated"}


def reported(probe, app, routes, message):
    with pytest.raises(PolicyError, match=message):
        probe.protect(app, routes).audit()


@pytest.mark.parametrize("key", ["DELETE /docs/{id}", "* /docs/{rest:path}", "DELETE /docs/8"])
@pytest.mark.parametrize("kind", ["mount", "catch-all", "routes"])
def test_a_rule_that_fits_no_route_under_a_wider_one(probe, kind, key):
    route = {
        "mount": Mount("/", probe.raw_app()),
        "catch-all": Route("/{page:path}", probe.handler(), methods=["DELETE"]),
        "routes": Mount("/", routes=[Route("/docs/8" if "{" in key else "/docs/{id}", print, methods=["DELETE"])]),
    }[kind]
    reported(probe, Starlette(routes=[route]), {**WIDE, key: {**DELETE, "object": "doc:8"}}, "never be checked")


def test_a_rule_for_another_method_or_for_a_protected_application_at_the_root_is_no_mistake(probe):
    inner, acl = Starlette(routes=[Route("/docs/{id}", probe.handler())]), library({**WIDE, "GET /docs/{id}": DISPLAY})
    probe.app = Starlette(routes=[Mount("/", inner)])
    protect(inner, acl, identify=from_header)
    protect(probe.app, acl, identify=from_header).audit()
    assert probe.statuses("bob", "GET /docs/7", "GET /docs/8") == [200, 403]
    probe.protect(Starlette(routes=[Mount("/", probe.raw_app())]), {"GET /{p:path}": "public", "PUT /{id}": DISPLAY})
    assert probe.statuses(None, "GET /8") == [200]


def test_what_a_route_lets_fall_to_a_mount_keeps_its_rule(probe):
    app = Starlette(routes=[Route("/docs/{id:int}", probe.handler()), Mount("/", probe.raw_app())])
    probe.protect(app, {**WIDE, "GET,DELETE /docs/{id:int}": DISPLAY})
    assert probe.statuses("bob", "GET /docs/7", "GET /docs/new", "POST /docs/8") == [200] * 3
    assert probe.statuses("bob", "DELETE /docs/8", "GET /docs/+8", "GET /docs/8/", "GET /docs/8.0") == [403] * 4
    assert probe.statuses("bob", "POST /docs/8?_method=DELETE") == [403]


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize("kind", ["flask", "mount", "catch-all"])
def test_no_spelling_leads_through_a_public_folder_to_a_private_one(probe, kind, marked):
    routes = {"GET /s/{rest:path}": "public", **({} if marked else {"GET /s/private/{rest:path}": "authenticated"})}
    mark = guard("authenticated") if marked else lambda view: view
    if kind == "flask":
        app = App()
        app.view("/s/<path:name>")
        mark(app.view("/s/private/<path:name>"))
        app.guarded(routes)
        status = app.status
    else:
        public = Mount("/s", probe.raw_app()) if kind == "mount" else Route("/s/{name:path}", probe.handler())
        probe.protect(Starlette(routes=[Route("/s/private/{name:path}", mark(probe.handler())), public]), routes)

        def status(request, user=None):
            return probe.statuses(user, request)[0]

    for folder in (
        "private",
        "./private",
        "a/../private",
        "%2e/private",
        "PRIVATE",
        "a%5C..%5Cprivate",
        "../s/a/../private",
    ):
        assert status(f"GET /s/{folder}/x") == 403, folder
    assert status("GET /s//private/x") in (308, 403)
    assert [status("GET /s/private/x", "bob"), status("GET /s/a/../logo"), status("GET /s/privateer")] == [200] * 3


def test_a_folder_still_serves_what_a_route_s_converter_passes_on(probe, tmp_path):
    (tmp_path / "logo.txt").write_text("logo")
    app = Starlette(routes=[Route("/{id:int}", probe.handler()), Mount("/", StaticFiles(directory=tmp_path))])
    probe.protect(app, {"GET /{rest:path}": "public", "GET /{id}": DISPLAY})
    assert call_asgi(app, "GET", "/logo.txt").body == b"logo"


def test_a_guard_does_not_overrule_one_method_of_a_rule():
    app = App()
    app.view("/docs/<id>")
    guard("public")(app.view("/docs/<id>", methods=["DELETE"], endpoint="delete"))
    with pytest.raises(PolicyError, match="both a @guard and the route rule"):
        app.guarded({"GET,DELETE /docs/{id}": DISPLAY}).audit()


def enclosing(app):
    return lambda scope, receive, send: app(scope, receive, send)


@pytest.mark.parametrize("wrap", [CORSMiddleware, enclosing, lambda app: functools.partial(CORSMiddleware(app))])
def test_a_guard_in_a_wrapped_mount(probe, wrap):
    def mounting(mark):
        inner, router = FastAPI(openapi_url=None), APIRouter()
        router.add_api_route("/docs/{id}", mark(probe.handler()))
        inner.include_router(router)
        return Starlette(routes=[Mount("/", wrap(inner))])

    reported(probe, mounting(guard(**DISPLAY)), WIDE, "@guard on handler does not apply")
    for harmless in ("public", "authenticated"):
        probe.protect(mounting(guard(harmless)), WIDE)
        assert probe.statuses("bob", "GET /docs/8") + probe.statuses(None, "GET /docs/8") == [200, 403]


def test_a_guard_in_a_mounted_flask_application(probe):
    inner = App()
    guard(**DISPLAY)(inner.view("/docs/<id>"))
    reported(probe, Starlette(routes=[Mount("/", ProxyFix(inner))]), WIDE, "@guard on view does not apply")


@pytest.mark.parametrize("base", [MethodView, HTTPEndpoint])
@pytest.mark.parametrize("way", ["class", "rule", "overridden", "dispatch"])
def test_a_guard_on_an_inherited_method(probe, base, way):
    name = "delete" if way != "dispatch" else "dispatch_request" if base is MethodView else "dispatch"
    mixin = type("Mixin", (), {"delete": print, name: guard(**DELETE)(lambda self: None)})
    view = type("View", (mixin, base), {"delete": print} if way == "overridden" else {})
    routes = {"* /docs/{id}": DISPLAY} if way == "rule" else {}
    if way != "rule":
        guard(**DISPLAY)(view)
    with pytest.raises(PolicyError, match=f"@guard on Mixin.{name} does not apply"):
        if base is HTTPEndpoint:
            probe.protect(Starlette(routes=[Route("/docs/{id}", view)]), routes)
        else:
            app = App()
            app.add_url_rule("/docs/<id>", view_func=view.as_view("view"))
            app.guarded(routes)


def test_a_base_class_s_guard_gives_way_to_a_rule_but_not_to_a_mount_s(probe):
    base = guard(**DELETE)(type("Base", (HTTPEndpoint,), {"get": staticmethod(probe.handler())}))
    routes = [Mount("/", routes=[Route("/docs/{id}", type("Child", (base,), {}))])]
    reported(probe, Starlette(routes=routes), WIDE, "give Child a @guard")
    probe.protect(Starlette(routes=routes), {"GET /docs/{id}": DISPLAY})
    assert probe.statuses("bob", "GET /docs/7") == [200]


def test_a_guard_under_staticmethod_counts(probe):
    view = type("View", (HTTPEndpoint,), {"get": staticmethod(guard(**DISPLAY)(probe.handler()))})
    probe.protect(Starlette(routes=[Route("/docs/{id}", guard("public")(view))]))
    assert probe.statuses("bob", "GET /docs/7", "GET /docs/8") == [200, 403]


def test_a_guard_that_a_decorator_hides_or_that_is_on_a_dependency(probe):
    hidden = guard(**DISPLAY)(probe.handler())
    routes = [Route("/docs/{id}", lambda request: hidden(request))]
    reported(probe, Starlette(routes=routes), {"GET /docs/{id}": "public"}, "above the decorator")
    probe.protect(Starlette(routes=[*routes, Route("/own/{id}", hidden)]), {"GET /docs/{id}": "public"}).audit()
    app = FastAPI(openapi_url=None, dependencies=[Depends(hidden)])
    app.add_api_route("/docs/{id}", probe.handler())
    reported(probe, app, {"GET /docs/{id}": "public"}, "the dependency handler")


@pytest.mark.parametrize("kind", ["Blueprint", "APIRouter", "application"])
def test_a_guard_on_a_group_of_views(probe, kind, caplog):
    def start(mark):
        if kind == "APIRouter":
            app, outer, inner = FastAPI(openapi_url=None), APIRouter(), mark(APIRouter())
            inner.add_api_route("/a", probe.handler())
            outer.include_router(inner)
            app.include_router(outer)
            return probe.protect(app, {"GET /a": "public"})
        app, blueprint = App(), flask.Blueprint("pages", __name__)
        mark(blueprint if kind == "Blueprint" else app)
        app.view("/a", blueprint)
        app.register_blueprint(blueprint)
        return app.guarded({"GET /a": "public"})

    with pytest.raises(PolicyError, match=f"{kind}.* does not apply.*on each view"):
        start(guard("authenticated"))
    start(guard("public"))
    assert "does not apply" in caplog.text


def test_a_route_must_not_hide_the_parameter_that_its_mount_s_rule_checks(probe):
    app = Starlette(routes=[Mount("/{id}", Router([Route("/x/{id}", probe.handler())]))])
    reported(probe, app, {"GET /{id}/{rest:path}": DISPLAY}, "two parameters of one name")
