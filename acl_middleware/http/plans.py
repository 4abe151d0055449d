"""What to do with the requests for one route and method, worked out before they come."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final

from acl_middleware.http.routes import AppRoute, parameter_names
from acl_middleware.policy.requests import PathParameter, Placeholder, Route, Rule
from acl_middleware.policy.route_rules import reads_body


@dataclass(slots=True, eq=False)
class Plan:
    rule: Rule | None
    """None refuses every request."""
    origin: str
    """The entry's key or the view's @guard; with no rule, the reason for refusing."""
    parameters: Mapping[str, PathParameter] = field(default_factory=dict)
    """By the name that the rule uses: the application's name for it, and the type that the entry states."""
    route: AppRoute | None = None
    broken: bool = False
    """The origin is a mistake in the policy. That is an error, which not even report mode lets through."""
    public: bool = field(init=False)
    reads_body: bool = field(init=False)
    shortcut: tuple[str, str, PathParameter] | None = field(init=False)
    """For the commonest rule, an action on `prefix{name}` and no more: those three."""

    def __post_init__(self) -> None:
        self.public = self.rule is not None and self.rule.access == "public"
        self.reads_body = self.rule is not None and reads_body(self.rule)
        self.shortcut = None
        match self.rule:
            case Rule("checked", str(action), (str(prefix), Placeholder("path", name)), None, None, None):
                self.shortcut = action, prefix, self.parameters[name]

    @classmethod
    def of_entry(cls, entry: Route, route: AppRoute | None = None) -> Plan:
        stated = [piece for piece in entry.path if isinstance(piece, PathParameter)]
        names = parameter_names((route or entry).path)
        paired = {ours.name: PathParameter(name, ours.converter) for ours, name in zip(stated, names, strict=True)}
        return cls(entry.rule, entry.key, paired, route)

    @classmethod
    def of_mark(cls, rule: Rule, origin: str, route: AppRoute) -> Plan:
        spanning = {p.name for p in route.path if isinstance(p, PathParameter) and p.converter == "path"}
        parameters = {name: PathParameter(name, "path" if name in spanning else "str") for name in route.parameters}
        return cls(rule, origin, parameters, route)


UNMAPPED: Final = Plan(None, "the route is not mapped. Give it an entry under [routes], or give its view a @guard.")


@dataclass(slots=True)
class Plans:
    """The plans of one route."""

    named: dict[str, Plan] = field(default_factory=dict)
    other: Plan = UNMAPPED
    websocket: Plan = UNMAPPED

    def http(self, method: str) -> Plan:
        return self.named.get(method) or self.named.get(method.upper(), self.other)
