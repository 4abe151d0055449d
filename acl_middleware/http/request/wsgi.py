"""A WSGI request, for Flask and for `WSGIMiddleware`."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO, Any, Final
from wsgiref.types import WSGIEnvironment

from werkzeug.exceptions import ClientDisconnected
from werkzeug.test import EnvironBuilder
from werkzeug.utils import cached_property
from werkzeug.wrappers import Request
from werkzeug.wsgi import get_input_stream

from acl_middleware.http.request.incoming import Incoming, Trial, Unreadable
from acl_middleware.http.routing.routes import WEBSOCKET

_CHUNK: Final = 64 * 1024


class WSGIIncoming(Incoming):
    request: Request

    def __init__(self, request: Request, values: Mapping[str, Any]) -> None:
        self.request = request
        self.carrier = request.environ
        self.values = values
        self.websocket = False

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

    def drain(self, stream: Callable[[], IO[bytes]], limit: int) -> None:
        """Drain a large body once its refusal has been sent.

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


class _Recording:
    def __init__(self, environ: WSGIEnvironment, limit: int) -> None:
        self.source = get_input_stream(environ)
        self.data = bytearray()
        self._limit = limit

    def read_at(self, position: int, size: int) -> bytes:
        if position == len(self.data):
            self.data += self.source.read(min(size, self._limit + 1 - position))
        if len(self.data) > self._limit:
            raise Unreadable.too_large(self._limit)
        return bytes(self.data[position : position + size])


class _Reader(io.RawIOBase):
    """Reads a recording from its start."""

    def __init__(self, recording: _Recording) -> None:
        self._recording = recording
        self._position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._recording.read_at(self._position, len(buffer))
        self._position += len(data)
        buffer[: len(data)] = data
        return len(data)


class _Request(Request):
    limit: int
    recording: _Recording | None = None

    def reader(self) -> IO[bytes]:
        self.recording = self.recording or _Recording(self.environ, self.limit)
        return io.BufferedReader(_Reader(self.recording), 64 * 1024)

    @cached_property
    def stream(self) -> Any:
        return self.reader()


class RecordedIncoming(WSGIIncoming):
    """The request of `WSGIMiddleware`.

    The application makes a request object of its own from the same stream. So whatever a rule, `identify` or a
    resolver reads is recorded, and put back before the application runs.
    """

    request: _Request

    def __init__(self, environ: WSGIEnvironment, max_body: int) -> None:
        super().__init__(_Request(environ, populate_request=False), {})
        self.request.limit = max_body

    async def body(self, limit: int) -> bytes:
        self.expected_length(limit)
        data = read_up_to(self.request.reader(), limit + 1)
        if data:
            # Django reads no body without it, not even a chunked one that we have checked.
            self.carrier["CONTENT_LENGTH"] = str(len(data))
            self.carrier.pop("HTTP_TRANSFER_ENCODING", None)
        return data

    def unread(self) -> IO[bytes]:
        recording = self.request.recording
        return recording.source if recording else get_input_stream(self.request.environ)

    def hand_over(self) -> None:
        if recording := self.request.recording:
            self.carrier["wsgi.input"] = io.BufferedReader(Replay(bytes(recording.data), recording.source))
