"""Pairing the lines of `[routes]` and the views' marks with an application's routes."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from http import HTTPMethod

from acl_middleware.errors import PolicyError
from acl_middleware.http.routing import unused_guards
from acl_middleware.http.routing.decorator import Mark, Stray, mark_of, view_name
from acl_middleware.http.routing.plans import UNMAPPED, Fence, Plan, Plans
from acl_middleware.http.routing.prefixes import any_spelling, find_prefixes, outline
from acl_middleware.http.routing.routes import (
    ANY_METHOD,
    WEBSOCKET,
    AppRoute,
    Path,
    Shape,
    covers,
    parameter_names,
    pattern,
    shape,
    spell,
)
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


class Pairing:
    """The plans for a set of routes. A mistake breaks the routes that it concerns, and is listed in `problems`.

    `complete` is False while the application may still gain routes, which could make use of an idle rule.
    """

    def __init__(self, policy: Policy, routes: Sequence[AppRoute], *, complete: bool = True) -> None:
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self._policy = policy
        self._routes = routes
        self._lines: dict[Shape, dict[str, Route]] = defaultdict(dict)
        for line in policy.routes:
            self._lines[shape(line.path)].update(dict.fromkeys(line.methods, line))
        self._plans: dict[AppRoute, dict[str, Plan]] = {route: {} for route in routes}
        self._used: set[str] = set()
        self._by_line: dict[Slot, str] = {}
        self._prefixes = find_prefixes(policy.routes, routes)

        marked = self._bind_marks()
        self._bind_lines([route for route in routes if not route.group])
        # A rule meant for a catch-all route must not also open the routes beside it.
        taken = {shape(route.path) for route in routes if not route.group}
        self._bind_lines([route for route in routes if route.group and shape(route.path) not in taken])
        if complete:
            self._check_marks_against_lines(marked)
        self._extend_groups(skip=self._bind_prefixes())
        self._check_strays(marked)
        if complete:
            self._check_idle_lines()

    def plans(self, route: AppRoute) -> Plans:
        named = {}
        plans = self._plans[route]
        unlisted = {m for line in self._policy.routes for m in line.methods} if ANY_METHOD in plans else set()
        for method in {*plans, *unlisted - {WEBSOCKET}}:
            plan = plans.get(method) or plans[ANY_METHOD]
            fences = self._fences(route, method, plan) if True in shape(route.path) else ()
            named[method] = replace(plan, serves=route, fences=(*fences, *self._prefix_fences(route, method, plan)))
        return Plans(named, named.pop(ANY_METHOD, UNMAPPED), named.pop(WEBSOCKET, UNMAPPED))

    def unused(self) -> list[Route]:
        return [line for line in self._policy.routes if line.key not in self._used]

    def prefix_keys(self) -> set[str]:
        return {line.key for prefix in self._prefixes for line in prefix.lines.values()}

    def coverage(self) -> Iterator[Coverage]:
        for route in self._routes:
            if route.group:
                continue
            plans = self._plans[route]
            if route.methods is None:
                # Nothing says which methods it serves, so any rule counts as covering it.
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
            methods = frozenset({*HTTPMethod.__members__, *self._lines.get(shape(route.path), ()), ANY_METHOD})
        return [*sorted(methods - {WEBSOCKET}), *([WEBSOCKET] if route.websocket else [])]

    def _line(self, route: AppRoute, method: str) -> Route | None:
        return _for_method(self._lines.get(shape(route.path), {}) if route.mappable else {}, method)

    def _bind_marks(self) -> list[Slot]:
        marked = []
        for route in self._routes:
            plans: dict[int, Plan] = {}
            for method in self._methods(route):
                if mark := mark_of(route.view, route.view_class, _named(method)):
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

    def _bind_lines(self, routes: Sequence[AppRoute]) -> None:
        fits: dict[tuple[str, str], list[AppRoute]] = defaultdict(list)
        plans: dict[tuple[str, AppRoute], Plan] = {}
        for route in routes:
            for method in self._methods(route):
                if method not in self._plans[route] and (line := self._line(route, method)):
                    if (line.key, route) not in plans:
                        plans[line.key, route] = self._unless_shadowed(Plan.of_line(line, route), route)
                    self._plans[route][method] = plans[line.key, route]
                    self._used.add(line.key)
                    self._by_line[route, method] = line.key
                    fits[line.key, method].append(route)
            if route.preflight and (line := self._line(route, "OPTIONS")) and line.methods == {"OPTIONS"}:
                self._used.add(line.key)
        for (key, method), rivals in fits.items():
            if not all(_alike(route, rivals[0]) for route in rivals):
                plan = self._broken(
                    f"The route rule {quoted(key)} fits more than one route: {', '.join(map(str, rivals))}. "
                    "Give those views a @guard each."
                )
                for route in rivals:
                    self._plans[route][method] = plan

    def _bind_prefixes(self) -> set[AppRoute]:
        """Returns the routes for which a prefix is nearer than any mount that has a rule."""
        claimed = set()
        for route in self._routes:
            prefix = next((prefix for prefix in self._prefixes if prefix.holds(route.path)), None)
            mount = route.inside
            while mount and not self._plans[mount]:
                mount = mount.inside
            if prefix is None or route.group or not route.mappable:
                continue
            if mount and len(outline(mount.path)) >= len(outline(prefix.below)):
                continue
            claimed.add(route)
            own = self._plans[route]
            plans: dict[str, Plan] = {}
            unlisted = prefix.lines.keys() - {WEBSOCKET} if route.methods is None and ANY_METHOD not in own else ()
            for method in {*self._methods(route), *unlisted} - own.keys():
                if line := _for_method(prefix.lines, method):
                    if line.key not in plans:
                        plans[line.key] = self._unless_shadowed(Plan.of_line(line, route, prefix.below), route)
                    own[method] = plans[line.key]
                    self._used.add(line.key)
        return claimed

    def _unless_shadowed(self, plan: Plan, route: AppRoute) -> Plan:
        names = route.parameters
        if plan.route is not None and plan.route is not route:
            # A mount's rule is concerned with the mount's own parameters, of which the last is the rest of the path.
            own = set(plan.route.parameters) - {parameter_names(plan.route.path)[-1]}
            names = [name for name in names if name in own]
        if plan.rule and plan.rule.access == "checked" and len(set(names)) < len(names):
            return self._broken(f"The route {route} has two parameters of one name, so one is lost. Rename it.")
        return plan

    def _check_marks_against_lines(self, marked: Sequence[Slot]) -> None:
        """A mark must not quietly overrule a rule that can only have been meant for its view."""
        agreeing = set()
        applied = {(key, method) for (_, method), key in self._by_line.items()}
        for route, method in marked:
            plan, line = self._plans[route][method], self._line(route, method)
            if line is None or plan.broken:
                continue
            names_it = method in line.methods and line.rule.access != "public" and (line.key, method) not in applied
            if line.key in self._used and not names_it:
                continue
            if line.rule == plan.rule:
                agreeing.add(line.key)
            else:
                self._plans[route][method] = self._broken(
                    f"The route {route} has both a @guard and the route rule {quoted(line.key)}. Keep one of the two."
                )
        self._used |= agreeing

    def _check_strays(self, marked: Sequence[Slot]) -> None:
        """A mark that cannot be applied must not leave its route to something wider."""
        slots = set(marked)
        in_use = {id(mark_of(route.view, route.view_class, _named(method))) for route, method in marked}
        for route in self._routes:
            plans = self._plans[route]
            hidden = [
                *route.strays,
                *(() if route.opaque or route.view_class else unused_guards.under_decorators(route.view)),
            ]
            for method in () if route.group else self._methods(route):
                plan = plans.get(method)
                on_view = unused_guards.on_view(route, _named(method), (route, method) in slots) if plan else ()
                for stray in (*hidden, *on_view):
                    if stray.shared and (id(stray.mark) in in_use or not plan):
                        continue
                    if stray.overridable and (route, method) in self._by_line:
                        continue
                    problem = f"The @guard on {stray.where} does not apply to {route}. {stray.advice}"
                    if not self._satisfies(plan, stray, route):
                        plans[method] = self._broken(problem)
                    elif stray in route.strays and not stray.shared and problem not in self.warnings:
                        self.warnings.append(problem)

    def _satisfies(self, plan: Plan | None, stray: Stray, route: AppRoute) -> bool:
        if stray.mark.value == "public" or (plan and plan.broken):
            return True
        try:
            rule = parse_rule(stray.mark.value, self._policy, path_parameters=route.parameters, location=stray.where)
        except PolicyError:
            return False
        return plan is not None and plan.rule == rule

    def _check_idle_lines(self) -> None:
        """A wide rule or mark must not quietly stand in for a stricter rule that names some of its paths."""
        mounts = {shape(route.path) for route in self._routes if route.group}
        prefixes = self.prefix_keys()  # Their fences keep requests from a wider route.
        for line in self._policy.routes:
            idle = line.key not in self._used
            if line.rule.access == "public" or line.key in prefixes or not (idle or shape(line.path) in mounts):
                continue
            for route in self._routes:
                if route.group or not (covers(line.path, route.path) or (idle and covers(route.path, line.path))):
                    continue
                for method, plan in self._plans[route].items():
                    if _names(line, method) and _overrules(plan, line.path, line.rule) and not _inner(route, line):
                        self._plans[route][method] = self._broken(
                            f"The route rule {quoted(line.key)} would never be checked on {route}, where "
                            f"{quoted(plan.origin)} decides. Remove it, or give each of its paths a route and a rule."
                        )

    def _fences(self, route: AppRoute, method: str, plan: Plan) -> Iterator[Fence]:
        """What is narrower than a wide route, which a request might reach it in place of."""
        neighbours = [other for other in self._routes if other.host == route.host]
        elsewhere = {shape(other.path) for other in self._routes} - {shape(other.path) for other in neighbours}
        claims = [
            (line.path, line.rule, quoted(line.key))
            for line in self._policy.routes
            if _names(line, method) and shape(line.path) not in elsewhere and not _inner(route, line)
        ]
        for prefix in self._prefixes:
            if (line := _for_method(prefix.lines, method)) and not _inner(route, line):
                for path in filter(None, (prefix.stem, prefix.below)):
                    if _overrules(plan, path, line.rule) and covers(route.path, path):
                        # Always exact: a prefix is no route, whose converters could have passed the path on.
                        yield _fence(path, True, quoted(line.key))
        for other in neighbours:
            theirs = self._plans[other].get(method)
            if not theirs or theirs.prefix or (other, method) in self._by_line:
                continue
            if theirs.rule and theirs.route is other:
                claims.append((other.path, theirs.rule, f"the {theirs.origin}"))
        for path, rule, origin in claims:
            if _overrules(plan, path, rule) and covers(route.path, path):
                yield _fence(path, (route.opaque and not route.folder) or False not in shape(path), origin)

    def _prefix_fences(self, route: AppRoute, method: str, plan: Plan) -> Iterator[Fence]:
        """`/orgs/{org}/files`, which has no rule of its own, must not serve `/orgs/acme/**` by a wider one."""
        for prefix in self._prefixes if plan.prefix or plan.route is not route else ():
            line = _for_method(prefix.lines, method)
            if line and prefix.lies_within(route.path) and _overrules(plan, prefix.below, line.rule):
                for path in (prefix.stem, prefix.below):
                    loose = pattern(path, flags=re.IGNORECASE, text=any_spelling)
                    yield Fence(pattern(path), loose, True, quoted(line.key))

    def _extend_groups(self, skip: set[AppRoute]) -> None:
        for route in self._routes:  # A mount is listed before its routes.
            if route.inside and route not in skip and (outer := self._plans[route.inside]):
                own = self._plans[route]
                unlisted = outer.keys() - {WEBSOCKET} if route.methods is None and ANY_METHOD not in own else ()
                for method in {*self._methods(route), *unlisted} - own.keys():
                    if plan := outer.get(method, None if method == WEBSOCKET else outer.get(ANY_METHOD)):
                        own[method] = self._unless_shadowed(plan, route)

    def _broken(self, *problems: str) -> Plan:
        self.problems += [problem for problem in problems if problem not in self.problems]
        return Plan(None, " ".join(problems), broken=True)


def _named(method: str) -> str | None:
    return None if method in (ANY_METHOD, WEBSOCKET) else method


def _for_method(lines: Mapping[str, Route], method: str) -> Route | None:
    named = lines.get("GET" if method == "HEAD" else method)
    return named if named or method == WEBSOCKET else lines.get(ANY_METHOD)


def _names(line: Route, method: str) -> bool:
    wide = method != WEBSOCKET and ANY_METHOD in line.methods
    return wide or ("GET" if method == "HEAD" else method) in line.methods


def _alike(one: AppRoute, other: AppRoute) -> bool:
    same_spelling = bool(one.spelling) and one.spelling == other.spelling
    return (one.path, one.host) == (other.path, other.host) and (same_spelling or one.view == other.view)


def _overrules(plan: Plan, path: Path, rule: Rule) -> bool:
    """Whether a plan is wider than a path whose own rule may be stricter."""
    if plan.route is None or rule.access == "public" or rule == plan.rule:
        return False
    reach = plan.prefix or plan.route.path
    return shape(reach) != shape(path) and covers(reach, path)


def _fence(path: Path, exact: bool, origin: str) -> Fence:
    return Fence(pattern(path), pattern(path, r"[-+\s\d_.eE]+", re.IGNORECASE), exact, origin)


def _inner(route: AppRoute, line: Route) -> bool:
    """Whether an application that is mounted at the root, and so sees the same paths, checks the rule itself."""
    at_root = shape(route.path) == ("/", True)
    return at_root and any(line in policy.routes for policy in route.inner_policies)
