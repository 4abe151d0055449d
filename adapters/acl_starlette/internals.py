"""All that is used of Starlette, FastAPI and pydantic beyond their documented interfaces.

Older releases lack some of these names, so a missing one cannot always be an error here. The tests fail instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack
from functools import wraps
from importlib import import_module
from inspect import getclosurevars, isfunction, unwrap
from types import SimpleNamespace
from typing import Any, Final

from starlette._exception_handler import wrap_app_handling_exceptions
from starlette._utils import get_route_path as get_route_path
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response
from starlette.routing import Mount, Router
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocket

from acl_middleware.errors import PolicyError

try:
    from starlette.middleware.body_limit import RequestBodyLimitMiddleware
except ImportError:
    RequestBodyLimitMiddleware = None  # type: ignore[assignment, misc]

CANDIDATES: Final = "effective_candidates"
"""The method of an included router that lists its routes."""

MATCH_FRONTEND: Final = "_match_low_priority"
"""The method of a router that finds a `frontend()` once no route has matched."""

SOLUTION_KEY: Final = "acl_starlette.solution"
"""In a scope: the `Solution` of the request, or None."""

_REQUEST_STACK: Final = "fastapi_inner_astack"
_FUNCTION_STACK: Final = "fastapi_function_astack"


def mounted_app(mount: Mount) -> object:
    """Without the mount's own middleware."""
    return mount._base_app


def exception_handlers(scope: Scope) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """By class, and by status."""
    by_class, by_status = scope.get("starlette.exception_handlers", ({}, {}))
    return by_class, by_status


async def handle_exception(error: Exception, request: Request | WebSocket, send: Send) -> None:
    """Let the application's exception handlers answer."""

    async def failing(scope: Scope, receive: Receive, send: Send) -> None:
        raise error

    await wrap_app_handling_exceptions(failing, request)(request.scope, request.receive, send)


def is_included_router(route: object) -> bool:
    return hasattr(route, CANDIDATES) and hasattr(route, "original_router")


def included_router(route: Any) -> object:
    return route.original_router


def route_that_runs(candidate: Any) -> Any:
    """The route whose `handle` an included router calls for one of its candidates."""
    return candidate if is_included_router(candidate) else candidate.starlette_route or candidate.original_route


def details_of(candidate: Any) -> Any:
    """What has a candidate's full path and dependencies."""
    return getattr(candidate, "starlette_route", None) or candidate


def copied_routers(router: Router) -> Iterator[Router]:
    """The routers whose routes an older FastAPI has copied into this one. Only their lifespans still lead to them."""
    lifespans: list[Any] = [router.lifespan_context]
    for lifespan in lifespans:
        if isinstance(owner := getattr(lifespan, "_router", None), Router) and owner is not router:
            yield owner
        elif isfunction(merged := unwrap(lifespan)) and merged.__name__ == "merged_lifespan":
            lifespans += getclosurevars(merged).nonlocals.values()


def frontend_matcher(router: Router) -> Callable[[Scope], tuple[Any, ...]] | None:
    match = getattr(router, MATCH_FRONTEND, None)
    if match is None and hasattr(router, "frontend"):
        raise PolicyError("This version of FastAPI serves frontends in a way that acl_starlette cannot guard.")
    return match


def frontends(router: Any) -> Iterator[tuple[str, object]]:
    for candidate in getattr(router, "_iter_low_priority_routes", tuple)():
        for frontend in getattr(getattr(candidate, "original_route", candidate), "routes", ()):
            yield (getattr(candidate, "frontend_prefix", "") + frontend.path).rstrip("/"), frontend


def frontend_prefix(scope: Scope) -> str | None:
    length = scope.get("fastapi", {}).get("frontend_specificity")
    return None if length is None else get_route_path(scope)[:length]


def body_limit(route: Any) -> int | None:
    """The `max_body_size` of a route or a mount."""
    limit: int | None = getattr(route, "max_body_size", None)
    return getattr(getattr(route, "app", None), "max_body_size", None) if limit is None else limit


def limited(app: ASGIApp, limit: int) -> ASGIApp:
    return app if RequestBodyLimitMiddleware is None else RequestBodyLimitMiddleware(app, limit)


def dependants(route: object) -> list[Any]:
    """FastAPI's descriptions of the handler and of all its dependencies. Empty for a Starlette route."""
    found = [dependant] if (dependant := getattr(route, "dependant", None)) else []
    for current in found:
        found += current.dependencies
    return found


