"""What to do with the requests for one route and method, worked out before they come."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final

from acl_middleware.http.routes import AppRoute, parameter_names
from acl_middleware.policy.requests import PathParameter, Route, Rule
from acl_middleware.policy.route_rules import reads_body


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    rule: Rule | None
    """None refuses every request."""
    origin: str
    """The entry's key or the view's @guard; with no rule, the reason for refusing."""
    parameters: Mapping[str, PathParameter] = field(default_factory=dict)
    """By the name that the rule uses: the application's name for it, and the type that the entry states."""
    route: AppRoute | None = None
    reads_body: bool = False
    broken: bool = False
    """The origin is a mistake in the policy. That is an error, which not even report mode lets through."""

    @classmethod
    def of_entry(cls, entry: Route, route: AppRoute | None = None) -> Plan:
        stated = [piece for piece in entry.path if isinstance(piece, PathParameter)]
        names = parameter_names((route or entry).path)
        paired = {ours.name: PathParameter(name, ours.converter) for ours, name in zip(stated, names, strict=True)}
        return cls(entry.rule, entry.key, paired, route, reads_body(entry.rule))

    @classmethod
    def of_mark(cls, rule: Rule, origin: str, route: AppRoute) -> Plan:
        spanning = {p.name for p in route.path if isinstance(p, PathParameter) and p.converter == "path"}
        parameters = {name: PathParameter(name, "path" if name in spanning else "str") for name in route.parameters}
        return cls(rule, origin, parameters, route, reads_body(rule))


UNMAPPED: Final = Plan(None, "the route is not mapped. Give it an entry under [routes], or give its view a @guard.")


@dataclass(slots=True)
class Plans:
    """The plans of one route."""

    named: dict[str, Plan] = field(default_factory=dict)
    other: Plan = UNMAPPED
    websocket: Plan = UNMAPPED

    def http(self, method: str) -> Plan:
        return self.named.get(method) or self.named.get(method.upper(), self.other)
