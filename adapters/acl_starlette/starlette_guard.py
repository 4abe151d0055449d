"""The check stands inside the application's middleware: after routing, just before the route that was chosen."""

from __future__ import annotations

from collections.abc import Awaitable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Final

from starlette.applications import Starlette
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket

from acl_middleware.acl import ACL
from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.http.asgi import send_refusal, serve
from acl_middleware.http.guards import GUARD_ATTRIBUTE, AppGuard
from acl_middleware.http.pipeline import Outcome, Settings
from acl_middleware.http.replies import PREFIX_KEY, Reply
from acl_middleware.http.request.asgi import ASGIIncoming, scope_of
from acl_middleware.http.request.incoming import Trial, overriding_methods
from acl_middleware.http.routing.plans import OVERRIDDEN, Plan, Plans
from acl_middleware.http.routing.routes import AppRoute
from acl_starlette.dispatch import MOUNTS_KEY, RouterPosition, prepare, values_below
from acl_starlette.gates import POSITION_KEY
from acl_starlette.incoming import StarletteIncoming
from acl_starlette.internals import exception_handlers, get_route_path, handle_exception, limited
from acl_starlette.proof import prove_gates
from acl_starlette.routes import Leaf, Scanner, app_routes

_REHEARSAL_KEY: Final = "acl_starlette.rehearsal"


class StarletteGuard(AppGuard):
    asynchronous = True
    app: Starlette
    incoming_class = StarletteIncoming

    def __init__(self, app: Starlette, acl: ACL, settings: Settings) -> None:
        super().__init__(app, acl, settings)
        self._router = app.router
        self._route_request: ASGIApp = app.router.middleware_stack
        self._root: RouterPosition | None = None
        self._problems: list[str] = []

    def routes(self) -> Sequence[AppRoute]:
        return app_routes(self.app)

    def install(self) -> None:
        prove_gates(self.app)
        app, build = self.app, self.app.build_middleware_stack

        def build_middleware_stack() -> ASGIApp:
            if app.router is not self._router:
                raise InvalidInputError("app.router was replaced after protect(). Call protect() afterwards.")
            self._extend_application()
            return build()

        app.build_middleware_stack = build_middleware_stack  # type: ignore[method-assign]
        self._router.middleware_stack = self._enter  # type: ignore[assignment]
        setattr(self._router, GUARD_ATTRIBUTE, self)

    def _extend_application(self) -> None:
        """Called when the application is complete."""

    def _enter(self, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        if scope["type"] == "lifespan":
            return self._start(scope, receive, send)
        root = self._root
        scope[PREFIX_KEY] = scope.get("root_path", "")
        scope[POSITION_KEY] = root if root is not None and root.is_current() else self._rescan()
        return self._route_request(scope, receive, send)

    async def _start(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Bind the routes once the application's own start-up, which may add some, is done."""

        async def audited_send(message: Message) -> None:
            if message["type"] == "lifespan.startup.complete":
                prove_gates(self.app)
                self._rescan()
                if self._problems:
                    raise PolicyError(self._problems)
            await send(message)

        await self._route_request(scope, receive, audited_send)

    def _rescan(self) -> RouterPosition:
        tree = Scanner(prepare).scan(self.app, self._router)
        pairing = self.pair(list(tree.routes()))
        self._problems = pairing.problems
        self._root = RouterPosition(tree, pairing, self._stop, self._rescan)
        return self._root

    def _stop(
        self, leaf: Leaf, plans: Plans, app: ASGIApp, scope: Scope, receive: Receive, send: Send
    ) -> Awaitable[None]:
        if leaf.body_limit is None:
            return self._check(leaf, plans, app, scope, receive, send)
        # The route's own limit replaces the application's only past the gate, and the check may read the body.
        return limited(partial(self._check, leaf, plans, app), leaf.body_limit)(scope, receive, send)

    def _check(
        self, leaf: Leaf, plans: Plans, app: ASGIApp, scope: Scope, receive: Receive, send: Send
    ) -> Awaitable[None]:
        incoming = self.incoming_class(scope, receive, scope.get("path_params", {}), self.pipeline.max_body)
        if incoming.websocket:
            incoming.request, plan = WebSocket(scope, receive, send), plans.websocket
        else:
            incoming.request, plan = Request(scope, incoming.tape.receive), plans.http(scope["method"])
        if plan.fences:
            plan = plan.within_fences(_own_path(scope))
        for method in overriding_methods(incoming) if leaf.wrapped and not incoming.websocket else ():
            if not plans.http(method).within_fences(_own_path(scope)).same_as(plan):
                plan = OVERRIDDEN
        if plan.route is not None and plan.route.group:
            incoming.values = {**incoming.values, **scope[MOUNTS_KEY][plan.route.path]}
        elif leaf.route.opaque:
            incoming.values = values_below(scope, leaf.prefix_length)
        incoming.leaf = leaf

        if _REHEARSAL_KEY in scope:
            return self._end_rehearsal(plan, incoming, *scope[_REHEARSAL_KEY])
        if leaf.wrapped or leaf.route.opaque:
            app = partial(_past_the_gates, app)
        return self._serve(plan, incoming, app, receive, send)

    def _serve(self, plan: Plan, incoming: Any, app: ASGIApp, receive: Receive, send: Send) -> Awaitable[None]:
        return serve(self.pipeline, plan, incoming, app, receive, send, _refuse)

    async def _end_rehearsal(
        self, plan: Plan, incoming: StarletteIncoming, identity: object, outcomes: list[Outcome]
    ) -> None:
        outcomes.append(await self.pipeline.rehearse(plan, incoming, identity))
        raise HTTPException(204)  # The middleware of a mounted application takes this one calmly.

    async def rehearse_async(self, trial: Trial, identity: object) -> Outcome | None:
        outcomes: list[Outcome] = []

        async def discard(message: Message) -> None:
            pass

        scope, receive = scope_of(trial)
        with suppress(HTTPException):
            await self._enter({**scope, "app": self.app, _REHEARSAL_KEY: (identity, outcomes)}, receive, discard)
        return outcomes[0] if outcomes else None


def _own_path(scope: Scope) -> str:
    """The path below the protected application's root, whatever mounts the request has entered since."""
    return get_route_path({"path": scope["path"], "root_path": scope[PREFIX_KEY]})


async def _past_the_gates(app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
    """Run an application that was allowed as a whole. It may contain routes that are gated for use elsewhere."""
    position, root, scope[POSITION_KEY] = scope[POSITION_KEY], scope[PREFIX_KEY], None
    try:
        await app(scope, receive, send)
    finally:
        scope[POSITION_KEY], scope[PREFIX_KEY] = position, root


async def _refuse(reply: Reply, incoming: ASGIIncoming, send: Send) -> None:
    by_class, by_status = exception_handlers(incoming.carrier)
    package = getattr(by_class.get(HTTPException), "__module__", "starlette").partition(".")[0]
    has_handler = reply.status in by_status or package not in ("starlette", "fastapi")
    if not has_handler or reply.status < 400 or incoming.websocket:
        return await send_refusal(reply, incoming, send)
    await answer_with(HTTPException(reply.status, reply.detail, dict(reply.headers)), reply, incoming, send)


async def answer_with(error: Exception, reply: Reply, incoming: ASGIIncoming, send: Send) -> None:
    """Let the application's exception handlers make the response."""

    async def send_completed(message: Message) -> None:
        if message.get("status") == reply.status:  # The handler may have left out our challenge.
            headers = MutableHeaders(scope=message)
            for name, value in reply.headers:
                headers.setdefault(name, value)
        await send(message)

    await handle_exception(error, incoming.request, send_completed)
