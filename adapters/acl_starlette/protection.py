"""The check stands inside the application's middleware: after routing, just before the route that was chosen."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Final

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket

from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.http import Guard
from acl_middleware.http.asgi_exchange import send_refusal, serve
from acl_middleware.http.asgi_request import ASGIIncoming, scope_of
from acl_middleware.http.guards import GUARD_ATTRIBUTE, Trial
from acl_middleware.http.limits import MAX_BODY
from acl_middleware.http.overrides import OVERRIDDEN, overriding_methods
from acl_middleware.http.pipeline import OnDecision, Outcome, Settings
from acl_middleware.http.plans import Plan, Plans
from acl_middleware.http.replies import Reply
from acl_middleware.http.routes import AppRoute
from acl_middleware.names import quoted
from acl_middleware.principal import Principal, active_principal
from acl_starlette.conversion import PathFields, converted
from acl_starlette.gates import POSITION_KEY, routes_by_itself
from acl_starlette.positions import MOUNTS_KEY, RouterPosition, prepare, values_below
from acl_starlette.routes import Leaf, Scanner, app_routes

if TYPE_CHECKING:
    from acl_middleware.acl import ACL

_REHEARSAL_KEY: Final = "acl_starlette.rehearsal"


def protect(
    app: Starlette,
    acl: ACL,
    *,
    identify: Callable[[Any], object],
    challenge: str | None = None,
    login_url: str | None = None,
    on_decision: OnDecision | None = None,
    debug: bool = False,
    max_body: int = MAX_BODY,
) -> Guard:
    """Guard every route of the application, also those added later. A route that is not mapped is refused.

    `identify` takes the `Request` or the `WebSocket`, and returns the caller's id, an `Identity`, or None for an
    anonymous caller. It may be async.
    """
    if not isinstance(app, Starlette):
        raise InvalidInputError(
            f"app must be a Starlette or FastAPI application, not {quoted(app)}. For others, use ASGIMiddleware."
        )
    if hasattr(app, GUARD_ATTRIBUTE):
        raise InvalidInputError("The application is already protected.")
    if routes_by_itself(app.router):
        raise InvalidInputError(
            f"{type(app.router).__name__} routes requests in its own way, which protect() cannot follow. "
            "Use ASGIMiddleware."
        )
    guard = _StarletteGuard(app, acl, Settings(identify, challenge, login_url, on_decision, debug, max_body))
    guard._check_routes_so_far()
    guard._install()
    setattr(app, GUARD_ATTRIBUTE, guard)
    return guard


def current_principal() -> Principal:
    """The caller of the request that is being handled. It also serves as a FastAPI dependency."""
    principal = active_principal.get()
    if principal is None:
        raise RuntimeError("current_principal() needs a request to an application that protect() guards.")
    return principal


class _StarletteGuard(Guard):
    def __init__(self, app: Starlette, acl: ACL, settings: Settings) -> None:
        super().__init__(acl, settings, asynchronous=True)
        self._app = app
        self._router = app.router
        self._route_request: ASGIApp = app.router.middleware_stack
        self._root: RouterPosition | None = None
        self._problems: list[str] = []

    def _routes(self) -> Sequence[AppRoute]:
        return app_routes(self._app)

    def _install(self) -> None:
        app, build = self._app, self._app.build_middleware_stack

        def build_middleware_stack() -> ASGIApp:
            if app.router is not self._router:
                raise InvalidInputError("app.router was replaced after protect(). Call protect() afterwards.")
            return build()

        app.build_middleware_stack = build_middleware_stack  # type: ignore[method-assign]
        self._router.middleware_stack = self._enter  # type: ignore[assignment]
        setattr(self._router, GUARD_ATTRIBUTE, self)

    def _enter(self, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        if scope["type"] == "lifespan":
            return self._start(scope, receive, send)
        root = self._root
        scope[POSITION_KEY] = root if root is not None and root.is_current() else self._rescan()
        return self._route_request(scope, receive, send)

    async def _start(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Bind the routes once the application's own start-up, which may add some, is done."""

        async def audited_send(message: Message) -> None:
            if message["type"] == "lifespan.startup.complete":
                self._rescan()
                if self._problems:
                    raise PolicyError(self._problems)
            await send(message)

        await self._route_request(scope, receive, audited_send)

    def _rescan(self) -> RouterPosition:
        tree = Scanner(prepare).scan(self._router)
        binding = self._bind(list(tree.routes()))
        self._problems = binding.problems
        self._root = RouterPosition(tree, binding, self._stop, self._rescan)
        return self._root

    def _stop(
        self, leaf: Leaf, plans: Plans, app: ASGIApp, scope: Scope, receive: Receive, send: Send
    ) -> Awaitable[None]:
        incoming = _Incoming(self, scope, receive, scope.get("path_params", {}))
        if incoming.websocket:
            incoming.request, plan = WebSocket(scope, receive, send), plans.websocket
        else:
            incoming.request, plan = Request(scope, incoming.tape.receive), plans.http(scope["method"])
            if leaf.wrapped and any(plans.http(method) is not plan for method in overriding_methods(incoming)):
                plan = OVERRIDDEN
        if plan.route is not None and plan.route.group:
            incoming.values = scope[MOUNTS_KEY][plan.route]
        elif leaf.route.opaque:
            incoming.values = values_below(scope, leaf.prefix_length)
        incoming.fields = leaf.fields

        if _REHEARSAL_KEY in scope:
            return self._end_rehearsal(plan, incoming, *scope[_REHEARSAL_KEY])
        if leaf.wrapped or leaf.route.opaque:
            app = partial(_past_the_gates, app)
        return serve(self._pipeline, plan, incoming, app, receive, send, _refuse)

    async def _end_rehearsal(self, plan: Plan, incoming: _Incoming, identity: object, outcomes: list[Outcome]) -> None:
        outcomes.append(await self._pipeline.rehearse(plan, incoming, identity))
        raise HTTPException(204)  # The middleware of a mounted application takes this one calmly.

    def _rehearse(self, trial: Trial, identity: object) -> Outcome | None:
        outcomes: list[Outcome] = []

        async def discard(message: Message) -> None:
            pass

        async def route() -> None:
            scope, receive = scope_of(trial)
            with suppress(HTTPException):
                await self._enter({**scope, "app": self._app, _REHEARSAL_KEY: (identity, outcomes)}, receive, discard)

        asyncio.run(route())
        return outcomes[0] if outcomes else None


class _Incoming(ASGIIncoming):
    fields: PathFields

    def path_value(self, name: str) -> object:
        value = self.values.get(name)
        return converted(name, value, self.fields[name]) if name in self.fields and value is not None else value


async def _past_the_gates(app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
    """Run an application that was allowed as a whole. It may contain routes that are gated for use elsewhere."""
    position, scope[POSITION_KEY] = scope[POSITION_KEY], None
    try:
        await app(scope, receive, send)
    finally:
        scope[POSITION_KEY] = position


async def _refuse(reply: Reply, incoming: ASGIIncoming, send: Send) -> None:
    by_class, by_status = incoming.carrier.get("starlette.exception_handlers", ({}, {}))
    package = getattr(by_class.get(HTTPException), "__module__", "starlette").partition(".")[0]
    has_handler = reply.status in by_status or package not in ("starlette", "fastapi")
    if has_handler and reply.status >= 400 and not incoming.websocket:
        # Raised, so that the application's exception handlers may answer instead.
        raise HTTPException(reply.status, reply.detail, dict(reply.headers))
    await send_refusal(reply, incoming, send)
