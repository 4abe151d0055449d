"""Routing for the two generic middlewares, which cannot ask the application which route it will run.

So a request matches only if every common router would read it the same way. Anything else is refused.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Final
from uuid import UUID

from werkzeug.exceptions import HTTPException
from werkzeug.routing import BaseConverter, Map, MapAdapter, Rule, ValidationError

from acl_middleware.errors import InvalidInputError
from acl_middleware.http.guards import Guard
from acl_middleware.http.incoming import Incoming
from acl_middleware.http.overrides import OVERRIDDEN, overriding_methods
from acl_middleware.http.parameters import CANONICAL
from acl_middleware.http.pipeline import Settings
from acl_middleware.http.plans import Plan
from acl_middleware.http.routes import ANY_METHOD, WEBSOCKET, AppRoute, shape
from acl_middleware.policy.requests import Route

if TYPE_CHECKING:
    from acl_middleware.acl import ACL

Match = tuple[Plan, dict[str, Any]]

NO_ENTRY: Final = Plan(None, "the route is not mapped: no entry under [routes] matches the request exactly.")
UNCLEAR: Final = Plan(None, "routers differ on which route this path leads to.")

_UNCLEAR_PATH: Final = re.compile(r"//|/\.\.?(?:/|$)|[\x00-\x1f\x7f\ud800-\udfff\ufffd]")


class _Int(BaseConverter):
    # Loose on purpose: `007` must be refused here, and not fall through to a wider entry.
    regex = r"\d+"
    weight = 50

    def to_python(self, value: str) -> int:
        if not CANONICAL["int"].fullmatch(value):
            raise ValidationError
        return int(value)


class _UUID(BaseConverter):
    regex = r"[0-9A-Fa-f]{8}(?:-?[0-9A-Fa-f]{4}){3}-?[0-9A-Fa-f]{12}"
    weight = 50

    def to_python(self, value: str) -> UUID:
        if not CANONICAL["uuid"].fullmatch(value):
            raise ValidationError
        return UUID(value)


class _Path(BaseConverter):
    regex = ".*?"
    weight = 200
    part_isolating = False


class MapGuard(Guard):
    """The guard of a generic middleware."""

    def __init__(self, acl: ACL, settings: Settings, *, asynchronous: bool) -> None:
        super().__init__(acl, settings, asynchronous=asynchronous)
        entries = acl.policy.routes
        plans = {entry.key: Plan.of_entry(entry) for entry in entries}
        # Each with the length of its literal text: the longer, the narrower.
        self._catch_alls = {
            plans[entry.key]: sum(len(piece) for piece in entry.path if isinstance(piece, str))
            for entry in entries
            if True in shape(entry.path)
        }
        wide = [entry for entry in entries if ANY_METHOD in entry.methods]
        self._named: dict[str, MapAdapter] = {}
        for method in {method for entry in entries for method in entry.methods} - {ANY_METHOD, WEBSOCKET}:
            named = [entry for entry in entries if method in entry.methods]
            taken = {shape(entry.path) for entry in named}
            self._named[method] = _router([*named, *(e for e in wide if shape(e.path) not in taken)], plans)
        if "GET" in self._named:
            self._named["HEAD"] = self._named["GET"]
        self._other = _router(wide, plans)
        self._websocket = _router([entry for entry in entries if WEBSOCKET in entry.methods], plans)

    def _routes(self) -> Sequence[AppRoute]:
        raise InvalidInputError(
            "WSGIMiddleware and ASGIMiddleware cannot list an application's routes; only protect() can."
        )

    def _locate(self, incoming: Incoming, path: str, misreading: str | None = None) -> Plan:
        """Find the plan for a path below the application's root, and give the request its path parameters.

        `misreading` is another path that some routers would take this one for.
        """
        path = path or "/"
        if not path.startswith("/") or _UNCLEAR_PATH.search(path):
            return UNCLEAR
        router = self._websocket if incoming.websocket else self._named.get(incoming.method.upper(), self._other)
        plan, incoming.values = _match(router, path)
        if plan.rule is None:
            return plan
        if misreading is not None:
            rival = _match(router, misreading)[0]
            if rival.rule and (rival.rule != plan.rule or plan.rule.access == "checked"):
                return UNCLEAR
        if plan in self._catch_alls:
            # Some routers ignore a final slash, so a catch-all must not take in the path of a narrower entry.
            rival = _match(router, path[:-1] if path.endswith("/") else f"{path}/")[0]
            if rival.rule not in (None, plan.rule) and self._catch_alls.get(rival, math.inf) > self._catch_alls[plan]:
                return UNCLEAR
        for method in () if incoming.websocket else overriding_methods(incoming):
            if _match(self._named.get(method, self._other), path)[0] is not plan:
                return OVERRIDDEN
        return plan


def _router(entries: Iterable[Route], plans: dict[str, Plan]) -> MapAdapter:
    rules = []
    for entry in entries:
        # Werkzeug allows fewer names than a route key does, so the parameters go by position.
        pieces = (p if isinstance(p, str) else f"<{p.converter}:p{n}>" for n, p in enumerate(entry.path))
        names = {f"p{n}": p.name for n, p in enumerate(entry.path) if not isinstance(p, str)}
        rules.append(Rule("".join(pieces), endpoint=(plans[entry.key], tuple(names.items()))))
    converters = {"str": BaseConverter, "int": _Int, "uuid": _UUID, "path": _Path}
    return Map(rules, converters=converters, merge_slashes=False, redirect_defaults=False).bind("")


def _match(router: MapAdapter, path: str) -> Match:
    try:
        (plan, names), values = router.match(path)
    except HTTPException:
        return NO_ENTRY, {}
    return plan, {name: values[position] for position, name in names}
