"""Guard every route of a Starlette or FastAPI application."""

from acl_middleware.http import guard
from acl_starlette.protection import current_principal, protect

__all__ = ["current_principal", "guard", "protect"]
