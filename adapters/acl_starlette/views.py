"""What FastAPI knows of a route beyond its path, for `acl init` and `acl lint`. No request depends on it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from starlette.applications import Starlette

from acl_middleware.http.routing.routes import AppRoute
from acl_starlette import internals
from acl_starlette.conversion import path_fields


class Views:
    def __init__(self, app: Starlette) -> None:
        self._details = {(id(endpoint), details.path): details for endpoint, details in _endpoints(app.routes, set())}

    def run_before(self, route: AppRoute) -> list[object]:
        """The route's dependencies, with those of its routers."""
        return [each.call for each in internals.dependants(self._of(route))[1:]]

    def parameter_types(self, route: AppRoute) -> dict[str, object]:
        return {name: fields[0].field_info.annotation for name, fields in path_fields(self._of(route)).items()}

    def _of(self, route: AppRoute) -> object:
        return self._details.get((id(route.view), route.spelling))


def _endpoints(routes: Iterable[Any], mounts: set[int]) -> Iterator[tuple[object, Any]]:
    for candidate in routes:
        included = hasattr(candidate, "original_route")
        route = internals.route_that_runs(candidate) if included else candidate
        if internals.is_included_router(route):
            yield from _endpoints(getattr(route, internals.CANDIDATES)(), mounts)
        elif hasattr(route, "endpoint"):
            yield route.endpoint, internals.details_of(candidate)
        elif id(route) not in mounts:
            yield from _endpoints(getattr(route, "routes", ()), {*mounts, id(route)})
