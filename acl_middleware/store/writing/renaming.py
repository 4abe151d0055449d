"""Giving a party or an action another name, in all the rows that refer to it. The tables must be flushed."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from sqlalchemy import Column, select

from acl_middleware.errors import ConflictError, InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.policy.model import Policy
from acl_middleware.store import tables
from acl_middleware.store.writing import removed
from acl_middleware.store.writing.sql import Sql
from acl_middleware.store.writing.vocabulary import Vocabulary


class Renamed(NamedTuple):
    changed: bool
    merged: bool
    """Whether the new name had rows of its own, which renaming back could not tell from the others."""


def party_columns() -> list[Column[Any]]:
    holding = (tables.grants, tables.action_grants, tables.members, tables.assignments, tables.roles)
    return [table.c[name] for table in holding for name in ("party", "group_name", "role") if name in table.c]


def rename_party(sql: Sql, policy: Policy, vocabulary: Vocabulary, old: str, new: str) -> Renamed:
    if old == new or not removed.of_party(sql, old):
        return Renamed(False, False)
    made = old not in policy.roles and vocabulary.roles.get((old,)) is not None
    if made and new in policy.roles:
        raise ConflictError(f"{quoted(new)} is declared in the policy, and a role is defined once.")
    if old.startswith("role:") and not made and new not in policy.roles:
        raise InvalidInputError(f"Role {quoted(new)} is not declared. Rename the role in the policy first.")
    declarations = (each for controller in policy.controllers.values() for each in controller.declarations.values())
    if old not in policy.roles and any(old in each.allow for each in declarations):
        raise ConflictError(f"The policy allows an action to {quoted(old)}. Rename it there first.")
    # An application may use a declared role from the moment it is deployed. Any other name in use is someone else's.
    merged = bool(removed.of_party(sql, new))
    if merged and new not in policy.roles:
        raise ConflictError(f"{quoted(new)} is already in use, and the two would get each other's access.")

    for column in party_columns():
        _rename_in(sql, column, old, new)
    if old.startswith("user:"):
        sql.run(tables.objects.update().where(tables.objects.c.creator == old).values(creator=new))
    for action, entries in sql.rows(select(tables.templates)):
        template = json.loads(entries)
        if given := template.pop(old, None):
            vocabulary.put_template(action, template | {new: sorted({*given, *template.get(new, ())})})
    vocabulary.templates.flush()
    return Renamed(True, merged)


def spellings(policy: Policy, old: str, new: str) -> list[tuple[str, str]]:
    """The two names, then the same for each controller that inherited the old action and now has only the new one."""
    (owner, _, was), now = old.partition("::"), policy.action(new).name
    heirs = (name for name, each in policy.controllers.items() if owner in each.chain[1:])
    renamed = (name for name in heirs if policy.find_action(name, now) and not policy.find_action(name, was))
    return [(old, new), *((f"{name}::{was}", f"{name}::{now}") for name in renamed)]


def rename_action(sql: Sql, policy: Policy, old: str, new: str) -> Renamed:
    """Both names are qualified. The policy need only declare the new one."""
    entries, templates, via = tables.action_grants.c, tables.templates.c, tables.objects.c.via

    def has(column: Column[Any], name: str, *conditions: Any) -> bool:
        return bool(sql.rows(select(column).where(column == name, *conditions).limit(1)))

    if old == new:
        return Renamed(False, False)
    if (reason := policy.ungrantable.get(new)) and has(entries.action, old, ~entries.denied):
        raise InvalidInputError(reason)
    if has(templates.action, old) and not policy.action(new).template:
        raise InvalidInputError(f"{quoted(old)} has a template, so declare {quoted(new)} with template = true.")
    merged = any(has(column, new) for column in (entries.action, templates.action, via))
    count = _rename_in(sql, entries.action, old, new) + _rename_in(sql, templates.action, old, new)
    count += sql.run(tables.objects.update().where(via == old).values(via=new))
    return Renamed(count > 0, merged)


def _rename_in(sql: Sql, column: Column[Any], old: str, new: str) -> int:
    """Where both names have the same row, one is kept. Returns how many rows had the old name."""
    table = column.table
    key = [each for each in table.primary_key if each is not column]
    query = select(*key, *(each for each in table.columns if not each.primary_key))
    doubles = 0
    if taken := {tuple(row[: len(key)]): row for row in sql.rows(query.where(column == new))}:
        for row in sql.rows(query.where(column == old)):
            if (other := taken.get(tuple(row[: len(key)]))) is None:
                continue
            if other != row:
                about = " and ".join(quoted(value) for value in row[: len(key)] if isinstance(value, str))
                raise ConflictError(
                    f"{quoted(old)} and {quoted(new)} differ in what is stored for {about or 'their template'}. "
                    "Remove one of the two first."
                )
            doubles += sql.run(table.delete().where(column == old, *(a == b for a, b in zip(key, row, strict=False))))
    return doubles + sql.run(table.update().where(column == old).values({column: new}))
