"""Each test fails when a name that acl_starlette.internals relies on goes from Starlette or FastAPI."""

from typing import Annotated

import fastapi
import pytest
import starlette
from fastapi import APIRouter, Body, Depends, FastAPI, Query
from packaging.version import Version
from pydantic import AliasChoices
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route, Router
from starlette.testclient import TestClient

from acl_middleware import PolicyError
from acl_starlette import current_principal, internals, protect
from tests.http.clients import call_asgi, run_lifespan
from tests.http.sites import library

recent = pytest.mark.skipif(
    Version(fastapi.__version__) < Version("0.168") or Version(starlette.__version__) < Version("1.11"),
    reason="older releases lack some of these names",
)


def test_names_of_every_release():
    def handler(key: int, text: Annotated[str, Body(embed=True)], _: Annotated[None, Depends(lambda q: None)]):
        pass

    app = FastAPI(openapi_url=None)
    app.add_api_route("/{key}", handler, methods=["POST"])
    fields = list(internals.declared_fields(app.routes[0]))
    assert [(source, *internals.request_keys(field)) for source, field, _ in fields] == [
        ("path", "key"),
        ("json", "text"),
        ("query", "q"),
    ]
    assert "'int'" in str(internals.schema_of(fields[0][1]))
    assert internals.embeds_body(app.routes[0])
    assert internals.mounted_app(Mount("/", app)) is app
    assert internals.get_route_path({"path": "/a/b", "root_path": "/a"}) == "/b"

    def page(request):
        return PlainTextResponse(str(list(internals.exception_handlers(request.scope)[1])))

    assert call_asgi(Starlette(routes=[Route("/", page)], exception_handlers={418: print}), "GET", "/").body == b"[418]"


@recent
def test_names_of_recent_releases(tmp_path):
    def handler(key: Annotated[int, Query(validation_alias=AliasChoices("a", "b"))]):
        pass

    app, router = FastAPI(openapi_url=None), APIRouter()
    router.add_api_route("/page", handler, max_body_size=5)
    router.frontend("/ui", directory=tmp_path)
    app.include_router(router, prefix="/in")
    (included,) = app.routes
    assert internals.is_included_router(included) and internals.included_router(included) is router
    (candidate,) = getattr(included, internals.CANDIDATES)()
    details = internals.details_of(candidate)
    assert (internals.route_that_runs(candidate), details.path) == (router.routes[0], "/in/page")
    assert internals.request_keys(next(internals.declared_fields(details))[1]) == ["a", "b"]
    assert internals.body_limit(details) == internals.body_limit(Route("/", handler, max_body_size=5)) == 5
    assert internals.limited(app, 5) is not app
    assert [prefix for prefix, _ in internals.frontends(app.router)] == ["/in/ui"]
    scope = {"type": "http", "method": "GET", "path": "/in/ui/x", "headers": []}
    assert internals.frontend_prefix({**scope, **internals.frontend_matcher(app.router)(scope)[1]}) == "/in/ui"


async def skipping(router, scope, receive, send):
    if scope["type"] == "lifespan":
        return await router.lifespan(scope, receive, send)
    for route in router.routes:
        if route.matches(scope)[0].name == "FULL":
            await type(route).handle(route, scope, receive, send)


@pytest.mark.parametrize(("make", "router"), [(Starlette, Router), (FastAPI, APIRouter), (FastAPI, Router)])
@pytest.mark.parametrize("method", ["app", "__call__"])
def test_a_router_that_skips_the_gates_stops_the_start(probe, monkeypatch, make, router, method):
    monkeypatch.setattr(router, method, skipping)
    with pytest.raises(PolicyError, match="cannot guard"):
        probe.protect(make())


def test_the_proof_is_repeated_at_start_up(probe, monkeypatch):
    probe.protect(Starlette())
    monkeypatch.setattr(Router, "app", skipping)
    with pytest.raises(PolicyError, match="cannot guard"):
        run_lifespan(probe.app)


@recent
def test_what_only_identify_needs_starts_with_the_lifespan():
    def users():
        yield {"secret": "alice"}

    def user(token: str, known: Annotated[dict, Depends(users, scope="lifespan")]):
        return known.get(token)

    app = FastAPI()
    app.add_api_route("/", lambda: current_principal().user)
    protect(app, library({"GET /": "authenticated"}), identify=Depends(user))
    with TestClient(app) as client:
        assert client.get("/?token=secret").json() == "user:alice"
