"""The generic middlewares around real Django and Quart applications."""

import asyncio

import pytest

from acl_middleware.http import ASGIMiddleware, WSGIMiddleware
from tests.http.clients import call_asgi, call_wsgi, converse, make_scope
from tests.http.sites import DISPLAY, from_header, library
from tests.http.test_parameters import FORM, ID, MULTIPART, multipart

django = pytest.importorskip("django")
quart = pytest.importorskip("quart")

ROUTES = {
    "GET /docs/{id:int}": DISPLAY,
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

    if not settings.configured:
        settings.configure(ALLOWED_HOSTS=["localhost"], LOGGING_CONFIG=None)
    patterns = [path("docs/<int:id>", view), path("save", view), path("secret", view)]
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

    @app.websocket("/live/<int:id>")
    async def live(id):
        await quart.websocket.send(quart.websocket.scope["acl.principal"].target)

    return app


@pytest.mark.parametrize("framework", ["django-wsgi", "django-asgi", "quart"])
@pytest.mark.parametrize("root", ["", "/d"])
def test_a_handler_runs_only_on_the_object_that_was_allowed(framework, root):
    inner = quart_app() if framework == "quart" else django_app(framework == "django-asgi")
    middleware, call = (WSGIMiddleware, call_wsgi) if framework == "django-wsgi" else (ASGIMiddleware, call_asgi)
    app = middleware(inner, library(ROUTES), identify=from_header)

    def send(method, url, headers=None, **details):
        ran.clear()
        return call(app, method, url, headers={"x-user": "bob", **(headers or {})}, root=root, **details).status, ran

    allowed, refused = (200, [("doc:7", "doc:7")]), (403, [])
    assert send("GET", "/docs/7") == allowed
    for path in ("/docs/8", "/docs/07", "/docs/7/", "//docs/8", "/docs/7%2F..%2F8", "/secret"):
        assert send("GET", path) == refused
    for headers, template in ((FORM, b"a=1&id=N"), (MULTIPART, multipart((ID, "N")))):
        for chunked in (False, True):
            assert send("POST", "/save", headers, body=template.replace(b"N", b"7"), chunked=chunked) == allowed
            assert send("POST", "/save", headers, body=template.replace(b"N", b"8"), chunked=chunked) == refused


def test_a_quart_websocket():
    app = ASGIMiddleware(quart_app(), library(ROUTES), identify=from_header)
    allowed, refused = (
        asyncio.run(converse(app, make_scope("WS", f"/live/{key}", {"x-user": "bob"}), [{"type": "websocket.connect"}]))
        for key in (7, 8)
    )
    assert allowed[1]["text"] == "doc:7"
    assert refused == [{"type": "websocket.close", "code": 1008}]
