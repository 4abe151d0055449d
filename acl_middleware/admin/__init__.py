"""Pages on which people see and change who may do what."""

from __future__ import annotations

import re
from datetime import tzinfo
from importlib.util import find_spec

from acl_middleware.acl import ACL
from acl_middleware.errors import InvalidInputError
from acl_middleware.http.guards import GUARD_ATTRIBUTE
from acl_middleware.http.inspection import sees_routes
from acl_middleware.names import quoted
from acl_middleware.store.instants import zone_named

__all__ = ["mount_admin"]


def mount_admin(
    app: object, acl: ACL, path: str = "/acl", *, timezone: str | tzinfo = "UTC", home: str | None = None
) -> None:
    """Serve the admin pages below `path`, in a Flask, Starlette or FastAPI application that `protect` guards.

    They open to a superuser, and to whoever holds `admin` on an object. They need no route rule.

    Args:
        app: The protected application.
        acl: The ACL that protects it.
        path: Where the pages are served.
        timezone: The zone in which they take and show times, such as `"Europe/Oslo"`.
        home: The path or URL that they link back to. By default the application's root.

    Raises:
        InvalidInputError: The application is not protected, or is protected by another ACL.
    """
    if find_spec("jinja2") is None:
        raise ModuleNotFoundError("The admin pages need the extra admin: pip install jinja2", name="jinja2")
    if not isinstance(path, str) or not re.fullmatch(r"(/[\w~-][\w.~-]*)+/?", path, re.ASCII):
        raise InvalidInputError(f"path must be a plain path below the root, such as '/acl', not {quoted(path)}.")
    if home is not None and not (isinstance(home, str) and home.startswith(("/", "https://", "http://"))):
        raise InvalidInputError(f"home must be a path such as '/dashboard', or a URL, not {quoted(home)}.")
    zone, path = zone_named(timezone), path.removesuffix("/")
    guard = getattr(app, GUARD_ATTRIBUTE, None)
    if guard is None or not sees_routes(guard):
        raise InvalidInputError(
            f"{quoted(app)} is not a protected Flask, Starlette or FastAPI application. Call protect() first."
        )
    if guard.acl is not acl:
        raise InvalidInputError("acl must be the ACL that protect() was given for this application.")

    from acl_middleware.admin.site import Site

    if hasattr(app, "add_url_rule"):
        from acl_middleware.admin.on_flask import mount
    else:
        from acl_middleware.admin.on_starlette import mount
    mount(app, Site(guard, zone, home or "../" * path.count("/")), path)
