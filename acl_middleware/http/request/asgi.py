"""An ASGI request, for Starlette and for `ASGIMiddleware`."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from typing import Any
from urllib.parse import unquote

from acl_middleware.http.request.incoming import Incoming, Trial, Unreadable
from acl_middleware.http.routing.routes import WEBSOCKET

Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
ASGIApp = Callable[[Scope, Receive, Send], Awaitable[None]]


class Tape:
    """Keeps what is read of a body before the decision, so that the handler can read it from the start."""

    def __init__(self, receive: Receive, limit: int) -> None:
        self._receive = receive
        self._limit = limit
        self.data: bytearray | None = None
        self._complete = False
        self._position = 0

    async def whole(self) -> bytes:
        while not self._complete:
            await self._record()
        return bytes(self._within_limit())

    async def receive(self) -> Message:
        """For the request object that `identify` and resolvers get."""
        if not self._complete and self._position == len(self.data or b""):
            await self._record()
        chunk = bytes(self._within_limit()[self._position :])
        self._position += len(chunk)
        return {"type": "http.request", "body": chunk, "more_body": not self._complete}

    async def replay(self) -> Message:
        """For the handler."""
        data, self.data = self.data, None
        if data is None:
            return await self._receive()
        return {"type": "http.request", "body": bytes(data), "more_body": not self._complete}

    async def _record(self) -> None:
        data = self._within_limit()
        message = await self._receive()
        if message["type"] != "http.request":
            raise Unreadable("The body ended early.")
        data += message.get("body", b"")
        self.data, self._complete = data, not message.get("more_body", False)

    def _within_limit(self) -> bytearray:
        data = self.data or bytearray()
        if len(data) > self._limit:
            raise Unreadable.too_large(self._limit)
        return data


class ASGIIncoming(Incoming):
    def __init__(self, scope: Scope, receive: Receive, values: Mapping[str, Any], max_body: int) -> None:
        self.request = self.carrier = scope
        self.values = values
        self.websocket = scope["type"] == "websocket"
        self.tape = Tape(receive, max_body)

    @property
    def method(self) -> str:
        return WEBSOCKET if self.websocket else str(self.carrier["method"])

    @property
    def path(self) -> str:
        path: str = self.carrier["path"]
        root: str = self.carrier.get("app_root_path", self.carrier.get("root_path", "")).rstrip("/")
        return root + below_root(path, root)

    @property
    def query(self) -> bytes:
        return bytes(self.carrier.get("query_string", b""))

    def header(self, name: str) -> str:
        key = name.encode()
        return b",".join([value for sent, value in self.carrier["headers"] if sent.lower() == key]).decode("latin-1")

    async def body(self, limit: int) -> bytes:
        length = self.declared_length(limit)
        data = await self.tape.whole()
        if data and length is None:
            # Django reads no multipart form without it, not even one that we have checked.
            kept = [header for header in self.carrier["headers"] if header[0].lower() != b"transfer-encoding"]
            self.carrier["headers"] = [*kept, (b"content-length", b"%d" % len(data))]
        return data


def below_root(path: str, root: str) -> str:
    """Some servers include `root_path` in the path and some do not."""
    return path[len(root) :] if path == root or path.startswith(f"{root}/") else path


def scope_of(trial: Trial) -> tuple[Scope, Receive]:
    async def receive() -> Message:
        return {"type": "http.request", "body": trial.body}

    headers = {"host": trial.host, **trial.headers}
    scope = {
        "asgi": {"version": "3.0"},
        "http_version": "1.1",
        "path": unquote(trial.path),
        "raw_path": trial.path.encode(),
        "root_path": "",
        "query_string": trial.query.encode(),
        "headers": [(name.lower().encode(), value.encode()) for name, value in headers.items()],
    }
    if trial.method == WEBSOCKET:
        return {**scope, "type": "websocket", "scheme": "ws"}, receive
    return {**scope, "type": "http", "scheme": "http", "method": trial.method}, receive
