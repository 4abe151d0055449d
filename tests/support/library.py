"""A small library of documents, for the tests of freshness and faults: its policy, and its apps for real servers."""

import asyncio
import os
import time
from contextlib import closing, contextmanager

import flask
from sqlalchemy import create_engine
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse, StreamingResponse
from starlette.routing import Route, WebSocketRoute

import acl_flask
import acl_starlette
from acl_middleware import ACL

DISPLAY = {"action": "display", "object": "doc:{id}"}
POLICY = {
    "roles": {"reader": {}},
    "controllers": {
        "folder": {"actions": {"display": {"requires": "read", "allow": ["everyone"]}}},
        "doc": {
            "actions": {
                "display": {"requires": "read", "allow": ["everyone"]},
                "publish": {"requires": "write", "template": True},
                "withdraw": {"requires": "write", "template": True},
            }
        },
    },
    "routes": {"GET /health": "public", "GET,POST,WS /docs/{id}": DISPLAY, "GET /streams/{id}": DISPLAY},
}
RAN = "the handler ran"


def may_read(acl, user="user:bob", obj="doc:1"):
    return acl.check(user, "display", obj).allowed


@contextmanager
def stocked(database, **options):
    """A migrated store in which bob may read doc:1, and nobody else anything."""
    with closing(ACL(database, POLICY, **options)) as acl:
        acl.migrate()
        with acl.transaction() as tx:
            tx.add_object("doc:1")
            tx.grant("user:bob", "read", "doc:1")
        yield acl


def _acl():
    database = os.environ["LIBRARY_URL"]
    if size := os.environ.get("LIBRARY_POOL"):
        database = create_engine(database, pool_size=int(size), max_overflow=0)
    return ACL(database, POLICY, timeout=float(os.environ.get("LIBRARY_TIMEOUT", 60)))


def _identify(request):
    return request.headers.get("x-user")


def _streams_may_end():
    return os.path.exists(os.environ["LIBRARY_SIGNAL"])


def wsgi():
    app, acl = flask.Flask(__name__, static_folder=None), _acl()
    # With --preload, the workers inherit these connections and this cache.
    acl.migrate()
    may_read(acl)

    @app.get("/health")
    def health():
        return str(os.getpid())

    @app.route("/docs/<int:id>", methods=["GET", "POST"])
    def display(id):
        return RAN

    @app.get("/streams/<int:id>")
    def stream(id):
        def lines():
            yield "first\n"
            while not _streams_may_end():
                time.sleep(0.05)
            yield "last\n"

        return lines()

    acl_flask.protect(app, acl, identify=_identify)
    return app


def asgi():
    async def health(request):
        return PlainTextResponse(str(os.getpid()))

    async def display(request):
        return PlainTextResponse(RAN)

    async def stream(request):
        async def lines():
            yield "first\n"
            while not _streams_may_end():
                await asyncio.sleep(0.05)
            yield "last\n"

        return StreamingResponse(lines())

    async def live(websocket):
        await websocket.accept()
        principal = acl_starlette.current_principal()
        async for kind in websocket.iter_text():
            decision = principal.can("display") if kind == "blocking" else await principal.aio.can("display")
            await websocket.send_text(str(decision.allowed))

    app = Starlette(
        routes=[
            Route("/health", health),
            Route("/docs/{id:int}", display, methods=["GET", "POST"]),
            Route("/streams/{id:int}", stream),
            WebSocketRoute("/docs/{id:int}", live),
        ]
    )
    acl_starlette.protect(app, _acl(), identify=_identify)
    return app
