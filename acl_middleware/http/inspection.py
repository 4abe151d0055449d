"""Looking at a guarded application from outside: for the command line, the admin pages and tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote, urlsplit

from acl_middleware.acl import ACL
from acl_middleware.checks.principal import Identity
from acl_middleware.errors import InvalidInputError
from acl_middleware.http.asgi import ASGIGuard
from acl_middleware.http.guards import GUARD_ATTRIBUTE, GUARD_KEY, Guard, Trial
from acl_middleware.http.pipeline import Outcome, Settings
from acl_middleware.http.request.limits import MAX_BODY
from acl_middleware.http.routing.pairing import Coverage, Pairing
from acl_middleware.http.routing.route_map import MapGuard, layers
from acl_middleware.http.routing.routes import AppRoute, spell
from acl_middleware.names import parse_party, quoted
from acl_middleware.policy import Policy


def find_guard(app: object) -> Guard | None:
    """The guard of an application, looking through the middlewares around it. A guard is its own."""
    found = (layer if isinstance(layer, Guard) else getattr(layer, GUARD_ATTRIBUTE, None) for layer in layers(app))
    return next((guard for guard in found if isinstance(guard, Guard)), None)


def guard_of_request(environ_or_scope: Mapping[str, Any]) -> Guard | None:
    """The guard that admitted a request; None if it met none."""
    guard: Guard | None = environ_or_scope.get(GUARD_KEY)
    return guard


def policy_guard(acl: ACL) -> Guard:
    """A guard with no application, which matches requests as the generic middlewares do."""
    return ASGIGuard(acl, Settings(lambda scope: None, None, None, None, False, MAX_BODY))


def sees_routes(guard: Guard) -> bool:
    """False for the generic middlewares, which know only the map, and whose `audit` raises."""
    return not isinstance(guard, MapGuard)


def list_routes(guard: Guard) -> list[Coverage]:
    """Each route and method with its rule; where the routes cannot be seen, each entry of the map."""
    policy = guard._acl.policy
    if sees_routes(guard):
        return cover(guard._routes(), policy)
    return [Coverage(m, spell(e.path), None, e.rule, e.key) for e in policy.routes for m in sorted(e.methods)]


def cover(routes: Sequence[AppRoute], policy: Policy) -> list[Coverage]:
    """The same listing for an application that is not protected, from an adapter's `routes.app_routes(app)`."""
    return list(Pairing(policy, routes).coverage())


def decide_request(
    guard: Guard, request: str, user: str | Identity | None, *, body: bytes = b"", content_type: str = ""
) -> Outcome | None:
    """Decide a request such as `DELETE /articles/7`. Resolvers and hooks run; `identify` and the handler do not.

    None if the framework would answer by itself. It blocks, so it cannot be called on an event loop.
    """
    method, _, address = request.strip().partition(" ")
    address = quote(address.strip(), safe="%/:?&=+,;@!$'()*[]", errors="replace")
    if not (method.isascii() and method.isalpha() and address.startswith(("/", "http://", "https://"))):
        raise InvalidInputError(f"A request is a method and a path, as in 'GET /articles/7', not {quoted(request)}.")
    try:
        url = urlsplit(f"http://localhost{address}" if address.startswith("/") else address)
    except ValueError:
        raise InvalidInputError(f"The address in {quoted(request)} is malformed.") from None
    headers = {"content-type": content_type} if content_type else {}
    trial = Trial(method.upper(), url.path or "/", url.query, url.netloc, body, headers)
    return guard._rehearse(trial, identity_of(user))


def identity_of(user: str | Identity | None) -> str | Identity | None:
    """What `identify` would return for a caller named as `check` names them."""
    if user is None or isinstance(user, Identity):
        return user
    return parse_party(user, ("user",), what="user").removeprefix("user:")
