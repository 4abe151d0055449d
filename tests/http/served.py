"""The applications that test_servers.py runs in gunicorn and uvicorn."""

import os

import flask
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route, WebSocketRoute
from werkzeug import Request, Response

import acl_flask
import acl_starlette
from acl_middleware.acl import ACL
from acl_middleware.http import WSGIMiddleware
from tests.http.sites import CONTROLLERS, DISPLAY, from_header

POLICY = {
    "controllers": CONTROLLERS,
    "routes": {"GET,POST,WS /docs/{id}": DISPLAY, "POST /save": {"action": "display", "object": "doc:{json.id}"}},
}


def wsgi():
    app = flask.Flask(__name__, static_folder=None)

    @app.route("/docs/<int:id>", methods=["GET", "POST"])
    @app.post("/save")
    def view(id=None):
        return f"ran for {acl_flask.current_principal().user} on {len(flask.request.get_data())} bytes"

    acl_flask.protect(app, ACL(os.environ["ACL_DATABASE_URL"], policy=POLICY), identify=from_header)
    return app


def generic():
    def app(environ, start_response):
        text = f"ran for {environ['acl.principal'].user} on {len(Request(environ).get_data())} bytes"
        return Response(text)(environ, start_response)

    return WSGIMiddleware(app, ACL(os.environ["ACL_DATABASE_URL"], policy=POLICY), identify=from_header)


def asgi():
    async def view(request):
        return PlainTextResponse(
            f"ran for {acl_starlette.current_principal().user} on {len(await request.body())} bytes"
        )

    async def live(websocket):
        await websocket.accept()
        async for _ in websocket.iter_text():
            await websocket.send_text(str(bool(await acl_starlette.current_principal().aio.can("display"))))

    views = [Route(path, view, methods=["GET", "POST"]) for path in ("/docs/{id:int}", "/save")]
    app = Starlette(routes=[*views, WebSocketRoute("/docs/{id:int}", live)])
    acl_starlette.protect(app, ACL(os.environ["ACL_DATABASE_URL"], policy=POLICY), identify=from_header)
    return app
