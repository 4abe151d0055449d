"""What to do with the requests for one route and method, worked out before they come."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final

from acl_middleware.http.routing.inputs import Input, declared_in, need_body
from acl_middleware.http.routing.routes import AppRoute, Path, parameter_names
from acl_middleware.policy.requests import PathParameter, Placeholder, Route, Rule
from acl_middleware.policy.route_rules import reads_body


@dataclass(frozen=True)
class Fence:
    """Paths that belong to a narrower rule or @guard, though a wide route could serve them."""

    pattern: re.Pattern[str]
    loose: re.Pattern[str]
    """For a path with its dots and slashes resolved. It ignores letter case, as some file systems do."""
    exact: bool
    """If not, a path that matches as it stands was passed on by the narrower route's converters."""
    origin: str


@dataclass(slots=True, eq=False)
class Plan:
    rule: Rule | None
    """None refuses every request."""
    origin: str
    """The rule's key or the view's @guard; with no rule, the reason for refusing."""
    parameters: Mapping[str, PathParameter] = field(default_factory=dict)
    """By the name that the rule uses: the application's name for it, and the type that the rule states."""
    route: AppRoute | None = None
    broken: bool = False
    """The origin is a mistake in the policy. That is an error, which not even report mode lets through."""
    unclear: bool = False
    """The request is refused for how it is written, and not for want of a rule."""
    serves: AppRoute | None = None
    """The route whose handler runs. It differs from `route` where a mount's rule covers it."""
    fences: Sequence[Fence] = ()
    prefix: Path | None = None
    """For the rule of a prefix: all the paths below that."""
    rivals: Mapping[str, Sequence[Input]] = field(init=False)
    """For a mount's parameter, the handler's parameters of that name that come from elsewhere."""
    public: bool = field(init=False)
    reads_body: bool = field(init=False)

    def __post_init__(self) -> None:
        self.public = self.rule is not None and self.rule.access == "public"
        self.reads_body = self.rule is not None and reads_body(self.rule)
        self.rivals = {}
        if self.rule and self.rule.access == "checked" and self.serves and self.serves.inputs:
            self._follow_inputs(self.rule, self.serves)

    def _follow_inputs(self, rule: Rule, route: AppRoute) -> None:
        mounted = route.parameters if route.opaque else route.inside.parameters if route.inside else ()
        self.rivals = {
            name: rivals
            for name in mounted
            if (rivals := [each for each in self.inputs(name) if each.kind == "parameter" and each.source != "path"])
        }
        self.reads_body |= any(map(need_body, self.rivals.values()))
        for piece in (*(rule.object or ()), *(rule.within or ()), *(rule.restriction or ())):
            if isinstance(piece, Placeholder) and piece.source == "query":
                inputs = self.inputs(piece.name)
                self.reads_body |= need_body(inputs) and not declared_in(inputs, ["query"])

    def inputs(self, name: str) -> Sequence[Input]:
        return self.serves.inputs(name) if self.serves and self.serves.inputs else ()

    def same_as(self, other: Plan) -> bool:
        return (self.rule, self.origin) == (other.rule, other.origin)

    def within_fences(self, path: str) -> Plan:
        """This plan, or a refusal if the path, which is below the application's root, is another's to decide."""
        resolved = posixpath.normpath("/" + path.replace("\\", "/").lstrip("/"))
        for fence in self.fences:
            disguised = fence.loose.fullmatch(resolved) or fence.loose.fullmatch(f"{resolved}/")
            if fence.exact if fence.pattern.fullmatch(path) else disguised:
                return Plan(None, f"the path belongs to {fence.origin}, but leads to {self.serves}.")
        return self

    @classmethod
    def of_line(cls, line: Route, route: AppRoute | None = None, prefix: Path | None = None) -> Plan:
        stated = [piece for piece in line.path if isinstance(piece, PathParameter)]
        names = parameter_names((route or line).path)[: len(stated)]
        paired = {ours.name: PathParameter(name, ours.converter) for ours, name in zip(stated, names, strict=True)}
        return cls(line.rule, line.key, paired, route, prefix=prefix)

    @classmethod
    def of_mark(cls, rule: Rule, origin: str, route: AppRoute) -> Plan:
        spanning = {p.name for p in route.path if isinstance(p, PathParameter) and p.converter == "path"}
        parameters = {name: PathParameter(name, "path" if name in spanning else "str") for name in route.parameters}
        return cls(rule, origin, parameters, route)


UNMAPPED: Final = Plan(None, "the route is not mapped. Give it a rule under [routes], or give its view a @guard.")
OVERRIDDEN: Final = Plan(
    None,
    "the request asks to be run as another method. Install the method-override middleware in front of the guard.",
    unclear=True,
)


@dataclass(slots=True)
class Plans:
    """The plans of one route."""

    named: dict[str, Plan] = field(default_factory=dict)
    other: Plan = UNMAPPED
    websocket: Plan = UNMAPPED

    def http(self, method: str) -> Plan:
        return self.named.get(method) or self.named.get(method.upper(), self.other)
