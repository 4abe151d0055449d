"""The request pipeline, and the two middlewares for frameworks that have no adapter."""

from acl_middleware.http.asgi import ASGIMiddleware
from acl_middleware.http.guards import Audit, Guard
from acl_middleware.http.routing.decorator import guard
from acl_middleware.http.wsgi import WSGIMiddleware

__all__ = ["ASGIMiddleware", "Audit", "Guard", "WSGIMiddleware", "guard"]
