"""What the OpenAPI document says of guarded operations, where `identify` is a dependency."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, Final

from fastapi import FastAPI

from acl_middleware.http.not_found import may_answer_404
from acl_middleware.http.routing.pairing import Pairing
from acl_middleware.policy import Policy
from acl_middleware.policy.requests import Rule
from acl_starlette.routes import app_routes

Document = dict[str, Any]

_DESCRIPTIONS: Final = {"401": "Not authenticated", "403": "Not allowed", "404": "Not found"}
_CONTENT: Final = {"application/json": {"schema": {"type": "object", "properties": {"detail": {"type": "string"}}}}}


class GuardedDocument:
    """Stands in for the `openapi` method of the protected application, or of one that is mounted at `prefix`."""

    def __init__(self, app: FastAPI, prefix: str, root: FastAPI, policy: Policy, depends: Any) -> None:
        self._original = app.openapi
        self._prefix = prefix
        self._root = root
        self._policy = policy
        self._depends = depends
        self._completed: Document | None = None

    def __call__(self) -> Document:
        document = self._original()
        if document is not self._completed:  # FastAPI keeps it until the routes change.
            self._complete(document)
            self._completed = document
        return document

    def _complete(self, document: Document) -> None:
        sample = FastAPI()
        sample.add_api_route("/", lambda: None, dependencies=[self._depends])
        described = sample.openapi()
        for operation, rule, path in self._guarded(document):
            _add_credentials(operation, deepcopy(described["paths"]["/"]["get"]), path)
            for status in ("401", "403", "404") if may_answer_404(self._policy, rule) else ("401", "403"):
                response = {"description": _DESCRIPTIONS[status], "content": deepcopy(_CONTENT)}
                operation.setdefault("responses", {}).setdefault(status, response)
            for kind, components in described.get("components", {}).items():
                for name, component in components.items():
                    document.setdefault("components", {}).setdefault(kind, {}).setdefault(name, component)

    def _guarded(self, document: Document) -> Iterator[tuple[Document, Rule, str]]:
        rules: dict[tuple[str, str], Rule | None] = {}
        for line in Pairing(self._policy, app_routes(self._root)).coverage():
            rules.setdefault((line.method, _without_converters(line.path)), line.rule)
        for path, operations in document.get("paths", {}).items():
            path = _without_converters(self._prefix + path)
            for method, operation in operations.items():
                rule = rules.get((method.upper(), path), rules.get(("GET", path)) if method == "head" else None)
                if rule and rule.access != "public":
                    yield operation, rule, path


def _without_converters(path: str) -> str:
    return re.sub(r":\w+\}", "}", path)


def _add_credentials(operation: Document, sample: Document, path: str) -> None:
    schemes = {name for each in operation.get("security", ()) for name in each}
    _extend(operation, "security", (each for each in sample.get("security", ()) if schemes.isdisjoint(each)))
    known = {(each.get("in"), each.get("name")) for each in operation.get("parameters", ())}
    known.update(("query", name) for name in re.findall(r"\{(\w+)", path))
    new = (each for each in sample.get("parameters", ()) if each["in"] != "path")
    _extend(operation, "parameters", (each for each in new if (each["in"], each["name"]) not in known))


def _extend(operation: Document, key: str, items: Iterable[Document]) -> None:
    for item in items:
        operation.setdefault(key, []).append(item)
