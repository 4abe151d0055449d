"""`ASGIMiddleware`, for frameworks that have no adapter."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Callable

from acl_middleware.acl import ACL
from acl_middleware.errors import InvalidInputError
from acl_middleware.http.asgi_exchange import send_refusal, serve
from acl_middleware.http.asgi_request import ASGIApp, ASGIIncoming, Receive, Scope, Send, below_root, scope_of
from acl_middleware.http.guards import Trial
from acl_middleware.http.pipeline import OnDecision, Outcome, Settings
from acl_middleware.http.replies import PREFIX_KEY
from acl_middleware.http.request.limits import MAX_BODY
from acl_middleware.http.routing.plans import Plan
from acl_middleware.http.routing.route_map import UNCLEAR, MapGuard
from acl_middleware.names import quoted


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
        self._acl_guard = ASGIGuard(acl, Settings(identify, challenge, login_url, on_decision, debug, max_body), app)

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
    def __init__(self, acl: ACL, settings: Settings, app: object = None) -> None:
        super().__init__(acl, settings, app, asynchronous=True)
        django = getattr(sys.modules.get("django.conf"), "settings", None)
        self._forced_root: str | None = django.FORCE_SCRIPT_NAME if django is not None and django.configured else None

    def _read(self, scope: Scope, receive: Receive) -> tuple[Plan, ASGIIncoming]:
        incoming = ASGIIncoming(self, scope, receive, {})
        root = scope[PREFIX_KEY] = scope.get("root_path", "")
        if b"%2f" in (scope.get("raw_path") or b"").partition(b"?")[0].lower():
            return UNCLEAR, incoming  # Some routers split the path before they decode it.
        below = below_root(scope["path"], root.rstrip("/"))
        plan = self._locate(incoming, below)
        if plan.rule and (root or self._forced_root) and self._misread(incoming, plan, root, below or "/"):
            return UNCLEAR, incoming
        return plan, incoming

    def _misread(self, incoming: ASGIIncoming, plan: Plan, root: str, below: str) -> bool:
        """Whether a framework, in its own way of taking the prefix off the path, could come to another entry."""
        path, packages = incoming.carrier["path"], self._packages
        if "quart" in packages and root and not path.startswith(f"{root.rstrip('/')}/"):
            return True  # Quart runs the route for "/ " then, or for what is left of the segment.
        anywhere = _rooted(path.split(root, 1)[-1] if root else path)  # Litestar cuts where the text first occurs.
        if "litestar" in packages:
            return anywhere != below

        def leads_elsewhere(reading: str, *, from_literal: bool = False) -> bool:
            if reading == below:
                return False
            rival = self._find(incoming.method, incoming.websocket, reading)[0]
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

    def _rehearse(self, trial: Trial, identity: object) -> Outcome:
        return asyncio.run(self._pipeline.rehearse(*self._read(*scope_of(trial)), identity))


def _rooted(path: str) -> str:
    return "/" + path.removeprefix("/")
