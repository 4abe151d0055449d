"""Routing for the two generic middlewares, which cannot ask the application which route it will run.

So a request matches only if every common router would read it the same way. Anything else is refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, Final
from uuid import UUID

from werkzeug.exceptions import HTTPException
from werkzeug.routing import BaseConverter, Map, MapAdapter, Rule

from acl_middleware.http.routing.plans import Plan
from acl_middleware.http.routing.routes import ANY_METHOD, CANONICAL, WEBSOCKET, shape, spell
from acl_middleware.policy.requests import Route

Match = tuple[Plan, dict[str, Any] | None]
"""No values if a number or a UUID among them is not in its plain form."""

NO_RULE: Final = Plan(None, "the route is not mapped: no rule under [routes] matches the request exactly.")
UNCLEAR: Final = Plan(None, "routers differ on which route this path leads to.", unclear=True)

_UNCLEAR_PATH: Final = re.compile(r"//|/\.\.?(?:/|$)|[\x00-\x1f\x7f\ud800-\udfff\ufffd]")


class _Int(BaseConverter):
    # All that `int()` or pydantic takes, so that `+7` is refused here and does not fall through to a wider rule.
    regex = r"\s*[+-]?\d[\d_]*(?:\.0*)??\s*?"
    weight = 50

    def to_python(self, value: str) -> int | None:
        return int(value) if CANONICAL["int"].fullmatch(value) and value[0] != "-" else None


class _UUID(BaseConverter):
    # Likewise for `UUID()`, which drops `urn:`, `uuid:`, braces and hyphens, and gives 32 characters to `int()`.
    regex = (
        r"(?:(?:[-{}]*+[\dA-Fa-f\s+_xX]){32}[-{}]*?"
        r"|(?=.{36})[-{}\dA-Fa-f\s+_xXurni]*+(?:(?<=urn)|(?<=uuid)):[-{}\dA-Fa-f\s+_xXurni:]*)"
    )
    weight = 50

    def to_python(self, value: str) -> UUID | None:
        return UUID(value) if CANONICAL["uuid"].fullmatch(value) else None


class _Path(BaseConverter):
    regex = ".*?"
    weight = 200
    part_isolating = False


class RouteMap:
    def __init__(self, lines: Sequence[Route]) -> None:
        plans = {line.key: Plan.of_line(line) for line in lines}
        self._widths = {plans[line.key]: _width(line) for line in lines}
        wide = [line for line in lines if ANY_METHOD in line.methods]
        self._named: dict[str, MapAdapter] = {}
        for method in {method for line in lines for method in line.methods} - {ANY_METHOD, WEBSOCKET}:
            named = [line for line in lines if method in line.methods]
            taken = {shape(line.path) for line in named}
            self._named[method] = _router([*named, *(e for e in wide if shape(e.path) not in taken)], plans)
        if "GET" in self._named:
            self._named["HEAD"] = self._named["GET"]
        self._other = _router(wide, plans)
        self._websocket = _router([line for line in lines if WEBSOCKET in line.methods], plans)

    def find(self, method: str, websocket: bool, path: str) -> tuple[Plan, dict[str, Any]]:
        """The plan for a path below the application's root, and the path's parameters."""
        path = path or "/"
        if not path.startswith("/") or _UNCLEAR_PATH.search(path):
            return UNCLEAR, {}
        router = self._websocket if websocket else self._named.get(method.upper(), self._other)
        plan, values = _match(router, path)
        if values is None:
            return UNCLEAR, {}
        if plan.rule is not None and (self._widths[plan][0] or path.endswith("/")):
            # Some routers ignore a final slash, so a rule must not take in the path of a narrower one.
            rival = _match(router, path[:-1] or "/" if path.endswith("/") else f"{path}/")[0]
            if rival.rule not in (None, plan.rule) and self._widths[rival] < self._widths[plan]:
                return UNCLEAR, {}
        return plan, values


def _width(line: Route) -> tuple[int, ...]:
    """Sorts narrower rules first. It starts with 1 for a catch-all, where more literal text is narrower."""
    if True in shape(line.path):
        return 1, -sum(len(piece) for piece in line.path if isinstance(piece, str))
    segments = spell(line.path).strip("/").split("/")
    return 0, *(2 if re.fullmatch(r"\{\w+\}", segment) else int("{" in segment) for segment in segments)


def _router(lines: Iterable[Route], plans: dict[str, Plan]) -> MapAdapter:
    rules = []
    for line in lines:
        # Werkzeug allows fewer names than a route key does, so the parameters go by position.
        pieces = (p if isinstance(p, str) else f"<{p.converter}:p{n}>" for n, p in enumerate(line.path))
        names = {f"p{n}": p.name for n, p in enumerate(line.path) if not isinstance(p, str)}
        rules.append(Rule("".join(pieces), endpoint=(plans[line.key], tuple(names.items()))))
    converters = {"str": BaseConverter, "int": _Int, "uuid": _UUID, "path": _Path}
    return Map(rules, converters=converters, merge_slashes=False, redirect_defaults=False).bind("")


def _match(router: MapAdapter, path: str) -> Match:
    try:
        (plan, names), values = router.match(path)
    except HTTPException:
        return NO_RULE, {}
    return plan, None if None in values.values() else {name: values[position] for position, name in names}
