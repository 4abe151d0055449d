"""A request that has come to its route."""

from __future__ import annotations

from collections.abc import Container

from acl_middleware.http.request.asgi import ASGIIncoming
from acl_starlette import internals
from acl_starlette.conversion import converted, rejected
from acl_starlette.routes import Leaf


class StarletteIncoming(ASGIIncoming):
    leaf: Leaf

    @property
    def outer_parameters(self) -> Container[str]:  # type: ignore[override]
        return self.values.keys() - self.leaf.route.parameters

    def path_value(self, name: str) -> object:
        value, fields = self.values.get(name), self.leaf.fields
        return converted(name, value, fields[name]) if name in fields and value is not None else value


class FastAPIIncoming(StarletteIncoming):
    """Where `identify` is a dependency, and so the answers are FastAPI's own."""

    malformed_status = 422
    solution: internals.Solution | None = None

    @property
    def challenged(self) -> bool:
        return bool(self.solution and self.solution.challenge)

    def validate_query(self, name: str) -> None:
        for source, field, _ in internals.declared_fields(self.leaf.operation):
            named = source == "query" and name in (field.name, *internals.request_keys(field))
            if named and (errors := internals.query_errors(field, self.request)):
                raise rejected(name, errors)
