"""Checks of the actions that `before` rules and restrictions list.

A listed action is looked up from the controller being decided for. So a controller that redeclares it can give it
a requirement, or close a cycle, that the controller with the rule does not have; each is checked from its own view.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import ANY_CONTROLLER, quoted, split_action
from acl_middleware.policy import limits
from acl_middleware.policy.graphs import cycle_text, walk
from acl_middleware.policy.model import Action, Policy
from acl_middleware.policy.nodes import Node


def check_before_rules(policy: Policy, before: Mapping[str, Sequence[Mapping[str, Node]]]) -> set[str]:
    """Return the declarations that the rules use."""
    listings = {
        controller.name: [
            (declaration.name, name, node)
            for declaration in controller.declarations.values()
            for rule in before.get(declaration.qualified, ())
            for name, node in rule.items()
        ]
        for controller in policy.controllers.values()
    }
    edges: dict[str, dict[str, Node]] = {}
    used: set[str] = set()
    reported: set[Node] = set()
    count = 0
    # Bases come first, so that a mistake is told from the view of the controller that made it.
    for controller in sorted(policy.controllers.values(), key=lambda c: len(c.chain)):
        for owner, name, node in (listing for link in controller.chain for listing in listings[link]):
            count += 1
            node.stop_above(limits.BEFORE_LISTINGS, count, "actions in 'before' rules, counting inherited rules again")
            if node in reported:
                continue
            if listed := _listed(policy, name, controller.name, node):
                edges.setdefault(f"{controller.name}::{owner}", {})[listed.qualified] = node
                used.update(declaration.qualified for declaration in listed.declarations)
            else:
                reported.add(node)
    _check_graph(edges)
    return used


def _check_graph(edges: Mapping[str, Mapping[str, Node]]) -> None:
    cycles, depths = walk(edges)
    reported: set[Node] = set()
    for cycle in cycles:
        nodes = [edges[action][listed] for action, listed in pairwise(cycle)]
        if not reported.issuperset(nodes):
            nodes[0].error(f"The 'before' rules form a cycle: {cycle_text(cycle)}. Remove one of these.")
            reported.update(nodes)
    for action, depth in depths.items():
        if depth == limits.BEFORE_DEPTH + 1:
            node = edges[action][max(edges[action], key=depths.__getitem__)]
            node.error(f"This starts a chain of more than {limits.BEFORE_DEPTH} 'before' rules, which is the limit.")


def check_restriction_actions(policy: Policy, named: Sequence[tuple[str, Node]]) -> set[str]:
    """Return the declarations that the restrictions use. Any route may lead to any restriction, so all views count."""
    # Only a controller that declares an action can see it differently from the controller that it extends.
    views: dict[tuple[str, str], list[str]] = {}
    names = {split_action(action)[1] for action, _ in named}
    for controller in policy.controllers.values():
        for name in filter(names.__contains__, controller.declarations):
            for link in controller.chain:
                views.setdefault((link, name), []).append(controller.name)
    used: set[str] = set()
    sound: set[str] = set()
    for action, node in named:
        if action in sound:
            continue
        qualifier, name = split_action(action)
        for view in (ANY_CONTROLLER, *views.get((qualifier or ANY_CONTROLLER, name), ())):
            if (listed := _listed(policy, action, view, node)) is None:
                break
            used.update(declaration.qualified for declaration in listed.declarations)
        else:
            sound.add(action)
    return used


def _listed(policy: Policy, name: str, controller: str, node: Node) -> Action | None:
    try:
        listed = policy.listed_action(name, controller)
    except InvalidInputError as error:
        node.error(str(error))
        return None
    if listed.requires:
        stating = next(declaration for declaration in listed.declarations if declaration.requires)
        node.error(
            f"A listed action must require no permission, but {quoted(stating.qualified)} requires "
            f"{', '.join(listed.requires)}. List an action with 'requires = []'."
        )
        return None
    return listed
