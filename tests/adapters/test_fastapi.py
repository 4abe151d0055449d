import enum
from typing import Annotated

import pytest
from fastapi import APIRouter, Depends, FastAPI, Path, routing
from pydantic import AfterValidator, BaseModel
from starlette.applications import Starlette
from starlette.routing import Route

from acl_middleware.checks.principal import Principal
from acl_starlette import current_principal, guard
from tests.adapters.test_internals import recent
from tests.http.clients import call_asgi
from tests.http.sites import DISPLAY

lazy_includes = pytest.mark.skipif(
    not hasattr(routing, "_IncludedRouter"), reason="an older FastAPI copies included routes"
)
frontends = pytest.mark.skipif(not hasattr(FastAPI, "frontend"), reason="an older FastAPI has no frontend()")


@pytest.fixture
def app():
    return FastAPI(openapi_url=None)


def test_nested_routers_included_twice(app, probe):
    inner, outer = APIRouter(prefix="/docs"), APIRouter()
    inner.add_api_route("/{key}", probe.handler())
    outer.include_router(inner, prefix="/v1")
    outer.add_route("/plain", probe.handler())
    for prefix in ("/api", "/open", "/old"):
        app.include_router(outer, prefix=prefix)
    rules = {"GET /api/v1/docs/{id}": DISPLAY, "GET /open/v1/docs/{id}": "public", "GET /open/plain": "public"}
    assert probe.protect(app, rules).audit().unmapped == [
        "GET /api/plain",
        "GET /old/v1/docs/{key}",
        "GET /old/plain",
    ]
    assert probe.statuses("bob", *(f"GET /{p}/v1/docs/8" for p in ("api", "open", "old"))) == [403, 200, 403]
    assert probe.statuses("bob", "GET /api/v1/docs/7", "PUT /api/v1/docs/7", "GET /api/v2") == [200, 405, 404]
    assert probe.statuses("boss", "GET /open/plain", "GET /api/plain") == [200, 403]


@lazy_includes
def test_routes_added_to_an_included_router_while_serving(app, probe):
    inner, outer = APIRouter(), APIRouter()
    inner.add_api_route("/first", probe.handler())
    outer.include_router(inner, prefix="/b")
    app.include_router(outer, prefix="/a")
    probe.protect(
        app, {"GET /a/b/first": "public", "GET /a/b/docs/{id}": DISPLAY, "GET /a/b/open/{rest:path}": "public"}
    )
    assert probe.statuses(None, "GET /a/b/first") == [200]
    inner.mount("/mounted", probe.raw_app())
    inner.mount("/open", probe.raw_app())
    inner.add_api_route("/late", probe.handler())
    inner.add_route("/plain", probe.handler())
    inner.add_api_route("/docs/{id}", probe.handler())
    assert probe.statuses("boss", "GET /a/b/late", "GET /a/b/plain", "GET /a/b/mounted/x") == [403] * 3
    assert probe.statuses("bob", "GET /a/b/docs/7", "GET /a/b/docs/8", "GET /a/b/first", "GET /a/b/open/x") == [
        200,
        403,
        200,
        200,
    ]


@frontends
@pytest.mark.parametrize("served_before", [False, True])
def test_frontends_are_guarded(app, probe, tmp_path, served_before):
    (tmp_path / "index.html").write_text("page")
    router = APIRouter()
    for owner in (app, router):
        owner.frontend("/", directory=tmp_path)
        owner.frontend("/open", directory=tmp_path)
    app.include_router(router, prefix="/inner")
    if served_before:
        assert call_asgi(app, "GET", "/inner/index.html").body == b"page"
    audit = probe.protect(app, {"GET /open/{rest:path}": "public", "GET /inner/open/{rest:path}": "public"}).audit()
    assert audit.unmapped == ["GET /{rest:path}", "GET /inner/{rest:path}"]
    for prefix in ("", "/inner"):
        assert call_asgi(app, "GET", f"{prefix}/open/index.html").body == b"page"
        assert probe.statuses("boss", f"GET {prefix}/index.html", f"GET {prefix}/", f"GET {prefix}/opener") == [403] * 3
    app.frontend("/open/late", directory=tmp_path)
    assert probe.statuses("boss", "GET /open/late/index.html") == [403]


