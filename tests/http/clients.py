"""Clients that pass a request on exactly as a server would, where the frameworks' own would tidy it."""

import asyncio
import io
import json
from dataclasses import dataclass
from urllib.parse import unquote, unquote_to_bytes

from tests.support.waiting import PATIENCE


@dataclass
class Answer:
    status: int
    headers: dict
    body: bytes

    def json(self):
        return json.loads(self.body)


def make_environ(method, url, headers=None, body=b"", root="", chunked=False):
    path, _, query = url.partition("?")
    environ = {
        "REQUEST_METHOD": method,
        "SCRIPT_NAME": root,
        "PATH_INFO": unquote_to_bytes(path).decode("latin-1"),
        "QUERY_STRING": query.encode().decode("latin-1"),
        "SERVER_NAME": "localhost",
        "SERVER_PORT": "80",
        "SERVER_PROTOCOL": "HTTP/1.1",
        "HTTP_HOST": "localhost",
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": "http",
        "wsgi.input": io.BytesIO(body),
        "wsgi.errors": io.StringIO(),
        "wsgi.multithread": True,
        "wsgi.multiprocess": False,
        "wsgi.run_once": False,
    }
    if chunked:
        environ.update({"HTTP_TRANSFER_ENCODING": "chunked", "wsgi.input_terminated": True})
    elif body:
        environ["CONTENT_LENGTH"] = str(len(body))
    for name, value in (headers or {}).items():
        key = name.upper().replace("-", "_")
        environ[key if key in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{key}"] = value
    return environ


def call_wsgi(app, method, url, **details):
    started = []

    def start_response(status, headers, exc_info=None):
        assert exc_info or not started, "PEP 3333 allows a second start only with exc_info"
        started[:] = int(status[:3]), {name.lower(): value for name, value in headers}

    response = app(make_environ(method, url, **details), start_response)
    try:
        body = b"".join(response)
    finally:
        if hasattr(response, "close"):
            response.close()
    return Answer(*started, body)


def make_scope(method, url, headers=None, root="", root_in_path=True):
    path, _, query = url.partition("?")
    path = root + path if root_in_path else path
    headers = {"host": "localhost", **{name.lower(): value for name, value in (headers or {}).items()}}
    scope = {
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "path": unquote(path),
        "raw_path": path.encode(),
        "root_path": root,
        "query_string": query.encode(),
        "headers": [(name.encode(), value.encode("latin-1")) for name, value in headers.items()],
        "server": ("localhost", 80),
        "client": ("127.0.0.1", 50000),
    }
    if method == "WS":
        return {**scope, "type": "websocket", "scheme": "ws", "subprotocols": []}
    return {**scope, "type": "http", "scheme": "http", "method": method}


async def converse(app, scope, messages):
    """What an application sends, given what it may receive. A complete answer brings the disconnect."""
    waiting, sent, answered = list(messages), [], asyncio.Event()

    async def receive():
        if waiting:
            return waiting.pop(0)
        await answered.wait()
        return (
            {"type": "http.disconnect"} if scope["type"] == "http" else {"type": "websocket.disconnect", "code": 1000}
        )

    async def send(message):
        sent.append(message)
        if message["type"].endswith((".close", ".response.body")) and not message.get("more_body"):
            answered.set()

    async with asyncio.timeout(PATIENCE):
        await app(scope, receive, send)
    return sent


async def request_asgi(app, method, url, headers=None, body=b"", chunked=False, **details):
    if body and not chunked:
        headers = {"content-length": str(len(body)), **(headers or {})}
    size = max(7, len(body) // 5)
    messages = [
        {"type": "http.request", "body": body[i : i + size], "more_body": True} for i in range(0, len(body), size)
    ]
    start, *rest = await converse(
        app, make_scope(method, url, headers, **details), [*messages, {"type": "http.request"}]
    )
    headers = {name.decode().lower(): value.decode() for name, value in start["headers"]}
    return Answer(start["status"], headers, b"".join(message.get("body", b"") for message in rest))


def call_asgi(app, method, url, **details):
    return asyncio.run(request_asgi(app, method, url, **details))


def open_websocket(app, url, headers=None):
    return asyncio.run(converse(app, make_scope("WS", url, headers), [{"type": "websocket.connect"}]))


def run_lifespan(app, sent=None):
    waiting, sent = [{"type": "lifespan.startup"}, {"type": "lifespan.shutdown"}], [] if sent is None else sent

    async def receive():
        return waiting.pop(0)

    async def send(message):
        sent.append(message["type"])

    asyncio.run(app({"type": "lifespan", "asgi": {"version": "3.0"}, "state": {}}, receive, send))
    return sent
