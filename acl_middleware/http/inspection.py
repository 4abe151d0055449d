"""Looking at a guarded application from outside: for the command line, the admin pages and tests."""

from __future__ import annotations

from urllib.parse import quote, urlsplit

from acl_middleware.acl import ACL
from acl_middleware.checks.principal import Identity
from acl_middleware.errors import InvalidInputError
from acl_middleware.http.asgi import ASGIGuard
from acl_middleware.http.guards import GUARD_ATTRIBUTE, AppGuard, MapGuard, layers
from acl_middleware.http.pipeline import Outcome, Settings
from acl_middleware.http.request.incoming import Trial
from acl_middleware.http.routing.pairing import Coverage, Pairing
from acl_middleware.http.routing.routes import spell
from acl_middleware.names import parse_party, quoted


def find_guard(app: object) -> AppGuard | None:
    """The guard of an application, looking through the middlewares around it. That of a `Guard` too."""
    found = (getattr(layer, GUARD_ATTRIBUTE, None) for layer in layers(app))
    return next((guard for guard in found if isinstance(guard, AppGuard)), None)


def policy_guard(acl: ACL) -> AppGuard:
    """A guard with no application, which matches requests as the generic middlewares do."""
    return ASGIGuard(None, acl, Settings(lambda scope: None))


def sees_routes(guard: AppGuard) -> bool:
    """False for the generic middlewares, which know only the map, and whose `audit` raises."""
    return not isinstance(guard, MapGuard)


def list_routes(guard: AppGuard) -> list[Coverage]:
    """Each route and method with its rule; where the routes cannot be seen, each rule of the map."""
    policy = guard.acl.policy
    if sees_routes(guard):
        return list(Pairing(policy, guard.routes()).coverage())
    return [Coverage(m, spell(e.path), None, e.rule, e.key) for e in policy.routes for m in sorted(e.methods)]


def decide_request(
    guard: AppGuard, request: str, user: str | Identity | None, *, body: bytes = b"", content_type: str = ""
) -> Outcome | None:
    """Decide a request such as `DELETE /articles/7`. Resolvers and hooks run; `identify` and the handler do not.

    None if the framework would answer by itself. It blocks, so it cannot be called on an event loop.
    """
    return guard.rehearse(_trial(request, body, content_type), identity_of(user))


async def rehearse_request(guard: AppGuard, request: str, user: str | Identity | None) -> Outcome | None:
    """The async version of `decide_request`, for the server's own loop. Under WSGI it never suspends."""
    return await guard.rehearse_async(_trial(request, b"", ""), identity_of(user))


def _trial(request: str, body: bytes, content_type: str) -> Trial:
    method, _, address = request.strip().partition(" ")
    address = quote(address.strip(), safe="%/:?&=+,;@!$'()*[]", errors="replace")
    if not (method.isascii() and method.isalpha() and address.startswith(("/", "http://", "https://"))):
        raise InvalidInputError(f"A request is a method and a path, as in 'GET /articles/7', not {quoted(request)}.")
    try:
        url = urlsplit(f"http://localhost{address}" if address.startswith("/") else address)
    except ValueError:
        raise InvalidInputError(f"The address in {quoted(request)} is malformed.") from None
    headers = {"content-type": content_type} if content_type else {}
    return Trial(method.upper(), url.path or "/", url.query, url.netloc, body, headers)


def identity_of(user: str | Identity | None) -> str | Identity | None:
    """What `identify` would return for a caller named as `check` names them."""
    if user is None or isinstance(user, Identity):
        return user
    return parse_party(user, ("user",), what="user").removeprefix("user:")
