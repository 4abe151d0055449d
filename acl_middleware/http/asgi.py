"""Running an ASGI handler behind the pipeline, and `ASGIMiddleware`, for frameworks that have no adapter."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Awaitable, Callable
from typing import Final

from acl_middleware.acl import ACL
from acl_middleware.checks.principal import active_principal, state_of
from acl_middleware.engine.decision import AccessDenied, Decision
from acl_middleware.errors import InvalidInputError
from acl_middleware.http.guards import MapGuard
from acl_middleware.http.pipeline import OnDecision, Outcome, Pipeline, Settings, refusal_in
from acl_middleware.http.replies import PREFIX_KEY, Reply
from acl_middleware.http.request.asgi import ASGIApp, ASGIIncoming, Message, Receive, Scope, Send, below_root, scope_of
from acl_middleware.http.request.incoming import Trial
from acl_middleware.http.request.limits import MAX_BODY
from acl_middleware.http.routing.plans import Plan
from acl_middleware.http.routing.route_map import UNCLEAR
from acl_middleware.names import quoted


class ASGIMiddleware:
    """Guard any ASGI application by the policy's `[routes]`. A request that no route rule matches is refused.

    The application finds the `Principal` in `scope["acl.principal"]`. Prefix rules and `@guard` do not apply.

    Args:
        identify: A function from the scope to the caller: an id, an `Identity`, an instance of the users' model, or
            `None` for the anonymous visitor. It may be async.
        challenge: A `WWW-Authenticate` value, such as `"Bearer"`. A refused anonymous caller gets 401 with it.
        login_url: Where a refused anonymous browser is redirected, with `?next=`.
        on_decision: Called with the `Principal` and the `Decision` of every request that is decided. It may be async.
        debug: Put the explanation into refusals. It names other people's grants, so keep it off in production.
        max_body: The most bytes that the guard reads from a body.
    """

    def __init__(
        self,
        app: ASGIApp,
        acl: ACL,
        *,
        identify: Callable[[Scope], object],
        challenge: str | None = None,
        login_url: str | None = None,
        on_decision: OnDecision | None = None,
        debug: bool = False,
        max_body: int = MAX_BODY,
    ) -> None:
        self.app = app
        self._acl_guard = ASGIGuard(app, acl, Settings(identify, challenge, login_url, on_decision, debug, max_body))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self.app(scope, receive, send)
        elif scope["type"] in ("http", "websocket"):
            # A middleware changes a copy, so that nothing leaks back to the server (ASGI specification).
            plan, incoming = self._acl_guard.read(dict(scope), receive)
            await serve(self._acl_guard.pipeline, plan, incoming, self.app, receive, send, send_refusal)
        else:
            raise InvalidInputError(f"A connection of type {quoted(scope['type'])} cannot be guarded.")


class ASGIGuard(MapGuard):
    asynchronous = True

    def __init__(self, app: object, acl: ACL, settings: Settings) -> None:
        super().__init__(app, acl, settings)
        django = getattr(sys.modules.get("django.conf"), "settings", None)
        self._forced_root: str | None = django.FORCE_SCRIPT_NAME if django is not None and django.configured else None

    def read(self, scope: Scope, receive: Receive) -> tuple[Plan, ASGIIncoming]:
        incoming = ASGIIncoming(scope, receive, {}, self.pipeline.max_body)
        root = scope[PREFIX_KEY] = scope.get("root_path", "")
        if b"%2f" in (scope.get("raw_path") or b"").partition(b"?")[0].lower():
            return UNCLEAR, incoming  # Some routers split the path before they decode it.
        below = below_root(scope["path"], root.rstrip("/"))
        plan = self.locate(incoming, below)
        if plan.rule and (root or self._forced_root) and self._misread(incoming, plan, root, below or "/"):
            return UNCLEAR, incoming
        return plan, incoming

    def _misread(self, incoming: ASGIIncoming, plan: Plan, root: str, below: str) -> bool:
        """Whether a framework, in its own way of taking the prefix off the path, could come to another rule."""
        path, packages = incoming.carrier["path"], self.packages
        if "quart" in packages and root and not path.startswith(f"{root.rstrip('/')}/"):
            return True  # Quart runs the route for "/ " then, or for what is left of the segment.
        anywhere = _rooted(path.split(root, 1)[-1] if root else path)  # Litestar cuts where the text first occurs.
        if "litestar" in packages:
            return anywhere != below

        def leads_elsewhere(reading: str, *, from_literal: bool = False) -> bool:
            if reading == below:
                return False
            rival = self.map.find(incoming.method, incoming.websocket, reading)[0]
            if rival.rule is None:
                return rival is UNCLEAR
            if from_literal and rival.origin.partition("/")[2].startswith("{"):
                return False
            return rival.rule != plan.rule or rival.rule.access == "checked"

        if "falcon" in packages:
            return leads_elsewhere(_rooted(path))  # Falcon takes nothing off.
        # Django cuts even in the middle of a segment.
        if any(leads_elsewhere(_rooted(path.removeprefix(cut))) for cut in (root, self._forced_root) if cut):
            return True
        # Behind a wrapper it could be any of them. But `/{rest:path}` fits every whole path, and would refuse them all.
        unknown = packages.isdisjoint(("django", "quart", "starlette"))
        return unknown and (leads_elsewhere(anywhere) or leads_elsewhere(_rooted(path), from_literal=True))

    async def rehearse_async(self, trial: Trial, identity: object) -> Outcome:
        return await self.pipeline.rehearse(*self.read(*scope_of(trial)), identity)


def _rooted(path: str) -> str:
    return "/" + path.removeprefix("/")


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
    reply = await pipeline.admit(plan, incoming)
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