def declared_fields(route: Any) -> Iterator[tuple[str, Any, object]]:
    """Each parameter's source and field, and the handler or dependency that takes it."""
    body_info = getattr(getattr(route, "body_field", None), "field_info", None)
    body = "form" if any(cls.__name__ == "Form" for cls in type(body_info).__mro__) else "json"
    for each in dependants(route):
        for source, fields in (("path", each.path_params), ("query", each.query_params), (body, each.body_params)):
            yield from ((source, field, each.call) for field in fields)


def embeds_body(route: Any) -> bool:
    return bool(route._embed_body_fields)


def request_keys(field: Any) -> Sequence[str]:
    """The names under which FastAPI looks for a parameter."""
    from fastapi.dependencies import utils

    if aliases := getattr(utils, "_get_param_aliases", None):
        return [key for _, key in aliases(field)]
    return [getattr(field, "validation_alias", None) or field.alias]


def schema_of(field: Any) -> Any:
    """The core schema that validates a parameter. A field of pydantic 1 has none, and stands for itself."""
    return field if hasattr(field, "sub_fields") else field._type_adapter.core_schema


def query_errors(field: Any, connection: HTTPConnection) -> list[Any]:
    from fastapi.dependencies.utils import request_params_to_args

    return request_params_to_args([field], connection.query_params)[1]


def dependant_of(function: Callable[..., Any], path: str) -> Any:
    from fastapi.dependencies.utils import get_dependant

    return get_dependant(path=path, call=function)


def start_with_lifespan(router: Any, dependant: Any) -> None:
    """Have FastAPI start what a dependant needs with `scope="lifespan"`, though no route may name it."""
    if roots := getattr(router, "_iter_dependency_roots", None):
        router._iter_dependency_roots = lambda: iter([*roots(), *dependant.dependencies])


class Solution:
    """Dependencies that were solved before the route ran, with all that FastAPI keeps while it solves its own."""

    def __init__(self, connection: HTTPConnection, *, for_handler: bool) -> None:
        self.request_stack, self.function_stack = AsyncExitStack(), AsyncExitStack()
        self.tasks: Any = None
        self.challenge: Exception | None = None
        """The 401 that a dependency raised."""
        self._connection = connection
        self._for_handler = for_handler
        self._cache: dict[Any, Any] = {None: None}  # Older releases replace an empty one.
        self._response = Response()
        del self._response.headers["content-length"]
        self._response.status_code = None  # type: ignore[assignment]

    async def solve(self, dependant: Any, overrides: dict[Any, Any]) -> tuple[dict[str, Any], list[Any]]:
        """The values of a dependant's parameters, and the errors of validation."""
        from fastapi.dependencies.utils import solve_dependencies

        scope = self._connection.scope
        scope[_REQUEST_STACK], scope[_FUNCTION_STACK] = self.request_stack, self.function_stack
        try:
            solved = await solve_dependencies(
                request=self._connection,  # type: ignore[arg-type]
                dependant=dependant,
                response=self._response,
                dependency_overrides_provider=SimpleNamespace(dependency_overrides=overrides),
                dependency_cache=self._cache,
                async_exit_stack=self.request_stack,
                embed_body_fields=False,
            )
        finally:
            del scope[_REQUEST_STACK], scope[_FUNCTION_STACK]
        self.tasks = solved.background_tasks
        return solved.values, solved.errors

    def hand_over(self, arguments: dict[str, Any]) -> None:
        """Let the route's own call of `solve_dependencies` go on from here."""
        if not self._for_handler:
            return
        self._for_handler = False
        connection, stack = arguments["request"], arguments["async_exit_stack"]
        # FastAPI answers a handler's exception inside the route, so only its own stacks ever see one.
        stack.push_async_exit(self.request_stack.pop_all())
        connection.scope.get(_FUNCTION_STACK, stack).push_async_exit(self.function_stack.pop_all())
        # A dependency may have kept its request, and expects to find the body or the open socket there.
        self._connection.__dict__ = connection.__dict__
        arguments.update(dependency_cache=self._cache, response=self._response, background_tasks=self.tasks)


def enable_hand_over() -> None:
    """FastAPI has no hook for this, so the function that its routes call is wrapped, once.

    It changes nothing for a request that has no `Solution`.
    """
    routing: Any = import_module("fastapi.routing")
    original = routing.solve_dependencies
    if hasattr(original, "acl_hands_over"):
        return

    @wraps(original)
    async def solve_dependencies(**arguments: Any) -> Any:
        connection = arguments.get("request")
        if connection is not None and (solution := connection.scope.get(SOLUTION_KEY)):
            solution.hand_over(arguments)
        return await original(**arguments)

    routing.solve_dependencies = solve_dependencies
    routing.solve_dependencies.acl_hands_over = True
