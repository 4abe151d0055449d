"""Proof that the installed Starlette or FastAPI still takes requests through the gates.

The gates rest on how a router runs a route, which no release promises. If that changed, every route would be open.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Final

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.routing import Router
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket

from acl_middleware.errors import PolicyError
from acl_middleware.http.request.asgi import scope_of
from acl_middleware.http.request.incoming import Trial
from acl_starlette.dispatch import prepare
from acl_starlette.gates import POSITION_KEY, is_frameworks
from acl_starlette.routes import Branch, Leaf, Scanner

_REACHED: Final = "acl_starlette.proof"


def prove_gates(app: Starlette) -> None:
    """Send requests to a small application of the same make, so that none of the real one's code runs."""
    model: Any = next(filter(is_frameworks, type(app).__mro__))()
    make_router = next(filter(is_frameworks, type(app.router).__mro__))
    model.router, mounted = make_router(), Router()
    model.router.mount("/mounted", mounted)
    routers = {"": model.router, "/mounted": mounted}
    if hasattr(model.router, "include_router"):
        routers["/included"] = make_router()
    trials = []
    for prefix, router in routers.items():
        getattr(router, "add_api_route", router.add_route)("/page", _page)
        getattr(router, "add_api_websocket_route", router.add_websocket_route)("/socket", _socket)
        trials += [Trial("GET", f"{prefix}/page"), Trial("WS", f"{prefix}/socket")]
    if "/included" in routers:
        model.router.include_router(routers["/included"], prefix="/included")
    with ThreadPoolExecutor(1) as pool:  # This thread may be running a loop.
        missed = pool.submit(lambda: asyncio.run(_missed(model, trials))).result()
    if missed:
        raise PolicyError(
            f"This release of {type(model).__name__} runs routes in a way that protect() cannot guard: a trial of "
            f"{missed[0].path} was not checked. Upgrade acl-middleware, go back to an earlier release, or use "
            "ASGIMiddleware."
        )


class _Witness:
    def __init__(self, branch: Branch) -> None:
        self._branch = branch

    async def arrive(self, key: Hashable, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        child = self._branch.children.get(key)
        if isinstance(child, Branch):
            scope[POSITION_KEY] = _Witness(child)
            await app(scope, receive, send)
        elif isinstance(child, Leaf):
            scope[_REACHED].append("gate")


async def _missed(model: Starlette, trials: list[Trial]) -> list[Trial]:
    root, route = _Witness(Scanner(prepare).scan(model)), model.router.middleware_stack

    def enter(scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        scope[POSITION_KEY] = root
        return route(scope, receive, send)

    async def discard(message: Message) -> None:
        pass

    model.router.middleware_stack = enter  # type: ignore[assignment]
    stack, missed = model.build_middleware_stack(), []
    for trial in trials:
        scope, receive = scope_of(trial)
        reached: list[str] = []
        with suppress(Exception):  # Whatever went wrong, what was reached tells.
            await stack({**scope, "app": model, _REACHED: reached}, receive, discard)
        if reached != ["gate"]:
            missed.append(trial)
    return missed


async def _page(request: Request) -> None:
    request.scope[_REACHED].append("handler")


async def _socket(websocket: WebSocket) -> None:
    websocket.scope[_REACHED].append("handler")
