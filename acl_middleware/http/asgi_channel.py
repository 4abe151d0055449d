"""The messages between an ASGI handler and its server."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable
from typing import Final

from acl_middleware.checks.principal import state_of
from acl_middleware.engine.decision import Decision
from acl_middleware.http.asgi_request import ASGIIncoming, Message, Receive, Send

_ABNORMAL_CLOSURE: Final = 1006
_LAST_WORDS: Final = frozenset({"http.response.start", "websocket.http.response.start", "websocket.close"})


class Channel:
    """Passes everything on, except a 500 that follows a failed `require`."""

    answered = False
    """Whether it is too late for a refusal."""
    masked: Decision | None = None
    """The refusal behind the application's 500, which is not sent."""
    _hung_up = False

    def __init__(self, incoming: ASGIIncoming, receive: Receive, send: Send) -> None:
        self._incoming = incoming
        self._receive = receive
        self._send = send
        self._waits: list[asyncio.Timeout] = []

    def send(self, message: Message) -> Awaitable[None]:
        if not self.answered:
            denial = state_of(self._incoming.principal).denial
            if denial is not None and (self.masked is not None or message.get("status") == 500):
                self.masked = denial
                return self._swallow(message)
            self.answered = message["type"] in _LAST_WORDS
        return self._send(message)

    async def receive(self) -> Message:
        if not self._hung_up:
            wait = asyncio.timeout(None)
            self._waits.append(wait)
            try:
                async with wait:
                    return await self._receive()
            except TimeoutError:
                if not wait.expired():
                    raise
            finally:
                self._waits.remove(wait)
        if self._incoming.websocket:
            return {"type": "websocket.disconnect", "code": _ABNORMAL_CLOSURE}
        return {"type": "http.disconnect"}

    async def _swallow(self, message: Message) -> None:
        await asyncio.sleep(0)
        # A server follows a complete response with a disconnect, and Quart does not return without it.
        if "status" not in message and not message.get("more_body") and not self._hung_up:
            self._hung_up = True
            for wait in self._waits:
                wait.reschedule(0)
