"""The generic middlewares around real Django and Quart applications."""

import asyncio
from functools import partial

import pytest
import quart
from werkzeug.test import encode_multipart

from acl_middleware.http import ASGIMiddleware, WSGIMiddleware
from tests.http.clients import call_asgi, call_wsgi, converse, make_scope
from tests.http.request.test_parameters import FORM, ID, MULTIPART, multipart
from tests.http.sites import DISPLAY, from_header, library

ROUTES = {
    "GET /docs/{id:int}": DISPLAY,
    "GET /edit/{id:int}": DISPLAY,
    "GET /broken": "public",
    "WS /live/{id:int}": DISPLAY,
    "POST /save": {"action": "display", "object": "doc:{form.id}"},
}

ran = []


def django_app(asynchronous):
    from django.conf import settings
    from django.core.asgi import get_asgi_application
    from django.core.wsgi import get_wsgi_application
    from django.http import HttpResponse
    from django.urls import path

    def view(request, id=None):
        principal = (request.scope if asynchronous else request.environ)["acl.principal"]
        ran.append((principal.target, f"doc:{id or request.POST.get('id')}"))
        return HttpResponse("ok")

    def edit(request, id):
        (request.scope if asynchronous else request.environ)["acl.principal"].require("edit")
        return HttpResponse("edited")

    if not settings.configured:
        settings.configure(ALLOWED_HOSTS=["localhost"], LOGGING_CONFIG=None)
    patterns = [path("docs/<int:id>", view), path("save", view), path("secret", view)]
    patterns += [path("edit/<int:id>", edit), path("broken", lambda request: 1 / 0)]
    settings.ROOT_URLCONF = type("URLs", (), {"urlpatterns": patterns})
    return get_asgi_application() if asynchronous else get_wsgi_application()


def quart_app():
    app = quart.Quart(__name__)

    @app.get("/docs/<int:id>")
    @app.post("/save")
    @app.get("/secret")
    async def view(id=None):
        ran.append((quart.request.scope["acl.principal"].target, f"doc:{id or (await quart.request.form).get('id')}"))
        return "ok"

    @app.get("/edit/<int:id>")
    async def edit(id):
        await quart.request.scope["acl.principal"].aio.require("edit")
        return "edited"

    @app.get("/broken")
    async def broken():
        return 1 / 0

    @app.websocket("/live/<int:id>")
    async def live(id):
        await quart.websocket.send(quart.websocket.scope["acl.principal"].target)

    return app


@pytest.fixture(params=["django-wsgi", "django-asgi", "quart"])
def call(request):
    inner = quart_app() if request.param == "quart" else django_app(request.param == "django-asgi")
    middleware, call = (WSGIMiddleware, call_wsgi) if request.param == "django-wsgi" else (ASGIMiddleware, call_asgi)
    return partial(call, middleware(inner, library(ROUTES), identify=from_header))


@pytest.mark.parametrize("root", ["", "/d"])
def test_a_handler_runs_only_on_the_object_that_was_allowed(call, root):
    def send(method, url, headers=None, **details):
        ran.clear()
        return call(method, url, headers={"x-user": "bob", **(headers or {})}, root=root, **details).status, ran

    allowed, refused = (200, [("doc:7", "doc:7")]), (403, [])
    assert send("GET", "/docs/7") == allowed
    for path in ("/docs/8", "/docs/07", "/docs/7/", "//docs/8", "/docs/7%2F..%2F8", "/secret"):
        assert send("GET", path) == refused
    tested = encode_multipart({"empty": "", "id": "N"}, "XyZ")[1]
    for headers, template in ((FORM, b"a=1&id=N"), (MULTIPART, multipart((ID, "N"))), (MULTIPART, tested)):
        for chunked in (False, True):
            assert send("POST", "/save", headers, body=template.replace(b"N", b"7"), chunked=chunked) == allowed
            assert send("POST", "/save", headers, body=template.replace(b"N", b"8"), chunked=chunked) == refused


def test_access_denied_is_a_refusal_although_the_framework_makes_a_500_of_it(call):
    assert call("GET", "/edit/7", headers={"x-user": "alice"}).body == b"edited"
    assert call("GET", "/edit/7", headers={"x-user": "bob"}) == call("GET", "/edit/8", headers={"x-user": "bob"})
    assert call("GET", "/broken").status == 500


def test_a_quart_websocket():
    app = ASGIMiddleware(quart_app(), library(ROUTES), identify=from_header)
    allowed, refused = (
        asyncio.run(converse(app, make_scope("WS", f"/live/{key}", {"x-user": "bob"}), [{"type": "websocket.connect"}]))
        for key in (7, 8)
    )
    assert allowed[1]["text"] == "doc:7"
    assert refused == [{"type": "websocket.close", "code": 1008}]
