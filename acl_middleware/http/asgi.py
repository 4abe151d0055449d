"""`ASGIMiddleware`, for frameworks that have no adapter."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

from acl_middleware.errors import InvalidInputError
from acl_middleware.http.asgi_exchange import send_refusal, serve
from acl_middleware.http.asgi_request import ASGIApp, ASGIIncoming, Receive, Scope, Send, below_root, scope_of
from acl_middleware.http.guards import Trial
from acl_middleware.http.limits import MAX_BODY
from acl_middleware.http.pipeline import OnDecision, Outcome, Settings
from acl_middleware.http.plans import Plan
from acl_middleware.http.route_map import UNCLEAR, MapGuard
from acl_middleware.names import quoted

if TYPE_CHECKING:
    from acl_middleware.acl import ACL


class ASGIMiddleware:
    """Guard any ASGI application by the policy's routes. `identify` receives the scope, and may be async."""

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
        self._acl_guard = ASGIGuard(acl, Settings(identify, challenge, login_url, on_decision, debug, max_body))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self.app(scope, receive, send)
        elif scope["type"] in ("http", "websocket"):
            # A middleware changes a copy, so that nothing leaks back to the server (ASGI specification).
            plan, incoming = self._acl_guard._read(dict(scope), receive)
            await serve(self._acl_guard._pipeline, plan, incoming, self.app, receive, send, send_refusal)
        else:
            raise InvalidInputError(f"A connection of type {quoted(scope['type'])} cannot be guarded.")


class ASGIGuard(MapGuard):
    def __init__(self, acl: ACL, settings: Settings) -> None:
        super().__init__(acl, settings, asynchronous=True)

    def _read(self, scope: Scope, receive: Receive) -> tuple[Plan, ASGIIncoming]:
        incoming = ASGIIncoming(self, scope, receive, {})
        if b"%2f" in (scope.get("raw_path") or b"").partition(b"?")[0].lower():
            return UNCLEAR, incoming  # Some routers split the path before they decode it.
        path, root = scope["path"], scope.get("root_path", "").rstrip("/")
        below = below_root(path, root)
        # Django and Quart cut `root_path` off even in the middle of a segment.
        cut = path[len(root) :] if root and below == path and path.startswith(root) else None
        return self._locate(incoming, below, cut), incoming

    def _rehearse(self, trial: Trial, identity: object) -> Outcome:
        return asyncio.run(self._pipeline.rehearse(*self._read(*scope_of(trial)), identity))
