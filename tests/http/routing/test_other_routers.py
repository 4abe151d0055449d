"""Paths that the real routers of Django, Falcon, Litestar and Quart read in their own ways."""

from functools import partial

import falcon.asgi
import litestar
import pytest
import quart
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.http import HttpResponse
from django.test import override_settings
from django.urls import path as django_path

from acl_middleware.http import ASGIMiddleware, WSGIMiddleware
from tests.http.clients import call_asgi, call_wsgi
from tests.http.sites import DISPLAY, from_header, library
from tests.http.test_concurrency import in_a_thread

KEY = "00345678-1234-1234-1234-123456789abc"
ROUTES = {
    "GET /docs/{id:int}": DISPLAY,
    "GET /keys/{id:uuid}": DISPLAY,
    "GET /admin": {"action": "display", "object": "doc:8"},
    "GET /edit": "authenticated",
    "GET /open": "public",
    "GET /{rest:path}": "authenticated",
}

ran = []


def handle(name, carrier):
    if name == "edit":
        in_a_thread(carrier["acl.principal"].require, "edit", "doc:7")
    ran.append(name)
    return "ok"


def on_django():
    if not settings.configured:
        settings.configure(ALLOWED_HOSTS=["localhost"], LOGGING_CONFIG=None)

    def view(name, request, id=None, rest=None):
        return HttpResponse(handle(name or f"doc:{id}", request.scope))

    names = {"docs/<int:id>": None, "keys/<uuid:id>": None, "admin": "admin", "edit": "edit", "open": "open"}
    patterns = [django_path(path, partial(view, name)) for path, name in {**names, "<path:rest>": "rest"}.items()]
    settings.ROOT_URLCONF = type("URLs", (), {"urlpatterns": patterns})
    return get_asgi_application()


def on_quart():
    async def view(id=None, rest=None):
        return handle(f"doc:{id}" if id else quart.request.endpoint, quart.request.scope)

    app = quart.Quart(__name__, static_folder=None)
    for path in ("/docs/<int:id>", "/keys/<uuid:id>", "/admin", "/edit", "/open"):
        app.add_url_rule(path, path[1:], view)
    app.add_url_rule("/<path:rest>", "rest", view)
    return app.asgi_app


def on_falcon(asynchronous=True):
    class Page:
        def __init__(self, name):
            self.name = name
            self.on_get = self.awaited if asynchronous else self.answer

        def answer(self, request, response, id=None, rest=None):
            handle(f"doc:{id}" if id else self.name, request.scope if asynchronous else request.env)

        async def awaited(self, request, response, **values):
            self.answer(request, response, **values)

    app = falcon.asgi.App() if asynchronous else falcon.App()
    app.req_options.strip_url_path_trailing_slash = True
    for path in ("/docs/{id:int}", "/keys/{id:uuid}", "/admin", "/edit", "/open"):
        app.add_route(path, Page(path[1:]))
    app.add_route("/{rest:path}", Page("rest"))
    return app


def on_litestar():
    @litestar.get(["/docs/{id:int}", "/keys/{id:uuid}", "/admin", "/edit", "/open", "/{rest:path}"])
    async def view(request: litestar.Request) -> str:
        values = request.path_params
        name = f"doc:{values['id']}" if "id" in values else "rest" if values else request.scope["path"][1:]
        return handle(name, request.scope)

    return litestar.Litestar([view], logging_config=None, openapi_config=None)


APPS = {"django": on_django, "quart": on_quart, "falcon": on_falcon, "litestar": on_litestar}


def client(app, routes=ROUTES, middleware=ASGIMiddleware):
    guarded = middleware(app, library(routes), identify=from_header)

    def get(path, user="bob", **details):
        ran.clear()
        call = call_asgi if middleware is ASGIMiddleware else call_wsgi
        return call(guarded, "GET", path, headers={"x-user": user} if user else {}, **details).status, [*ran]

    return get


def hidden(app):
    async def wrapper(scope, receive, send):
        await app(scope, receive, send)

    return wrapper


@pytest.fixture(params=[*APPS, "falcon-wsgi"])
def get(request):
    return client(APPS[request.param]()) if request.param in APPS else client(on_falcon(False), ROUTES, WSGIMiddleware)


