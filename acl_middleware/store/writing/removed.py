"""What a removal is about to delete, for the history: each row as the verb and arguments that would make it again."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Select, select

from acl_middleware.store.history import Step as Step
from acl_middleware.store.tables import action_grants, assignments, grants, members, objects, roles, templates
from acl_middleware.store.writing.sql import Sql
from acl_middleware.store.writing.tree import Stored


def of_objects(sql: Sql, doomed: Sequence[Stored]) -> dict[int, list[Step]]:
    """By the object's id. The tables must be flushed."""
    names = {obj.id: obj.name for obj in doomed}
    outside = {obj.parent_id for obj in doomed} - names.keys()
    every: dict[Any, str] = names | dict(sql.rows_where_in(select(objects.c.id, objects.c.name), objects.c.id, outside))
    steps: dict[int, list[Step]] = {
        obj.id: [("add_object", obj.name, every[obj.parent_id], obj.inherit, obj.via, obj.creator)] for obj in doomed
    }
    for id_, party, permission, denied, expires in sorted(sql.rows_where_in(select(grants), grants.c.object_id, names)):
        steps[id_].append(("deny" if denied else "grant", party, permission, names[id_], expires))
    for id_, party, role, expires in sorted(sql.rows_where_in(select(assignments), assignments.c.object_id, names)):
        steps[id_].append(("assign", party, role, names[id_], expires))
    return steps


def of_party(sql: Sql, party: str) -> list[Step]:
    """All that names a party. A role's definition comes first. The tables must be flushed."""
    return list(_of_party(sql, party))


def _of_party(sql: Sql, party: str) -> Iterator[Step]:
    def rows(query: Select[Any], column: Any) -> list[Any]:
        return sorted(sql.rows(query.where(column == party)))

    def on_objects(table: Any, *names: str) -> Select[Any]:
        return select(objects.c.name, *(table.c[name] for name in names)).join_from(table, objects)

    kind = party.partition(":")[0]
    if kind == "role":
        for (name,) in rows(on_objects(roles), roles.c.role):
            yield "define_role", party, name
    for name, permission, denied, expires in rows(
        on_objects(grants, "permission", "denied", "expires"), grants.c.party
    ):
        yield "deny" if denied else "grant", party, permission, name, expires
    for _, action, denied, expires in rows(select(action_grants), action_grants.c.party):
        yield "deny_action" if denied else "grant_action", party, action, expires
    for column in (members.c.party, members.c.group_name)[: {"user": 1, "group": 2}.get(kind, 0)]:
        for member, group, expires in rows(select(members), column):
            yield "add_member", group, member, expires
    column = assignments.c.role if kind == "role" else assignments.c.party
    for name, holder, role, expires in rows(on_objects(assignments, "party", "role", "expires"), column):
        yield "assign", holder, role, name, expires
    for action, entries in sorted(sql.rows(select(templates))):
        if permissions := json.loads(entries).get(party):
            yield "add_to_template", action, party, permissions
    if kind == "user":
        for (name,) in rows(select(objects.c.name), objects.c.creator):
            yield "set_creator", name, party
