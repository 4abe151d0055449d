"""Gates: where a request waits between the router choosing a route and that route running.

A router ends every choice in `route.handle(...)` or in its `default`, so a gate stands in for each of those. Nothing
is routed twice, and what is checked is what runs. A route gets its gate before a router can see it.

Routes may be shared between mounts and applications, so a gate holds no rule. It hands the request to the
`Position` in the scope, which stands for the router that the request is in, within one protected application.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable, Iterable
from contextvars import ContextVar
from typing import Any, Final, Protocol

from starlette.routing import BaseRoute, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from acl_starlette.internals import CANDIDATES, MATCH_FRONTEND, frontend_matcher, is_included_router, route_that_runs

POSITION_KEY: Final = "acl_starlette.position"
"""Holds None once the request has been decided."""

DEFAULT: Final = "default"
FRONTEND: Final = "frontend"

below_mount: ContextVar[bool] = ContextVar("acl_starlette.below_mount", default=False)
"""Set while a request is inside a mount, whose middleware might drop the position from the scope."""


class Position(Protocol):
    def arrive(self, key: Hashable, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]: ...


class Gate:
    def __init__(self, key: Hashable, app: ASGIApp) -> None:
        self.key = key
        self.app = app

    def __call__(self, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        position: Position | None = scope.get(POSITION_KEY)
        if position is not None:
            return position.arrive(self.key, self.app, scope, receive, send)
        if POSITION_KEY not in scope and below_mount.get():
            raise RuntimeError("A middleware on a mount dropped keys from the scope, so the request cannot be checked.")
        return self.app(scope, receive, send)


class GatedRoutes(list[BaseRoute]):
    """A router's routes. It gates each before taking it in, and counts additions."""

    version = 0

    def __init__(self, routes: Iterable[BaseRoute] = ()) -> None:
        super().__init__(map(gate_route, routes))

    def append(self, route: BaseRoute) -> None:
        self.insert(len(self), route)

    def insert(self, index: Any, route: BaseRoute) -> None:
        self[index:index] = [route]

    def extend(self, routes: Iterable[BaseRoute]) -> None:
        self[len(self) :] = routes

    def __iadd__(self, routes: Iterable[BaseRoute]) -> GatedRoutes:  # type: ignore[override, misc]
        self.extend(routes)
        return self

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, list(map(gate_route, value)) if isinstance(index, slice) else gate_route(value))
        self.version += 1


class GatedCandidates:
    """Stands in for the method that lists an included router's routes, which makes new ones after any change."""

    latest: list[Any] | None = None

    def __init__(self, original: Callable[[], list[Any]]) -> None:
        self._original = original

    def __call__(self) -> list[Any]:
        candidates = self._original()
        if candidates is not self.latest:
            for candidate in candidates:
                gate_route(route_that_runs(candidate))
            self.latest = candidates
        return candidates


class _GatedLowPriority:
    """Stands in for the method through which FastAPI serves a `frontend()` once no route has matched."""

    def __init__(self, original: Callable[[Scope], tuple[Any, ...]]) -> None:
        self._original = original

    def __call__(self, scope: Scope) -> tuple[Any, ...]:
        found = self._original(scope)
        _, _, route, context = found
        if route is not None:
            gate_route(route, FRONTEND)
        # An included router's frontend runs through its context's `app` where there is one; 0.139 has none.
        if (app := getattr(context, "app", None)) is not None and not isinstance(app, Gate):
            context.app = Gate(FRONTEND, app)
        return found


def is_frameworks(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("starlette", "fastapi")


def has_own_default(router: Router) -> bool:
    default = router.default.app if isinstance(router.default, Gate) else router.default
    return getattr(default, "__func__", None) is not Router.not_found


def routes_by_itself(router: Router) -> bool:
    """Whether a subclass has taken over the routing, and so may run routes that have no gate."""
    own = [cls for cls in type(router).__mro__ if not is_frameworks(cls)]
    return any(name in vars(cls) for cls in own for name in ("__call__", "app"))


def gate_route(route: Any, key: Hashable = None) -> Any:
    handle = route.handle
    if isinstance(handle, Gate):
        if handle.key in (id(route), key):
            return route
        handle = type(route).handle.__get__(route)  # The route is a copy, and came with the original's gate.
    # Not through `vars(route)`: giving a route a real dict slows the router's every look at it.
    route.handle = Gate(key or id(route), handle)
    if is_included_router(route) and not isinstance(candidates := getattr(route, CANDIDATES), GatedCandidates):
        setattr(route, CANDIDATES, GatedCandidates(candidates))
    return route


def gate_router(router: Router) -> GatedRoutes:
    router.routes = routes = router.routes if isinstance(router.routes, GatedRoutes) else GatedRoutes(router.routes)
    if has_own_default(router) and not isinstance(router.default, Gate):
        router.default = Gate(DEFAULT, router.default)
    match = frontend_matcher(router)
    if match and not isinstance(match, _GatedLowPriority):
        setattr(router, MATCH_FRONTEND, _GatedLowPriority(match))
    return routes
