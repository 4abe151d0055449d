"""Following a request from gate to gate, down to the route that will run."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable
from typing import Final, Protocol

from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from acl_middleware.http.guards import GUARD_ATTRIBUTE
from acl_middleware.http.routing.pairing import Pairing
from acl_middleware.http.routing.plans import Plans
from acl_middleware.http.routing.routes import AppRoute
from acl_starlette.gates import FRONTEND, POSITION_KEY, below_mount, gate_router
from acl_starlette.internals import CANDIDATES, frontend_prefix, get_route_path
from acl_starlette.routes import REST, Branch, Leaf

MOUNTS_KEY: Final = "acl_starlette.mounts"
"""The path parameters as they were at each mount on the way, by its path: the routes may be bound anew meanwhile."""

_UNKNOWN: Final = Leaf(AppRoute((), None, None, "unknown"), None)


class Stop(Protocol):
    """What happens to a request at the end of its way."""

    def __call__(
        self, leaf: Leaf, plans: Plans, app: ASGIApp, scope: Scope, receive: Receive, send: Send
    ) -> Awaitable[None]: ...


def prepare(branch: Branch) -> Callable[[], bool]:
    """Gate a branch's routes, and return the test of whether they are still the same."""
    source, router = branch.source, branch.router
    if router is None:
        gated = getattr(source, CANDIDATES)
        candidates = gated()
        return lambda: gated.latest is candidates  # FastAPI has just asked for them, to match the request.
    routes = gate_router(router)
    version, default = routes.version, router.default

    def same_routes() -> bool:
        return router.routes is routes and routes.version == version and router.default is default

    if source is None:
        return same_routes
    app = source.app
    return lambda: same_routes() and source.app is app and not hasattr(router, GUARD_ATTRIBUTE)


class RouterPosition:
    def __init__(
        self,
        branch: Branch,
        pairing: Pairing,
        stop: Stop,
        rescan: Callable[[], RouterPosition],
        trail: tuple[Hashable, ...] = (),
    ) -> None:
        self.is_current: Callable[[], bool] = branch.stamp
        self._mount = branch.mount
        self._stop = stop
        self._rescan = rescan
        self._trail = trail
        self._leaves: dict[Hashable, tuple[Leaf, Plans]] = {}
        self._branches: dict[Hashable, RouterPosition] = {}
        self._branch = branch
        for key, child in branch.children.items():
            if isinstance(child, Leaf):
                self._leaves[key] = child, pairing.plans(child.route)
            else:
                self._branches[key] = RouterPosition(child, pairing, stop, rescan, (*trail, key))

    def arrive(self, key: Hashable, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        if key in self._leaves:
            leaf, plans = self._leaves[key]
            if leaf.allowed is not None and scope["method"] not in leaf.allowed:
                # Raised here, so that it is certain that no handler runs.
                raise HTTPException(405, headers={"Allow": ", ".join(sorted(leaf.allowed))})
            return self._stop(leaf, plans, app, scope, receive, send)
        if key in self._branches:
            if self._branches[key].is_current():
                return self._branches[key]._enter(app, scope, receive, send)
            if fresh := self._rescan()._follow(self._trail):
                if key in fresh._branches:
                    return fresh._branches[key]._enter(app, scope, receive, send)
                return fresh.arrive(key, app, scope, receive, send)
        elif key == FRONTEND and (prefix := frontend_prefix(scope)) is not None:
            return self.arrive((FRONTEND, prefix), app, scope, receive, send)
        return self._stop(_UNKNOWN, Plans(), app, scope, receive, send)

    async def _enter(self, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        if self._mount:
            scope[MOUNTS_KEY] = {**scope.get(MOUNTS_KEY, {}), self._mount.path: values_below(scope)}
        outer, scope[POSITION_KEY] = scope[POSITION_KEY], self
        token = below_mount.set(self._mount is not None)
        try:
            await app(scope, receive, send)
        finally:
            below_mount.reset(token)
            scope[POSITION_KEY] = outer

    def _follow(self, trail: tuple[Hashable, ...]) -> RouterPosition | None:
        position: RouterPosition | None = self
        for key in trail:
            position = position and position._branches.get(key)
        return position


def values_below(scope: Scope, prefix_length: int = 0) -> dict[str, object]:
    """The path parameters of a mount, with what is left of the path."""
    return {**scope.get("path_params", {}), REST: get_route_path(scope)[prefix_length:].removeprefix("/")}
