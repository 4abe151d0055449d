"""The request of `WSGIMiddleware`.

The application makes a request object of its own from the same stream. So whatever a rule, `identify` or a resolver
reads is recorded, and put back before the application runs.
"""

from __future__ import annotations

import io
from typing import IO, Any
from wsgiref.types import WSGIEnvironment

from werkzeug.utils import cached_property
from werkzeug.wrappers import Request
from werkzeug.wsgi import get_input_stream

from acl_middleware.http.guards import Guard
from acl_middleware.http.request.incoming import Unreadable
from acl_middleware.http.wsgi_request import Replay, WSGIIncoming, read_up_to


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
    request: _Request

    def __init__(self, guard: Guard, environ: WSGIEnvironment) -> None:
        super().__init__(guard, _Request(environ, populate_request=False), {})
        self.request.limit = guard._pipeline.max_body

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
