"""One small application, built for each middleware and adapter, that records which handlers ran and what they got."""

import inspect
import re
from dataclasses import dataclass
from uuid import UUID

import fastapi
import flask
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.routing import Route, Router, WebSocketRoute
from starlette.websockets import WebSocket
from werkzeug import routing, wrappers
from werkzeug.exceptions import HTTPException

import acl_flask
import acl_starlette
from acl_middleware.http import ASGIMiddleware, WSGIMiddleware
from acl_middleware.testing import memory_acl
from tests.http.clients import call_asgi, call_wsgi

KINDS = ("flask", "starlette", "fastapi", "wsgi", "asgi")
ASGI_KINDS = ("starlette", "fastapi", "asgi")
GENERIC_KINDS = ("wsgi", "asgi")

CONTROLLERS = {
    "folder": {"actions": {"list": {"requires": "read", "allow": ["everyone"]}}},
    "doc": {
        "actions": {
            "display": {"requires": "read", "allow": ["everyone"]},
            "edit": {"requires": "write", "allow": ["authenticated"]},
            "delete": {"requires": "write"},
        }
    },
}
DISPLAY = {"action": "display", "object": "doc:{id}"}
EDIT = {"action": "edit", "object": "doc:{id}"}
DELETE = {"action": "delete", "object": "doc:{id}"}

_PARAMETER = re.compile(r"\{(\w+)(?::(\w+))?\}")


def library(routes=None, **policy):
    """Alice may do anything to doc:7. Bob may only read it. Nobody but the manager may touch doc:8."""
    acl = memory_acl({"controllers": CONTROLLERS, "routes": routes or {}, **policy})
    with acl.transaction() as tx:
        for number in (1, 2):
            tx.add_object(f"folder:{number}")
            tx.add_object(f"doc:{number + 6}", parent=f"folder:{number}")
        tx.grant("user:alice", "admin", "folder:1")
        tx.grant_action("user:alice", "doc::delete")
        tx.grant("user:bob", "read", "doc:7")
        tx.assign("user:boss", "role:manager", "root")
    return acl


def from_header(request):
    if isinstance(request, dict):
        return dict(request["headers"]).get(b"x-user", b"").decode() or None
    return request.headers.get("x-user")


@dataclass
class Call:
    route: str
    values: dict
    principal: object
    body: bytes


class Site:
    """`routes` are route keys, by default those of the policy. `inside` is called in every handler."""

    def __init__(self, kind, acl, routes=None, *, inside=None, identify=from_header, **options):
        self.kind, self.acl, self.calls, self.inside = kind, acl, [], inside
        routes = [rule.key for rule in acl.policy.routes] if routes is None else routes
        build = {"flask": self._flask, "fastapi": self._fastapi, "wsgi": self._werkzeug}.get(kind, self._starlette)
        self.app = build([(key, _methods(key), key.partition(" ")[2]) for key in routes])
        if kind in GENERIC_KINDS:
            self.app = (WSGIMiddleware if kind == "wsgi" else ASGIMiddleware)(
                self.app, acl, identify=identify, **options
            )
        else:
            adapter = acl_flask if kind == "flask" else acl_starlette
            self.guard = adapter.protect(self.app, acl, identify=identify, **options)

    def send(self, request, user=None, headers=None, **details):
        self.calls.clear()
        method, url = request.split(" ", 1)
        headers = {**({"x-user": user} if user else {}), **(headers or {})}
        return (call_asgi if self.kind in ASGI_KINDS else call_wsgi)(self.app, method, url, headers=headers, **details)

    def allows(self, request, user=None, **details):
        answer = self.send(request, user, **details)
        assert (answer.status, len(self.calls)) == (200, 1), answer.body
        return self.calls[0]

    def refuses(self, request, user=None, status=403, **details):
        """`status` None accepts whatever answer the framework or the guard gives, short of an error."""
        answer = self.send(request, user, **details)
        assert not self.calls
        assert answer.status == status if status else 300 <= answer.status < 500, answer.body
        return answer

    def _record(self, key, values, carrier, body):
        self.calls.append(Call(key, dict(values), carrier["acl.principal"], body))
        if self.inside:
            self.inside(carrier["acl.principal"])

    def _flask(self, routes):
        app = flask.Flask(__name__, static_folder=None)
        app.testing = True
        for key, methods, path in routes:

            def view(key=key, **values):
                self._record(key, values, flask.request.environ, flask.request.get_data())
                return "ok"

            app.add_url_rule(_werkzeug_path(path), key, view, methods=methods)
        return app

    def _werkzeug(self, routes):
        urls = routing.Map([routing.Rule(_werkzeug_path(p), endpoint=k, methods=m) for k, m, p in routes])

        def app(environ, start_response):
            try:
                key, values = urls.bind_to_environ(environ).match()
            except HTTPException as error:
                return error(environ, start_response)
            self._record(key, values, environ, wrappers.Request(environ).get_data())
            return wrappers.Response("ok")(environ, start_response)

        return app

    def _handlers(self, key):
        async def http(request, **values):
            self._record(key, values or request.path_params, request.scope, await request.body())
            return PlainTextResponse("ok")

        async def websocket(request, **values):
            await request.accept()
            self._record(key, values or request.path_params, request.scope, b"")
            await request.close()

        return websocket if key.startswith("WS ") else http

    def _starlette(self, routes):
        made = [
            WebSocketRoute(path, self._handlers(key))
            if methods == ["WS"]
            else Route(path, self._handlers(key), methods=methods)
            for key, methods, path in routes
        ]
        return Starlette(routes=made) if self.kind == "starlette" else Router(made)

    def _fastapi(self, routes):
        """Here the types are annotations, and the routes come from an included router."""
        app, router = fastapi.FastAPI(openapi_url=None), fastapi.APIRouter()
        for key, methods, path in routes:
            handler = self._handlers(key)
            types = {name: {"int": int, "uuid": UUID}.get(kind, str) for name, kind in _PARAMETER.findall(path)}
            types["request"] = WebSocket if methods == ["WS"] else Request
            keyword = inspect.Parameter.KEYWORD_ONLY
            handler.__signature__ = inspect.Signature(
                inspect.Parameter(n, keyword, annotation=t) for n, t in types.items()
            )
            path = re.sub(":(int|uuid)}", "}", path)
            if methods == ["WS"]:
                router.add_api_websocket_route(path, handler)
            else:
                router.add_api_route(path, handler, methods=methods + ["HEAD"] * ("GET" in methods))
        app.include_router(router)
        return app


def _methods(key):
    return key.partition(" ")[0].replace("*", "GET,POST,PUT,DELETE").split(",")


def _werkzeug_path(path):
    return _PARAMETER.sub(lambda found: f"<{found[2] or 'string'}:{found[1]}>", path)
