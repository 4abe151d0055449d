"""Guard every route of a Flask application."""

from acl_flask.extension import FlaskACL
from acl_flask.protection import current_principal, protect
from acl_middleware.http import guard

__all__ = ["FlaskACL", "current_principal", "guard", "protect"]
