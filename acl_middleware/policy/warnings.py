"""Warnings about the policy as a whole: what is valid, but never takes effect.

Code can add routes with `@guard` and ask for any action, so a policy with no routes is given the benefit of the doubt.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Set
from itertools import combinations

from acl_middleware.names import ANY_CONTROLLER, quoted, split_action
from acl_middleware.policy.actions import Actions
from acl_middleware.policy.model import BeforeRule, Policy
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.report import Part
from acl_middleware.policy.requests import Pattern, Restriction, Route

Segments = tuple[str, ...]

_RULES_COMPARED = 20
"""`before` rules of one declaration that are compared in pairs."""


def warn_of_unused_actions(policy: Policy, actions: Actions, listed: Set[str]) -> None:
    if not policy.routes:
        return
    used = {*listed, *_routed(policy)}
    used.update(actions.expansions[expansion] for expansion in used & actions.expansions.keys())
    for controller in policy.controllers.values():
        for declaration in controller.declarations.values():
            name = declaration.qualified
            node = actions.nodes[name]
            # A template or an `allow` shows that code is meant to ask; so does being in user_actions.conf.
            for_code = declaration.template or declaration.allow or node.part.is_conf
            if not (name in used or name in actions.expansions or for_code):
                node.warn(
                    f"Action {quoted(name)} is unused: no route, 'before' rule or restriction names it. "
                    "Remove it, unless @guard or your code asks for it."
                )


def _routed(policy: Policy) -> Iterator[str]:
    """The declarations that deciding a route can consult."""
    asked: dict[str, set[str]] = defaultdict(set)  # By action name: the controllers that it is asked of.
    asked_below: dict[str, set[str]] = defaultdict(set)  # The same, where it may be any that extends them.
    for route in policy.routes:
        if route.rule.action:
            qualifier, name = split_action(route.rule.action)
            controller, colon, _ = str(route.rule.object[0] if route.rule.object else "").partition(":")
            asked[name].update(policy.controllers[controller if colon else qualifier or ANY_CONTROLLER].chain)
            if route.rule.resolver:
                asked_below[name].add(qualifier or ANY_CONTROLLER)
            elif route.rule.by:
                asked_below[name].add(controller)
    for owner in policy.controllers.values():
        for name, declaration in owner.declarations.items():
            if owner.name in asked[name] or not asked_below[name].isdisjoint(owner.chain):
                yield declaration.qualified


def warn_of_shadowed_rules(policy: Policy, actions: Actions) -> None:
    for controller in policy.controllers.values():
        for declaration in controller.declarations.values():
            for (first, earlier), (second, later) in combinations(enumerate(declaration.before[:_RULES_COMPARED]), 2):
                if _implies(later, earlier):
                    actions.nodes[declaration.qualified].warn(
                        f"The rule before[{second}] can never apply: before[{first}] answers whenever it would. "
                        "Change their order, or remove it."
                    )


def _implies(rule: BeforeRule, other: BeforeRule) -> bool:
    """Whether the other rule's condition holds whenever this one's does."""
    ours, theirs = set(rule.actions), set(other.actions)
    if rule.needs_all:
        return theirs <= ours if other.needs_all else not theirs.isdisjoint(ours)
    return ours <= theirs and (not other.needs_all or len(theirs) == 1)


def warn_of_unreached_restrictions(policy: Policy, restrictions: Mapping[Node, Restriction]) -> None:
    if not policy.routes and len(policy.controllers) == 1:
        return
    paths = _Paths(policy)
    in_conf: dict[Part, list[Node]] = defaultdict(list)
    for node, rule in restrictions.items():
        if any(map(paths.reach, rule.spellings)):
            continue
        if node.part.is_conf:
            in_conf[node.part].append(node)
        else:
            node.warn(
                f"This rule can never apply, unless a @guard names its path: {quoted(rule.path)} starts neither a "
                "route's 'restriction' nor any 'module/controller/action'."
            )
    # Such a file covers a whole application, of which this one may serve a small part.
    for nodes in in_conf.values():
        nodes[0].warn(
            f"{len(nodes)} of the file's rules, starting with this one, can never apply, unless a @guard names their "
            "paths: no route's 'restriction' leads to them."
        )


def warn_of_closed_routes(policy: Policy, routes: Mapping[Node, Route]) -> None:
    if policy.unrestricted == "allow":
        return
    ruled = {path for rule in policy.restrictions if policy.enforce_restrictions for path in rule.spellings}
    for node, route in routes.items():
        if route.rule.restriction and not route.rule.action:
            segments, whole = _literal_start(route.rule.restriction)
            if (whole or not ruled) and ruled.isdisjoint(_prefixes(segments)):
                node.warn(
                    "The route has no action and no rule in force covers its restriction path, so it is refused. "
                    "Add a rule or an 'action', or set unrestricted = \"allow\"."
                )


class _Paths:
    """The restriction paths that requests can have, or somewhat more."""

    def __init__(self, policy: Policy) -> None:
        self._prefixes: set[Segments] = set()
        self._open: set[Segments] = set()  # Any segments may follow these.
        self._chains: dict[Segments, set[str]] = defaultdict(set)  # By `module/controller`: whose actions may follow.
        self._declarers: dict[str, set[str]] = defaultdict(set)
        for route in policy.routes:
            if route.rule.restriction:
                segments, whole = _literal_start(route.rule.restriction)
                self._prefixes.update(_prefixes(segments))
                if not whole:
                    self._open.add(segments)
        for controller in policy.controllers.values():
            for name in controller.declarations:
                self._declarers[name.casefold()].add(controller.name)
            for link in controller.chain:
                for module in {controller.module, policy.controllers[link].module}:
                    self._chains[_folded(f"{module or ''}/{link}")].update(controller.chain)
        for segments in self._chains:
            self._prefixes.update(_prefixes(segments))

    def reach(self, segments: Segments) -> bool:
        return segments in self._prefixes or any(
            start in self._open
            or not self._chains.get(start, set()).isdisjoint(self._declarers.get("/".join(segments[len(start) :]), ()))
            for start in _prefixes(segments)
        )


def _literal_start(pattern: Pattern) -> tuple[Segments, bool]:
    """The whole segments before the first placeholder, and whether they are all."""
    head = pattern[0] if isinstance(pattern[0], str) else ""
    whole = pattern == (head,)
    return _folded(head if whole else head.rpartition("/")[0]), whole


def _folded(path: str) -> Segments:
    return tuple(segment for segment in path.casefold().split("/") if segment)


def _prefixes(segments: Segments) -> Iterable[Segments]:
    return (segments[:length] for length in range(len(segments) + 1))