def test_no_other_spelling_of_a_guarded_path_falls_to_the_catch_all(get):
    assert get("/docs/7") == (200, ["doc:7"])
    assert get("/about/us") == (200, ["rest"])
    numbers = ["8", "008", "+8", "-8", "0_8", "8.0", "8%20", "%208", "%C2%A08", "%D9%A8", "%EF%BC%98"]
    keys = [KEY, KEY.upper(), KEY.replace("-", ""), f"%7B{KEY}%7D", f"urn:uuid:{KEY}", f"uuid:{KEY}", f"{KEY}urn:"]
    keys += [f"uuurn:id:{KEY}", f"--{KEY}-", *(start + KEY[2:] for start in ("0x", "+0", "0_", "%200", "%D9%A00"))]
    paths = [*(f"/docs/{number}" for number in numbers), *(f"/keys/{key}" for key in keys), "/admin"]
    for path in [*paths, "/./admin", "/x/../admin", "/x/%2e%2e/admin", "//admin", "/docs//8"]:
        assert get(path) == get(f"{path}/") == (403, []), path


def test_text_that_no_router_converts_reaches_the_wider_rule():
    get = client(on_falcon())
    for path in ("/docs/8th", "/docs/1.5", "/docs/2026-12", f"/keys/{'ab' * 20}", "/keys/urn:isbn:1"):
        assert get(path) == (200, ["rest"]), path


def test_a_final_slash_does_not_lead_past_a_literal_rule():
    get = client(on_litestar(), {"GET /admin": ROUTES["GET /admin"], "GET /{page}/": "public"})
    assert get("/admin/") == (403, [])
    assert get("/about/") == (200, ["rest"])


def test_a_rule_can_cover_all_that_a_sink_gets():
    get = client(on_falcon(), {"GET /files{rest:path}": "authenticated", "GET /{rest:path}": "public"})
    for path in ("/files", "/filesx", "/files/x"):
        assert (get(path, None), get(path)) == ((403, []), (200, ["rest"]))


def test_a_require_that_fails_in_a_thread_is_a_refusal(get):
    assert get("/edit", "alice") == (200, ["edit"])
    assert get("/edit") == (403, [])


@pytest.mark.parametrize("wrap", [lambda app: app, hidden], ids=["recognized", "hidden"])
@pytest.mark.parametrize("name", APPS)
def test_no_way_of_taking_off_the_root_path_leads_to_a_guarded_handler(name, wrap):
    get = client(wrap(APPS[name]()))
    for root in ("/d", "/d/", "/docs", "/"):
        for start in ("", "/d", "/d/d", "/x/d", "/xd", "/docs", "/x/docs"):
            for rest in ("/admin", "admin", "/docs/8", "/docs/+8", "/8", "/admin/", "/open", ""):
                path = start + rest if (start + rest).startswith("/") else "/"
                assert {"admin", "doc:8"}.isdisjoint(get(path, root=root, root_in_path=False)[1]), (root, path)
                if wrap is not hidden:
                    assert get(path, None, root=root, root_in_path=False)[1] in ([], ["open"]), (root, path)


@pytest.mark.parametrize("wrap", [lambda app: app, hidden], ids=["recognized", "hidden"])
@pytest.mark.parametrize("name", ["django", "quart", "litestar"])
def test_plain_paths_work_below_a_root_path(name, wrap):
    get = client(wrap(APPS[name]()))
    for path, handler in (("/docs/7", "doc:7"), ("/open", "open"), ("/about/d/us", "rest")):
        assert get(path, root="/d") == (200, [handler])


def test_falcon_works_with_a_root_path_that_the_server_keeps_out_of_the_path():
    assert client(on_falcon())("/docs/7", root="/api", root_in_path=False) == (200, ["doc:7"])


def test_djangos_forced_script_name():
    app = on_django()
    with override_settings(FORCE_SCRIPT_NAME="/site"):
        get = client(app)
        assert get("/site/admin") == get("/sitedocs/8") == get("/site/docs/8") == (403, [])
        assert get("/docs/7") == (200, ["doc:7"])