def test_the_documentation_routes_need_rules(probe):
    audit = probe.protect(FastAPI()).audit()
    assert audit.unmapped == ["GET /openapi.json", "GET /docs", "GET /docs/oauth2-redirect", "GET /redoc"]
    assert probe.statuses("boss", "GET /openapi.json") == [403]


class Number(enum.IntEnum):
    SEVEN = 7
    EIGHT = 8


@pytest.mark.parametrize(
    ("annotation", "seven", "eight"),
    [
        (int, "007", "008"),
        (Annotated[int, Path(gt=0)], "7.0", "8.0"),
        (Number, "07", "08"),
        (Annotated[int, AfterValidator(lambda number: number + 1)], "6", "7"),
    ],
)
def test_the_object_is_the_one_that_the_annotation_gives(app, probe, annotation, seven, eight):
    @app.get("/docs/{id}")
    def show(id: annotation):
        probe.ran.append(id)

    probe.protect(app, {"GET /docs/{id}": DISPLAY})
    assert probe.statuses("bob", f"GET /docs/{eight}", "GET /docs/x", f"GET /docs/{seven}") == [403, 400, 200]
    assert probe.ran == [7]


def test_an_alias_and_a_dependency_that_reads_the_parameter_otherwise(app, probe):
    def load(number: Annotated[int, Path(alias="id")]):
        probe.ran.append(number)

    router = APIRouter()
    router.add_api_route("/{id}", lambda id: None)
    app.include_router(router, dependencies=[Depends(load)])
    probe.protect(app, {"GET /{id}": DISPLAY})
    assert probe.statuses("bob", "GET /7", "GET /07", "GET /8") == [200, 400, 403]


def test_the_principal_as_a_dependency_and_a_body_model(app, probe):
    class Edit(BaseModel):
        id: int

    @app.post("/save")
    @guard(action="display", object="doc:{json.id}")
    def save(edit: Edit, principal: Annotated[Principal, Depends(current_principal)]):
        principal.require("edit")
        return [edit.id, principal.user]

    probe.protect(app)
    answers = [
        call_asgi(app, "POST", "/save", headers={"x-user": user, "content-type": "application/json"}, body=b'{"id":7}')
        for user in ("alice", "bob")
    ]
    assert answers[0].json() == [7, "user:alice"]
    assert (answers[1].status, answers[1].headers["content-type"]) == (403, "application/problem+json")
    assert "/save" in app.openapi()["paths"]


def test_a_mounted_fastapi_application(app, probe):
    inner = FastAPI(openapi_url=None)
    inner.add_api_route("/docs/{id}", probe.handler())
    app.mount("/v2", inner)
    probe.protect(app, {"GET /v2/docs/{id}": DISPLAY})
    assert probe.statuses("bob", "GET /v2/docs/7", "GET /v2/docs/8", "GET /v2/nowhere") == [200, 403, 404]


def test_a_route_added_to_a_router_within_a_mount_that_one_rule_covers(app, probe):
    inner, router = FastAPI(openapi_url=None), APIRouter()
    router.add_api_route("/old", probe.handler())
    inner.include_router(router)
    app.mount("/{id}", inner)
    probe.protect(app, {"GET /{id}/{rest:path}": DISPLAY})
    for path in ("/new", "/newer"):
        assert probe.statuses("bob", "GET /7/old", "GET /8/old") == [200, 403]
        router.add_api_route(path, probe.handler())


@recent
@pytest.mark.parametrize("kind", ["starlette", "fastapi", "included"])
def test_a_routes_own_larger_body_limit(probe, kind):
    app = Starlette(max_body_size=10) if kind == "starlette" else FastAPI(openapi_url=None, max_body_size=10)
    router = APIRouter() if kind == "included" else app.router
    if kind == "starlette":
        router.routes.append(Route("/", probe.handler(), methods=["POST"], max_body_size=100))
    else:
        router.add_api_route("/", probe.handler(), methods=["POST"], max_body_size=100)
    if kind == "included":
        app.include_router(router)
    probe.protect(app, {"POST /": {"action": "display", "object": "doc:{json.id}"}})
    bodies = [b'{"id": 7}'.ljust(50), b'{"id": 8}'.ljust(50), b'{"id": 7}'.ljust(101)]
    headers = {"content-type": "application/json"}
    assert [probe.statuses("bob", "POST /", headers=headers, body=body)[0] for body in bodies] == [200, 403, 413]
