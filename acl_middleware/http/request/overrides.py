"""Method overrides, which code behind the guard may honour after the guard has checked another method."""

from __future__ import annotations

from typing import Final
from urllib.parse import parse_qsl

from acl_middleware.http.request.incoming import Incoming
from acl_middleware.http.routing.plans import Plan

OVERRIDDEN: Final = Plan(
    None, "the request asks to be run as another method. Install the method-override middleware in front of the guard."
)

_HEADERS: Final = ("x-http-method-override", "x-http-method", "x-method-override")


def overriding_methods(incoming: Incoming) -> set[str]:
    """The methods that the request asks for in the customary headers or in a `_method` query parameter."""
    asked = [value for name in _HEADERS if (value := incoming.header(name))]
    query = incoming.query
    if b"%" in query or b"_method" in query.lower():
        asked += [value for name, value in parse_qsl(query.decode("latin-1")) if name.lower() == "_method"]
    return {method.strip().upper() for value in asked for method in value.split(",")} if asked else set()
