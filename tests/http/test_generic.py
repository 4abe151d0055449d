"""The two middlewares for other frameworks: PEP 3333, ASGI, and paths that routers read differently."""

import asyncio
import io
from contextlib import suppress
from wsgiref.util import FileWrapper
from wsgiref.validate import validator

import pytest
from starlette.routing import Mount, Router
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.middleware.proxy_fix import ProxyFix

from acl_middleware.checks.principal import active_principal
from acl_middleware.engine.decision import AccessDenied
from acl_middleware.errors import InvalidInputError
from acl_middleware.http import ASGIMiddleware, WSGIMiddleware
from tests.http.clients import call_asgi, call_wsgi, converse, make_environ, make_scope, run_lifespan
from tests.http.sites import DISPLAY, GENERIC_KINDS, Site, from_header, library

ROUTES = {"GET /": "public", "GET /docs/{id}": DISPLAY, "POST /save": {"action": "display", "object": "doc:{json.id}"}}
BOB = {"x-user": "bob"}
TEXT = [("Content-Type", "text/plain")]


def wsgi(app):
    return WSGIMiddleware(app, library(ROUTES), identify=from_header)


def asgi(app):
    return ASGIMiddleware(app, library(ROUTES), identify=from_header)


@pytest.mark.parametrize("kind", GENERIC_KINDS)
def test_a_catch_all_rule_does_not_take_in_other_spellings_of_a_guarded_path(kind):
    routes = {
        "* /{rest:path}": "public",
        "* /admin": "authenticated",
        "* /files/{rest:path}": "authenticated",
        "* /n/{id:int}": "authenticated",
    }
    site = Site(kind, library(routes), ["* /{rest:path}"])
    for path in ("/admin/", "//admin", "/./admin", "/x/../admin", "/admin%0A", "/files", "/n/07", "/n/%D9%A7", "/%FF"):
        site.refuses(f"GET {path}")
    for path in ("/about", "/about/", "/caf%C3%A9", "/administration"):
        site.allows(f"GET {path}")
    site.allows("GET /files/", "bob")


@pytest.mark.parametrize("kind", GENERIC_KINDS)
def test_an_override_passes_where_it_cannot_change_the_rule(kind):
    site = Site(kind, library({"* /any": "public", "POST /one": "public"}))
    site.allows("POST /any?_method=DELETE")
    site.allows("POST /one?_method=post")
    site.refuses("POST /one?%5Fmethod=DELETE")


def test_a_root_path_that_some_routers_cut_from_a_segment():
    site = Site("asgi", library({"GET /{page}": "public", "GET /admin": "authenticated"}))
    site.refuses("GET /dadmin", root="/d", root_in_path=False)
    site.allows("GET /dog", root="/d", root_in_path=False)


def test_pep_3333_holds_on_both_sides():
    def app(environ, start_response):
        start_response("200 OK", TEXT)
        yield environ["wsgi.input"].readline() + environ["wsgi.input"].read(100)

    checked = validator(wsgi(validator(app)))
    headers = {**BOB, "content-type": "application/json"}
    assert call_wsgi(checked, "POST", "/save", headers=headers, body=b'{"id":\n7}').body == b'{"id":\n7}'
    assert call_wsgi(checked, "POST", "/save", headers=headers, body=b'{"id":\n8}').status == 403


@pytest.mark.parametrize("chunks_read", [0, 1])
def test_a_response_streams_and_is_closed_once(chunks_read):
    events = []

    class Response:
        def __iter__(self):
            for _ in range(3):
                events.append(active_principal.get().user)
                yield b"x"

        def close(self):
            events.append("closed")

    response = wsgi(lambda environ, start_response: Response())(make_environ("GET", "/docs/7", BOB), None)
    chunks = iter(response)
    assert [next(chunks) for _ in range(chunks_read)] == [b"x"] * chunks_read
    assert active_principal.get() is None
    response.close()
    assert events == [*["user:bob"] * chunks_read, "closed"]


def test_a_file_wrapper_reaches_the_server():
    wrapper = FileWrapper(io.BytesIO(b"file"))
    environ = {**make_environ("GET", "/"), "wsgi.file_wrapper": FileWrapper}
    assert wsgi(lambda environ, start_response: wrapper)(environ, None) is wrapper


def test_access_denied_after_start_response_replaces_the_headers():
    def app(environ, start_response):
        start_response("200 OK", TEXT)
        environ["acl.principal"].require("edit")
        yield b"secret"

    answer = call_wsgi(wsgi(app), "GET", "/docs/7", headers=BOB)
    assert (answer.status, answer.json()["title"]) == (403, "Forbidden")


