"""Stored names that the policy does not know. They count for nothing, which is worth a warning after a restore."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any, Final

from sqlalchemy import Connection, func, select

from acl_middleware.names import ROOT, SITE, split_action
from acl_middleware.policy.model import Policy
from acl_middleware.store import tables

_SHOWN: Final = 20


def undeclared_names(connection: Connection, policy: Policy) -> list[str]:
    """The first few of each kind, as `permission wirte`."""

    def stored(column: Any, declared: int, *conditions: Any) -> Iterator[str]:
        query = select(column).where(*conditions).distinct().order_by(column).limit(declared + _SHOWN)
        return iter(connection.scalars(query).all())

    def is_action(action: str) -> bool:
        controller, name = split_action(action)
        return bool(controller and controller in policy.controllers and policy.find_action(controller, name))

    permission, defined = tables.grants.c.permission, select(tables.roles.c.role)
    permissions = stored(
        permission, len(policy.permissions.includes), permission.not_in(select(tables.access_types.c.name))
    )
    roles = {
        role
        for column in (tables.assignments.c.role, tables.grants.c.party, tables.action_grants.c.party)
        for role in stored(column, len(policy.roles), column > "role:", column < "role;", column.not_in(defined))
    }
    actions = stored(tables.action_grants.c.action, sum(len(policy.action_names(name)) for name in policy.controllers))
    found = {
        "controller": (name for name in _controllers(connection) if name not in policy.controllers),
        "permission": (name for name in permissions if name not in policy.permissions),
        "role": (name.removeprefix("role:") for name in sorted(roles - policy.roles.keys())),
        "action": (name for name in actions if not is_action(name)),
    }
    return [f"{kind} {name}" for kind, names in found.items() for name in islice(names, _SHOWN)]


def _controllers(connection: Connection) -> Iterator[str]:
    """One look-up in the index for each: ";" follows ":", so `article;` is past the last article."""
    name, start = tables.objects.c.name, ""
    while found := connection.scalar(select(func.min(name)).where(name >= start, name.not_in((SITE, ROOT)))):
        controller = found.partition(":")[0]
        yield controller
        start = f"{controller};"
