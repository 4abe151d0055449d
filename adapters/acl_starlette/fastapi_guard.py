"""The guard of a FastAPI application whose `identify` is a dependency."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NoReturn

from fastapi import FastAPI
from starlette.types import ASGIApp, Receive, Send

from acl_middleware.acl import ACL
from acl_middleware.http.asgi import send_refusal, serve
from acl_middleware.http.pipeline import Identify, Settings
from acl_middleware.http.replies import Reply
from acl_middleware.http.routing.plans import Plan
from acl_middleware.http.routing.routes import spell
from acl_starlette.dependency import Dependency, as_exception, prove_hand_over
from acl_starlette.incoming import FastAPIIncoming
from acl_starlette.internals import SOLUTION_KEY, handle_exception
from acl_starlette.openapi import GuardedDocument
from acl_starlette.starlette_guard import StarletteGuard, answer_with


class FastAPIGuard(StarletteGuard):
    app: FastAPI
    incoming_class = FastAPIIncoming

    def __init__(self, app: Any, acl: ACL, settings: Settings, depends: Any) -> None:
        self._dependency = Dependency(app, depends)
        super().__init__(app, acl, replace(settings, identify=self._dependency.identify))

    def install(self) -> None:
        prove_hand_over()
        self._dependency.install()
        super().install()
        self._extend_application()

    def stand_in(self, identity: object) -> Identify:
        # Only where the dependency would run, or a test would see on a public route what no user ever does.
        return lambda request: identity if request.scope.get(SOLUTION_KEY) else None

    def _extend_application(self) -> None:
        mounts = {
            route.view: spell(route.path[:-1])
            for route in self.routes()
            if isinstance(route.view, FastAPI) and route.group
        }
        for app, prefix in {**mounts, self.app: ""}.items():
            if not isinstance(app.openapi, GuardedDocument):
                document = GuardedDocument(app, prefix.rstrip("/"), self.app, self.acl.policy, self._dependency.depends)
                app.openapi = document  # type: ignore[method-assign]

    async def _serve(self, plan: Plan, incoming: FastAPIIncoming, app: ASGIApp, receive: Receive, send: Send) -> None:
        refusal: Reply | None = None
        started = False

        async def run(*arguments: Any) -> None:
            nonlocal started
            started = True
            await app(*arguments)

        async def refuse(reply: Reply, *_: object) -> NoReturn:
            nonlocal refusal
            refusal = reply
            raise as_exception(reply, incoming.solution)  # Raised, so that `yield` dependencies see it.

        incoming.carrier[SOLUTION_KEY] = None
        needed = plan.rule is not None and not plan.public
        try:
            solving = self._dependency.solving(incoming.request, incoming.leaf.operation) if needed else nullcontext()
            async with solving as incoming.solution:
                await serve(self.pipeline, plan, incoming, run, receive, send, refuse)
        except Exception as error:
            if refusal is None and started:
                raise
            if refusal is None:
                await handle_exception(error, incoming.request, send)
            elif incoming.websocket or refusal.status < 400:
                await send_refusal(refusal, incoming, send)
            else:
                await answer_with(error, refusal, incoming, send)
