"""FastAPI converts path parameters after routing, by the annotations of the handler and its dependencies."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from acl_middleware.http.request.incoming import Unreadable
from acl_middleware.http.request.parameters import spelled
from acl_starlette.internals import declared_fields, request_keys

PathFields = Mapping[str, Sequence[Any]]


def path_fields(route: object) -> PathFields:
    """FastAPI's fields for each path parameter, the handler's first. Empty for a Starlette route."""
    fields = defaultdict(list)
    for source, field, _ in declared_fields(route):
        if source == "path":
            fields[request_keys(field)[0]].append(field)
    return dict(fields)


def converted(name: str, raw: object, fields: Sequence[Any]) -> object:
    """The value that the handler and all its dependencies will get."""
    values = []
    for field in fields:
        value, errors = field.validate(raw, {}, loc=("path", name))
        if errors:
            raise rejected(name, errors)
        # What a validator makes of the text, such as a database row, is still identified by the text.
        values.append(value if type(value) is int or spelled(value) is not None else raw)
    if len(values) > 1 and len(set(map(spelled, values))) > 1:
        raise Unreadable.parameter(name, "is not in its plain form")
    return values[0]


def rejected(name: str, errors: Any) -> Unreadable:
    fault = Unreadable.parameter(name, "is malformed")
    if isinstance(errors, list) and isinstance(errors[0], dict):  # Not so with pydantic 1.
        fault.errors = errors
    return fault
