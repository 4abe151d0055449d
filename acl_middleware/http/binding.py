"""Pairing the policy's entries and the views' marks with an application's routes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from http import HTTPMethod

from acl_middleware.errors import PolicyError
from acl_middleware.http.marks import Mark, mark_of, view_name
from acl_middleware.http.plans import UNMAPPED, Plan, Plans
from acl_middleware.http.routes import ANY_METHOD, WEBSOCKET, AppRoute, Shape, shape, spell
from acl_middleware.names import quoted
from acl_middleware.policy import Policy, parse_rule
from acl_middleware.policy.requests import Route, Rule

Slot = tuple[AppRoute, str]
"""A route and one of its methods, which may be `WS`, or `*` for all that are not named."""


@dataclass(frozen=True)
class Coverage:
    """One line in a listing of routes."""

    method: str
    path: str
    """As a route key writes it."""
    route: AppRoute | None
    rule: Rule | None
    """None where the route is refused because it is unmapped, or mapped wrongly."""
    origin: str


class Binding:
    """The plans for a set of routes. A mistake breaks the routes that it concerns, and is listed in `problems`.

    `complete` is False while the application may still gain routes, which could make use of an idle entry.
    """

    def __init__(self, policy: Policy, routes: Sequence[AppRoute], *, complete: bool = True) -> None:
        self.problems: list[str] = []
        self._policy = policy
        self._routes = routes
        self._entries: dict[Shape, dict[str, Route]] = defaultdict(dict)
        for entry in policy.routes:
            self._entries[shape(entry.path)].update(dict.fromkeys(entry.methods, entry))
        self._plans: dict[AppRoute, dict[str, Plan]] = {route: {} for route in routes}
        self._used: set[str] = set()

        marked = self._bind_marks()
        self._bind_entries([route for route in routes if not route.group])
        # An entry meant for a catch-all route must not also open the routes beside it.
        taken = {shape(route.path) for route in routes if not route.group}
        self._bind_entries([route for route in routes if route.group and shape(route.path) not in taken])
        if complete:
            self._check_marks_against_entries(marked)
            self._check_entries_below_mounts()
        self._extend_groups()

    def plans(self, route: AppRoute) -> Plans:
        named = dict(self._plans[route])
        return Plans(named, named.pop(ANY_METHOD, UNMAPPED), named.pop(WEBSOCKET, UNMAPPED))

    def unused(self) -> list[Route]:
        return [entry for entry in self._policy.routes if entry.key not in self._used]

    def coverage(self) -> Iterator[Coverage]:
        for route in self._routes:
            if route.group:
                continue
            plans = self._plans[route]
            if route.methods is None:
                # Nothing says which methods it serves, so any entry counts as covering it.
                methods = [m for m in plans if m in (WEBSOCKET, ANY_METHOD) or plans[m] is not plans.get(ANY_METHOD)]
            else:
                methods = self._methods(route)
            for method in sorted(methods) or ([ANY_METHOD] if route.methods is None else []):
                plan = plans.get(method, UNMAPPED)
                if method != "HEAD" or "GET" not in methods or plan.rule != plans.get("GET", UNMAPPED).rule:
                    yield Coverage(method, spell(route.path), route, plan.rule, plan.origin)

    def _methods(self, route: AppRoute) -> list[str]:
        methods = route.methods
        if methods is None:
            methods = frozenset({*HTTPMethod.__members__, *self._entries.get(shape(route.path), ()), ANY_METHOD})
        return [*sorted(methods - {WEBSOCKET}), *([WEBSOCKET] if route.websocket else [])]

    def _entry(self, route: AppRoute, method: str) -> Route | None:
        entries = self._entries.get(shape(route.path), {}) if route.mappable else {}
        named = entries.get("GET" if method == "HEAD" else method)
        return named if named or method == WEBSOCKET else entries.get(ANY_METHOD)

    def _bind_marks(self) -> list[Slot]:
        marked = []
        for route in self._routes:
            plans: dict[int, Plan] = {}
            for method in self._methods(route):
                if mark := mark_of(route.view, route.view_class, None if method in (ANY_METHOD, WEBSOCKET) else method):
                    if id(mark) not in plans:
                        plans[id(mark)] = self._plan_of_mark(mark, route)
                    self._plans[route][method] = plans[id(mark)]
                    marked.append((route, method))
        return marked

    def _plan_of_mark(self, mark: Mark, route: AppRoute) -> Plan:
        origin = f"@guard on {view_name(route.view_class or route.view)}"
        try:
            rule = parse_rule(mark.value, self._policy, path_parameters=route.parameters, location=origin)
        except PolicyError as error:
            return self._broken(*error.problems)
        return self._unless_shadowed(Plan.of_mark(rule, origin, route), route)

    def _bind_entries(self, routes: Sequence[AppRoute]) -> None:
        fits: dict[tuple[str, str], list[AppRoute]] = defaultdict(list)
        plans: dict[tuple[str, AppRoute], Plan] = {}
        for route in routes:
            for method in self._methods(route):
                if method not in self._plans[route] and (entry := self._entry(route, method)):
                    if (entry.key, route) not in plans:
                        plans[entry.key, route] = self._unless_shadowed(Plan.of_entry(entry, route), route)
                    self._plans[route][method] = plans[entry.key, route]
                    self._used.add(entry.key)
                    fits[entry.key, method].append(route)
        for (key, method), rivals in fits.items():
            first = rivals[0]
            if any((route.view, route.path, route.host) != (first.view, first.path, first.host) for route in rivals):
                plan = self._broken(
                    f"The entry {quoted(key)} fits more than one route: {', '.join(map(str, rivals))}. "
                    "Give those views a @guard each."
                )
                for route in rivals:
                    self._plans[route][method] = plan

    def _unless_shadowed(self, plan: Plan, route: AppRoute) -> Plan:
        names = route.parameters
        if plan.rule and plan.rule.access == "checked" and len(set(names)) < len(names):
            return self._broken(f"The route {route} has two parameters of one name, so one is lost. Rename it.")
        return plan

    def _check_marks_against_entries(self, marked: Sequence[Slot]) -> None:
        """A mark must not quietly overrule an entry that can only have been meant for its view."""
        agreeing = set()
        for route, method in marked:
            plan, entry = self._plans[route][method], self._entry(route, method)
            if entry is None or entry.key in self._used or plan.broken:
                continue
            if entry.rule == plan.rule:
                agreeing.add(entry.key)
            else:
                self._plans[route][method] = self._broken(
                    f"The route {route} has both a @guard and the entry {quoted(entry.key)}. Keep one of the two."
                )
        self._used |= agreeing

    def _check_entries_below_mounts(self) -> None:
        """A mount's entry must not quietly stand in for a stricter one that names a path below it."""
        idle = [entry for entry in self.unused() if entry.rule.access != "public"]
        for route in self._routes:
            prefix = _outline(shape(route.path)[:-1])
            if not route.opaque or not self._plans[route] or prefix == "/":
                continue
            for entry in idle:
                if _outline(shape(entry.path)).startswith(prefix) and shape(entry.path) != shape(route.path):
                    plan = self._broken(
                        f"The entry {quoted(entry.key)} lies below {route}, which is guarded as a whole, so it would "
                        "never be checked. Remove it, or serve that path from a route of its own."
                    )
                    self._plans[route] = dict.fromkeys(self._plans[route], plan)

    def _extend_groups(self) -> None:
        for route in self._routes:  # A mount is listed before its routes.
            if route.inside and (outer := self._plans[route.inside]):
                own = self._plans[route]
                unlisted = outer.keys() - {WEBSOCKET} if route.methods is None and ANY_METHOD not in own else ()
                for method in {*self._methods(route), *unlisted} - own.keys():
                    if plan := outer.get(method, None if method == WEBSOCKET else outer.get(ANY_METHOD)):
                        own[method] = plan

    def _broken(self, *problems: str) -> Plan:
        self.problems += [problem for problem in problems if problem not in self.problems]
        return Plan(None, " ".join(problems), broken=True)


def _outline(path: Shape) -> str:
    return "".join(piece if isinstance(piece, str) else "{}" for piece in path)