@pytest.mark.parametrize("status", ["200 OK", "500 Internal Server Error"])
@pytest.mark.parametrize("collect", [list, iter])
def test_a_caught_access_denied_replaces_only_a_500(status, collect):
    def respond(environ, start_response):
        with suppress(AccessDenied):
            environ["acl.principal"].require("edit")
        start_response(status, TEXT)
        yield b"own answer"

    app = validator(wsgi(lambda *arguments: collect(respond(*arguments))))
    answer = call_wsgi(app, "GET", "/docs/7", headers=BOB)
    assert (answer.status, b"own answer" in answer.body) == ((200, True) if status == "200 OK" else (403, False))


def test_under_a_dispatcher_and_proxyfix():
    site = Site("wsgi", library(ROUTES))
    site.app = ProxyFix(DispatcherMiddleware(None, {"/d": site.app}), x_prefix=1)
    site.allows("GET /d/docs/7", "bob", headers={"x-forwarded-prefix": "/docs/8"})
    site.refuses("GET /d/docs/8", "bob", headers={"x-forwarded-prefix": "/docs/7"})


def test_mounted_under_a_prefix():
    site = Site("asgi", library(ROUTES))
    site.app = Router([Mount("/d", site.app)])
    site.allows("GET /d/docs/7", "bob")
    site.refuses("GET /d/docs/8", "bob")


def test_a_body_of_uncertain_length_is_not_guessed_at():
    site = Site("wsgi", library(ROUTES))
    for length, status in (("100", 400), ("-1", 400), ("x", 400), ("9" * 5000, 413)):
        headers = {"content-type": "application/json", "content-length": length}
        site.refuses("POST /save", "bob", status, headers=headers, body=b'{"id": 7}')
    site.refuses("POST /save", "bob", 411, headers={"transfer-encoding": "chunked"})


def test_lifespan_passes_and_an_unknown_protocol_does_not():
    async def app(scope, receive, send):
        await send({"type": (await receive())["type"] + ".complete"})

    assert run_lifespan(asgi(app)) == ["lifespan.startup.complete"]
    with pytest.raises(InvalidInputError, match="webtransport"):
        asyncio.run(asgi(app)({"type": "webtransport"}, None, None))


def test_the_servers_scope_is_untouched_and_a_disconnect_follows_the_body():
    received = []

    async def app(scope, receive, send):
        received.extend([await receive(), await receive()])

    scope = make_scope("POST", "/save", {**BOB, "content-type": "application/json"})
    start = {"type": "http.request", "body": b'{"id": 7}'}
    asyncio.run(converse(asgi(app), scope, [{**start, "more_body": True}, {"type": "http.disconnect"}]))
    assert not received
    asyncio.run(converse(asgi(app), scope, [start, {"type": "http.disconnect"}]))
    assert received == [{**start, "more_body": False}, {"type": "http.disconnect"}]
    assert "acl.principal" not in scope


@pytest.mark.parametrize("listens_early", [True, False])
@pytest.mark.parametrize(
    ("method", "kind", "prefix", "refusal"),
    [("GET", "http", "http", {"status": 403}), ("WS", "websocket", "websocket.http", {"code": 1008})],
)
def test_an_app_whose_500_is_replaced_gets_the_disconnect_that_it_waits_for(
    method, kind, prefix, refusal, listens_early
):
    heard = []

    async def app(scope, receive, send):
        listening = asyncio.ensure_future(receive()) if listens_early else None
        with suppress(AccessDenied):
            await scope["acl.principal"].aio.require("edit")
        await send({"type": f"{prefix}.response.start", "status": 500, "headers": []})
        for more in (True, True, False):
            assert not (listening and listening.done())
            await send({"type": f"{prefix}.response.body", "body": b"own answer", "more_body": more})
        heard.append((await (listening or receive()))["type"])

    guarded = ASGIMiddleware(app, library({f"{method} /docs/{{id}}": DISPLAY}), identify=from_header)
    sent = asyncio.run(converse(guarded, make_scope(method, "/docs/7", BOB), []))
    assert heard == [f"{kind}.disconnect"]
    assert refusal.items() <= sent[0].items()
    assert "own answer" not in str(sent)


def test_a_timeout_of_the_servers_receive_is_no_disconnect():
    async def receive():
        raise TimeoutError("the server's own")

    async def app(scope, receive, send):
        await receive()

    with pytest.raises(TimeoutError, match="the server's own"):
        asyncio.run(asgi(app)(make_scope("GET", "/docs/7", BOB), receive, None))


def test_access_denied_after_the_response_has_begun_breaks_it_off():
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await scope["acl.principal"].aio.require("edit")

    with pytest.raises(AccessDenied):
        call_asgi(asgi(app), "GET", "/docs/7", headers=BOB)
