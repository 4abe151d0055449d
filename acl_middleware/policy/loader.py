"""From files and dicts to one validated policy."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Final, TypeAlias

from acl_middleware.names import ANY_CONTROLLER
from acl_middleware.policy import warnings
from acl_middleware.policy.actions import Actions
from acl_middleware.policy.collectiveaccess.reader import ungrantable
from acl_middleware.policy.controllers import read_controllers, read_missing
from acl_middleware.policy.files import read_file
from acl_middleware.policy.inclusions import read_permissions
from acl_middleware.policy.listings import check_before_rules, check_restriction_actions
from acl_middleware.policy.model import Policy
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.report import Part, Report
from acl_middleware.policy.restrictions import read_restrictions
from acl_middleware.policy.roles import read_roles
from acl_middleware.policy.routes import read_routes

PartSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
PolicySource: TypeAlias = PartSource | Sequence[PartSource] | Policy

_SETTINGS: Final = ("mode", "unrestricted", "enforce_restrictions", "missing")
_TABLES: Final = ("permissions", "roles", "actions", "controllers", "routes", "restrictions")


def load_policy(source: PolicySource) -> Policy:
    """Read and validate a policy. Raises one `PolicyError` with every mistake, and logs each warning."""
    if isinstance(source, Policy):
        return source
    report = Report()
    sections: dict[str, list[Node]] = defaultdict(list)
    tops = _read_parts(source, report)
    for top in tops:
        for key, node in top.fields((*_SETTINGS, *_TABLES)).items():
            sections[key].append(node)

    permissions = read_permissions(sections["permissions"])
    roles = read_roles(sections["roles"], permissions)
    controllers, action_tables = read_controllers(sections["controllers"])
    actions = Actions(controllers, permissions, roles)
    for controller, table in [(ANY_CONTROLLER, table) for table in sections["actions"]] + action_tables:
        actions.read(controller, table)
    restrictions, named = read_restrictions(sections["restrictions"])
    actions.declare_named_in_conf(named, warn=any(table.part.is_conf for table in sections["actions"]))

    mode, unrestricted, enforce, missing = (_setting(key, sections[key]) for key in _SETTINGS)
    policy = Policy(
        permissions,
        actions.controllers(),
        roles,
        restrictions=tuple(restrictions.values()),
        mode="report" if mode and mode.choice(("enforce", "report")) == "report" else "enforce",
        unrestricted="allow" if unrestricted and unrestricted.choice(("refuse", "allow")) == "allow" else "refuse",
        enforce_restrictions=enforce is None or enforce.flag() is not False,
        missing=read_missing(missing) if missing else 403,
        ungrantable=ungrantable(controllers, actions.nodes) if any(top.part.is_conf for top in tops) else {},
    )
    listed = check_before_rules(policy, actions.before) | check_restriction_actions(policy, named)
    routes = read_routes(sections["routes"], policy)
    report.raise_mistakes()

    policy = replace(policy, routes=tuple(routes.values()))
    warnings.warn_of_unused_actions(policy, actions, listed)
    warnings.warn_of_shadowed_rules(policy, actions)
    warnings.warn_of_closed_routes(policy, routes)
    if enforce and restrictions and not policy.enforce_restrictions:
        enforce.warn("Restrictions are switched off, so their rules can never apply.")
    else:
        warnings.warn_of_unreached_restrictions(policy, restrictions)
    return replace(policy, warnings=report.log_warnings())


def _read_parts(source: object, report: Report) -> list[Node]:
    named = {"policy": source}
    if isinstance(source, Sequence) and not isinstance(source, str | bytes):
        named = {f"policy[{position}]": item for position, item in enumerate(source)}
    tops = []
    for name, item in named.items():
        node = Node(item, Part(name), report)
        if isinstance(item, Mapping):
            tops.append(node)
        elif not isinstance(item, str | os.PathLike):
            node.expected("the path of a file or a dict")
        elif top := read_file(os.fsdecode(item), report):
            tops.append(top)
    return tops


def _setting(key: str, nodes: Sequence[Node]) -> Node | None:
    declared: dict[str, Node] = {}
    for node in nodes:
        # Every access_restrictions.conf starts with its switch, so there only a disagreement is a mistake.
        if node is nodes[0] or node.value != nodes[0].value or not (node.part.is_conf or nodes[0].part.is_conf):
            node.declares(declared, key, f"The setting {key!r}")
    return declared.get(key)
