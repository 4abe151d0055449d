"""`protect` and `current_principal`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Annotated, Any, get_origin

from starlette.applications import Starlette

from acl_middleware.acl import ACL
from acl_middleware.checks.principal import Principal, active_principal
from acl_middleware.errors import InvalidInputError
from acl_middleware.http.guards import Guard
from acl_middleware.http.pipeline import OnDecision, Settings
from acl_middleware.http.request.limits import MAX_BODY
from acl_middleware.names import quoted
from acl_starlette.gates import routes_by_itself
from acl_starlette.starlette_guard import StarletteGuard


def protect(
    app: Starlette,
    acl: ACL,
    *,
    identify: Callable[[Any], object] | Any,
    challenge: str | None = None,
    login_url: str | None = None,
    on_decision: OnDecision | None = None,
    debug: bool = False,
    max_body: int = MAX_BODY,
) -> Guard:
    """Guard every route of a Starlette or FastAPI application, also those added later.

    A route that has no rule is refused.

    Args:
        identify: A function from the `Request` or the `WebSocket` to the caller: an id, an `Identity`, an instance of
            the users' model, or `None` for the anonymous visitor. It may be async. With FastAPI, it may be your own
            dependency, as in `Depends(get_current_user)`: if that raises 401, the caller is anonymous.
        challenge: A `WWW-Authenticate` value, such as `"Bearer"`. A refused anonymous caller gets 401 with it.
        login_url: Where a refused anonymous browser is redirected, with `?next=`.
        on_decision: Called with the `Principal` and the `Decision` of every request that is decided. It may be async.
        debug: Put the explanation into refusals. It names other people's grants, so keep it off in production.
        max_body: The most bytes that the guard reads from a body.

    Raises:
        PolicyError: A route rule cannot be applied, as when it fits two routes.
        InvalidInputError: An argument is wrong, or the application is already protected.
    """
    if not isinstance(app, Starlette):
        raise InvalidInputError(
            f"app must be a Starlette or FastAPI application, not {quoted(app)}. For others, use ASGIMiddleware."
        )
    if routes_by_itself(app.router):
        raise InvalidInputError(
            f"{type(app.router).__name__} routes requests in its own way, which protect() cannot follow. "
            "Use ASGIMiddleware."
        )
    settings = Settings(identify, challenge, login_url, on_decision, debug, max_body)
    if depends := _depends(identify):
        from acl_starlette.fastapi_guard import FastAPIGuard

        return FastAPIGuard(app, acl, settings, depends).protect()
    return StarletteGuard(app, acl, settings).protect()


def current_principal() -> Principal:
    """The caller of the request that is being handled. Raises `RuntimeError` outside a guarded request.

    It also serves as a FastAPI dependency.
    """
    principal = active_principal.get()
    if principal is None:
        raise RuntimeError("current_principal() needs a request to an application that protect() guards.")
    return principal


def _depends(identify: Any) -> object:
    """The `Depends(...)` that it is, or that it holds as in `Annotated[User, Depends(...)]`."""
    params = sys.modules.get("fastapi.params")
    identify = getattr(identify, "__value__", identify)  # A `type` statement's alias.
    candidates = identify.__metadata__[::-1] if get_origin(identify) is Annotated else [identify]
    return next((each for each in candidates if params and isinstance(each, params.Depends)), None)
