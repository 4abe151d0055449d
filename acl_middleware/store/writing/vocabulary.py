"""The names that a write may use: those the policy declares, and those made at run time."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

from sqlalchemy import select

from acl_middleware.database.dialects import to_json
from acl_middleware.errors import ConflictError, InvalidInputError
from acl_middleware.limits import ACCESS_TYPES
from acl_middleware.names import quoted, suggest
from acl_middleware.policy.model import Action, Policy
from acl_middleware.policy.permissions import FULL
from acl_middleware.store.tables import access_types, roles, templates
from acl_middleware.store.writing.buffer import Buffer
from acl_middleware.store.writing.sql import Sql

Template = dict[str, list[str]]


class Vocabulary:
    def __init__(self, sql: Sql, policy: Policy) -> None:
        self._sql = sql
        self._policy = policy
        self.roles = Buffer(sql, roles)
        self.templates = Buffer(sql, templates)

    @cached_property
    def access_types(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name, part in sorted(self._sql.rows(select(access_types))):
            found.setdefault(name, []).extend([part] if part != name else [])
        return found

    def check_permission(self, name: str) -> None:
        if name not in self._policy.permissions.includes and name not in self.access_types:
            known = [*self._policy.permissions.includes, *self.access_types]
            raise InvalidInputError(f"Permission {quoted(name)} is not declared.{suggest(name, known)}")

    def check_party(self, party: str) -> None:
        if party.startswith("role:") and party not in self._policy.roles and self.roles.get((party,)) is None:
            self.roles.flush()
            known = [*self._policy.roles, *(row[0] for row in self._sql.rows(select(roles.c.role).limit(1000)))]
            raise InvalidInputError(
                f"Role {quoted(party)} is neither declared in the policy nor made with define_role."
                + suggest(party, known)
            )

    def define_access_type(self, name: str, parts: Sequence[str]) -> bool:
        if name in self._policy.permissions:
            raise ConflictError(f"{quoted(name)} is a declared permission, so only the policy can change it.")
        if self.access_types.get(name) == list(parts):
            return False
        if name not in self.access_types and len(self.access_types) >= ACCESS_TYPES:
            raise InvalidInputError(f"A store holds at most {ACCESS_TYPES} types of access.")
        self.access_types[name] = list(parts)
        for part in parts:
            self.check_permission(part)
        made = {each: named for each, named in self.access_types.items() if each not in self._policy.permissions}
        try:
            TopologicalSorter(made | {FULL: list(made)}).prepare()
        except CycleError as error:
            cycle = " includes ".join(map(quoted, reversed(error.args[1])))
            raise ConflictError(f"The type of access {quoted(name)} would make a cycle: {cycle}.") from None
        self._sql.run(access_types.delete().where(access_types.c.name == name))
        self._sql.insert(access_types, [(name, part) for part in (name, *parts)])
        return True

    def template_action(self, action: str, controller: str) -> Action:
        found = self._policy.action(action, controller)
        if not found.template:
            raise InvalidInputError(f"Action {found.qualified!r} has no templates: declare it with template = true.")
        return found

    def template(self, action: Action) -> Template | None:
        """The nearest one along the chain."""
        return next(filter(None, map(self.own_template, action.spellings)), None)

    def own_template(self, action: str) -> Template:
        stored = self.templates.get((action,))
        return json.loads(stored[0]) if stored else {}

    def put_template(self, action: str, template: Template) -> bool:
        return self.templates.put((action,), (to_json(dict(sorted(template.items()))),) if template else None)

    def remove_from_templates(self, party: str) -> None:
        self.templates.flush()
        stored = {action: json.loads(entries) for action, entries in self._sql.rows(select(templates))}
        holding = [action for action, template in stored.items() if template.pop(party, None)]
        for action in holding:
            self.put_template(action, stored[action])
