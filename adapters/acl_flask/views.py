"""What Flask knows of a route beyond its path, for `acl init` and `acl lint`. No request depends on it."""

from __future__ import annotations

from flask import Flask

from acl_middleware.http.routing.routes import AppRoute


class Views:
    def __init__(self, app: Flask) -> None:
        self._before = app.before_request_funcs

    def run_before(self, route: AppRoute) -> list[object]:
        """The `before_request` functions of the route's blueprints. Those of the application tell no route apart."""
        return [each for name, group in self._before.items() if route.name.startswith(f"{name}.") for each in group]

    def parameter_types(self, route: AppRoute) -> dict[str, object]:
        return {}  # The converters in the path say it all.
