"""A WSGI request, for Flask and for `WSGIMiddleware`."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO, Any, Final

from werkzeug.exceptions import ClientDisconnected
from werkzeug.test import EnvironBuilder
from werkzeug.wrappers import Request

from acl_middleware.http.guards import GUARD_KEY, Guard, Trial
from acl_middleware.http.request.incoming import Incoming, Unreadable
from acl_middleware.http.routing.routes import WEBSOCKET

_CHUNK: Final = 64 * 1024


class WSGIIncoming(Incoming):
    request: Request

    def __init__(self, guard: Guard, request: Request, values: Mapping[str, Any]) -> None:
        self.request = request
        self.carrier = request.environ
        self.values = values
        self.websocket = False
        self.carrier[GUARD_KEY] = guard

    @property
    def method(self) -> str:
        return self.request.method

    @property
    def path(self) -> str:
        return self.request.root_path + self.request.path

    @property
    def query(self) -> bytes:
        return self.request.query_string

    def header(self, name: str) -> str:
        key = name.upper().replace("-", "_")
        return str(self.carrier.get(key if key in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{key}") or "")

    def expected_length(self, limit: int) -> int | None:
        length = self.declared_length(limit)
        if length is None and "wsgi.input_terminated" not in self.carrier and self.header("transfer-encoding"):
            raise Unreadable("This server needs a Content-Length to read the body.", 411)
        return length

    def discard_upload(self, stream: Callable[[], IO[bytes]], limit: int) -> None:
        """Read away a large body once its refusal has been sent.

        Otherwise the server resets the connection, and a client that is still sending never sees the answer.
        """
        # The answer is out, so nothing that the server's stream may raise is of any consequence.
        with suppress(Exception):
            length = self.expected_length(limit)
            if self.header("transfer-encoding") or (length or 0) > _CHUNK:
                source = stream()
                while limit > 0 and (chunk := source.read(_CHUNK)):
                    limit -= len(chunk)


class Replay(io.RawIOBase):
    """What was read from a stream, then the rest of it."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def read_up_to(stream: IO[bytes], size: int) -> bytes:
    data = bytearray()
    try:
        while len(data) < size and (chunk := stream.read(min(size - len(data), _CHUNK))):
            data += chunk
    except (ClientDisconnected, OSError):
        raise Unreadable("The body ended early.") from None
    return bytes(data)


def environ_of(trial: Trial) -> dict[str, Any]:
    websocket = trial.method == WEBSOCKET
    headers = {**trial.headers, **({"Connection": "Upgrade", "Upgrade": "websocket"} if websocket else {})}
    return EnvironBuilder(
        trial.path,
        base_url=f"http://{trial.host}",
        query_string=trial.query,
        method="GET" if websocket else trial.method,
        headers=list(headers.items()),
        data=trial.body,
    ).get_environ()
