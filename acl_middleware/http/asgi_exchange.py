"""Running an ASGI handler behind the pipeline."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Final

from acl_middleware.checks.principal import active_principal, state_of
from acl_middleware.engine.decision import AccessDenied
from acl_middleware.http.asgi_channel import Channel
from acl_middleware.http.asgi_request import ASGIApp, ASGIIncoming, Receive, Send
from acl_middleware.http.pipeline import Pipeline, refusal_in
from acl_middleware.http.replies import Reply
from acl_middleware.http.routing.plans import Plan

Refuse = Callable[[Reply, ASGIIncoming, Send], Awaitable[None]]

_POLICY_VIOLATION: Final = 1008
_TRY_AGAIN_LATER: Final = 1013


async def send_refusal(reply: Reply, incoming: ASGIIncoming, send: Send) -> None:
    if incoming.websocket:
        await send({"type": "websocket.close", "code": _TRY_AGAIN_LATER if reply.status == 503 else _POLICY_VIOLATION})
        return
    headers = [(name.lower().encode(), value.encode()) for name, value in reply.all_headers]
    await send({"type": "http.response.start", "status": reply.status, "headers": headers})
    body = b"" if incoming.method == "HEAD" else reply.body
    await send({"type": "http.response.body", "body": body, "more_body": False})  # Quart's test client needs the key


async def serve(
    pipeline: Pipeline, plan: Plan, incoming: ASGIIncoming, app: ASGIApp, receive: Receive, send: Send, refuse: Refuse
) -> None:
    pending = pipeline.admit(plan, incoming)
    reply = None if pending is None else await pending
    if reply is None:
        principal = incoming.principal
        channel = Channel(incoming, receive if incoming.tape.data is None else incoming.tape.replay, send)
        token = active_principal.set(principal)
        try:
            await app(incoming.carrier, channel.receive, channel.send)
            if channel.masked is None:
                return
            raise AccessDenied(channel.masked)
        except Exception as error:
            if channel.answered or (refusal := refusal_in(error)) is None:
                raise
            reply = await pipeline.interrupt(incoming, refusal)
        finally:
            active_principal.reset(token)
            state_of(principal).answers = None
    await refuse(reply, incoming, send)
