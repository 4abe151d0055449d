"""Stored names that the policy does not declare. They count for nothing, so a rename can lift a deny."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import Any, Final, NamedTuple

from sqlalchemy import Connection, case, func, literal, select

from acl_middleware.database.database import Database
from acl_middleware.names import ROOT, SITE, quoted, split_action
from acl_middleware.policy.model import Policy
from acl_middleware.store import instants, tables

_SHOWN: Final = 20
"""Of each kind."""


class Undeclared(NamedTuple):
    kind: str
    name: str
    denied: bool = False
    """Whether a deny names it."""

    def __str__(self) -> str:
        name = f"the {self.kind} {quoted(self.name)}, which the policy does not declare"
        if self.denied:
            return f"A stored deny names {name}, so it stops nobody. Deny again under the new name, then revoke it."
        return f"Stored data names {name}, so it counts for nothing."


def undeclared_names(connection: Connection, policy: Policy) -> list[Undeclared]:
    """Those that a deny names come first."""
    stored: dict[tuple[str, str], bool] = {}

    def read(kind: str, column: Any, *conditions: Any) -> None:
        table = column.table.c
        denied = func.max(case((table.denied, 1), else_=0)) if "denied" in table else literal(0)
        current = [func.coalesce(table.expires > instants.now(), True)] if "expires" in table else []
        for name, flag in connection.execute(select(column, denied).where(*conditions, *current).group_by(column)):
            stored[kind, name] = stored.get((kind, name)) or bool(flag)

    def is_declared(kind: str, name: str) -> bool:
        if kind != "action":
            return name in (policy.roles if kind == "role" else policy.permissions)
        controller, bare = split_action(name)
        return bool(controller and controller in policy.controllers and policy.find_action(controller, bare))

    for column in (tables.grants.c.permission, tables.access_types.c.part):
        read("permission", column, column.not_in(select(tables.access_types.alias().c.name)))
    for column in (tables.assignments.c.role, tables.grants.c.party, tables.action_grants.c.party):
        read("role", column, column > "role:", column < "role;", column.not_in(select(tables.roles.c.role)))
    for column in (tables.action_grants.c.action, tables.templates.c.action):
        read("action", column)

    found = [Undeclared("controller", name) for name in _controllers(connection) if name not in policy.controllers]
    del found[_SHOWN:]
    for kind in ("permission", "role", "action"):
        names = sorted((not denied, name) for (of, name), denied in stored.items() if of == kind)
        missing = [(name, not harmless) for harmless, name in names if not is_declared(kind, name)][:_SHOWN]
        found += [Undeclared(kind, name.removeprefix("role:") if kind == "role" else name, d) for name, d in missing]
    return sorted(found, key=lambda each: not each.denied)


def read_undeclared(database: Database, policy: Policy) -> list[Undeclared]:
    if len(policy.controllers) == 1 and not policy.action_names("*"):  # no policy was given, as for a bare migration
        return []
    return database.read(lambda connection: undeclared_names(connection, policy), None)


def log_undeclared(database: Database, policy: Policy) -> None:
    for each in read_undeclared(database, policy):
        logging.getLogger("acl_middleware").warning("%s", each)


def _controllers(connection: Connection) -> Iterator[str]:
    """One look-up in the index for each: ";" follows ":", so `article;` is past the last article."""
    name, start = tables.objects.c.name, ""
    while found := connection.scalar(select(func.min(name)).where(name >= start, name.not_in((SITE, ROOT)))):
        controller = found.partition(":")[0]
        yield controller
        start = f"{controller};"
