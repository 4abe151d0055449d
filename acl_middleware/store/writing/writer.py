"""What each verb does to the tables. A write that changes nothing leaves no trace.

Each line of the history gets, under `BEFORE`, the steps that would bring back what it replaced or removed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, Final

from sqlalchemy import or_, select

from acl_middleware.database.dialects import to_json
from acl_middleware.errors import ACLError, ConflictError, InvalidInputError
from acl_middleware.names import ANY_CONTROLLER, CREATOR, SITE, quoted
from acl_middleware.policy.model import Policy
from acl_middleware.store import instants, tables
from acl_middleware.store.history import BEFORE
from acl_middleware.store.verbs import DEFAULT_PARENT, Change
from acl_middleware.store.writing import removed, renaming
from acl_middleware.store.writing.buffer import Buffer
from acl_middleware.store.writing.ledger import Ledger
from acl_middleware.store.writing.nesting import Nesting
from acl_middleware.store.writing.removed import Step
from acl_middleware.store.writing.sql import Sql, batches
from acl_middleware.store.writing.tree import Stored, Tree
from acl_middleware.store.writing.vocabulary import Template, Vocabulary

_FEW: Final = 8
"""Up to this many changes each read their own row. More read whole families of rows, in few statements."""


class Writer:
    """`locking.write` makes one. After an error, the transaction must be rolled back."""

    def __init__(self, sql: Sql, ledger: Ledger, policy: Policy) -> None:
        self.policy = policy
        self.sql = sql
        self.ledger = ledger
        self.tree = Tree(sql, ledger)
        self.vocabulary = Vocabulary(self.sql, policy)
        self.nesting = Nesting(self.sql)
        self.grants = Buffer(self.sql, tables.grants)
        self.action_grants = Buffer(self.sql, tables.action_grants)
        self.members = Buffer(self.sql, tables.members)
        self.assignments = Buffer(self.sql, tables.assignments)
        self.intercept: Callable[[str, tuple[Any, ...]], bool] | None = None
        """Sees each change first, for live objects. It returns True if it has dealt with it."""
        self.look_ahead: Callable[[Sequence[str]], None] | None = None
        """Is told the objects that a batch of changes names, so that it can read their rows together."""
        self.provisional: dict[str, bool] = {}
        """Objects that tracking added in this transaction, which `add_object` may still replace. True if the row
        names its own parent."""

    def use(self, policy: Policy) -> None:
        """Judge the changes that follow by another ACL's policy."""
        if policy is not self.policy:
            self.flush()
            self.policy, self.vocabulary = policy, Vocabulary(self.sql, policy)

    def apply(self, changes: Iterable[Change]) -> None:
        for batch in batches(changes):
            if len(batch) > _FEW:
                self._load_for(batch)
            for verb, arguments, origin in batch:
                try:
                    if not (self.intercept and self.intercept(verb, arguments)):
                        getattr(self, verb)(*arguments)
                except ACLError as error:
                    if origin:
                        error.args = (f"{origin}: {error}",)
                    raise
            self.flush()

    def close(self) -> float:
        """Returns how long to wait after the commit."""
        self.flush()
        self.ledger.close()
        self.sql.send_gathered()
        return self.ledger.wait

    def flush(self) -> None:
        self.tree.flush()
        self.tree.trim()
        for buffer in self._buffers():
            buffer.flush()
        self.ledger.flush()

    def run(self, work: Callable[[Writer], object]) -> None:
        """The change for work that is no verb, such as a precondition that must hold under the lock."""
        work(self)

    # Objects

    def add_object(self, name: str, parent: str, inherit: bool, via: str | None, creator: str | None) -> None:
        known = self.tree.find(name)
        replacing = known is not None and name in self.provisional
        if known and replacing and self.provisional.pop(name) and parent is DEFAULT_PARENT:
            parent = self.tree.name_of(known.parent_id)
        above = self.tree.get(SITE if parent is DEFAULT_PARENT else parent)
        action = None if via is None else self.vocabulary.template_action(via, self.policy.controller_of(above.name))
        via, inherit = (action.qualified, False) if action else (None, inherit)

        if known is None:
            known = self.tree.add(name, above, inherit, creator, via)
            self.ledger.created(name)
            self.grants.start_empty(known.id)
            self.assignments.start_empty(known.id)
        elif replacing:
            self.tree.relink(known, above.id, inherit)
            self.tree.set_origin(known, creator, via)
        elif (known.parent_id, known.via, known.creator) == (above.id, via, creator) and (
            via or known.inherit == inherit
        ):
            return
        else:
            raise ConflictError(
                f"{quoted(name)} was added before with other arguments: it has "
                f"parent={quoted(self.tree.name_of(known.parent_id))}, inherit={known.inherit}, "
                f"via={quoted(known.via)}, creator={quoted(known.creator)}. Use move or set_inherit to change it."
            )
        self.ledger.touch_object(name)
        self.ledger.record("add_object", creator, name, _placement(above.name, inherit, via))
        if action:
            template = self.vocabulary.template(action)
            self.hand_out(known, from_template(template, creator) if template else self.reaching(above))

    def move(self, name: str, parent: str) -> None:
        obj, above = self.tree.get(name), self.tree.get(parent)
        if obj.parent_id != above.id:
            before = [("move", name, self.tree.name_of(obj.parent_id))]
            self.tree.relink(obj, above.id, obj.inherit)
            self.ledger.touch_object(name)
            self.ledger.record("move", None, name, {"parent": parent, BEFORE: before})

    def set_inherit(self, name: str, inherit: bool) -> None:
        obj = self.tree.get(name)
        if obj.inherit != inherit:
            self.tree.relink(obj, obj.parent_id, inherit)
            self.ledger.touch_object(name)
            self.ledger.record(
                "set_inherit", None, name, {"inherit": inherit, BEFORE: [("set_inherit", name, not inherit)]}
            )

    def remove_object(self, name: str, recursive: bool) -> None:
        if obj := self.tree.find(name):
            if not recursive and (children := self.tree.children([obj], limit=1)):
                raise ConflictError(
                    f"{quoted(name)} still has children, such as {quoted(children[0].name)}. "
                    "Move them, or pass recursive=True."
                )
            self.remove_objects(self.tree.subtree(obj) if recursive else [obj])

    def remove_objects(self, doomed: Sequence[Stored]) -> None:
        self.flush()
        defined = self.sql.rows_where_in(select(tables.roles.c.role), tables.roles.c.object_id, [o.id for o in doomed])
        for (role,) in defined:
            if role not in self.policy.roles:
                self.remove_party(role)
        self.flush()
        before = removed.of_objects(self.sql, doomed)
        self.tree.remove(doomed)
        self._forget()
        for obj in sorted(doomed, key=lambda obj: -obj.depth):  # read backwards, a parent comes before its children
            self.provisional.pop(obj.name, None)
            self.ledger.touch_object(obj.name)
            self.ledger.record("remove_object", None, obj.name, {BEFORE: before[obj.id]})

    # Permissions on objects

    def grant(self, party: str, permission: str, name: str, expires: int | None) -> None:
        self._check_entry(party, permission)
        self._put_entry(party, permission, self.tree.get(name), (False, expires))

    def deny(self, party: str, permission: str, name: str, expires: int | None) -> None:
        self._check_entry(party, permission)
        self._put_entry(party, permission, self.tree.get(name), (True, expires))

    def revoke(self, party: str, permission: str, name: str) -> None:
        # What is stored can be removed even if the policy no longer declares its names.
        if not self._put_entry(party, permission, self.tree.get(name), None):
            self._check_entry(party, permission)

    def set_access(self, party: str, permission: str, name: str) -> None:
        self.grant(party, permission, name, None)
        obj = self.tree.get(name)
        for _, other in self._own_grants(obj, tables.grants.c.party == party):
            if other != permission:
                self._put_entry(party, other, obj, None)

    def define_access_type(self, name: str, parts: Sequence[str]) -> None:
        old = self.vocabulary.access_types.get(name)
        if self.vocabulary.define_access_type(name, parts):
            before = [] if old is None else [("define_access_type", name, old)]
            self.ledger.touch_everything()
            self.ledger.record("define_access_type", details={"name": name, "permissions": parts, BEFORE: before})

    # Templates

    def set_template(self, action: str, template: Template) -> None:
        qualified = self.vocabulary.template_action(action, ANY_CONTROLLER).qualified
        for party, permissions in template.items():
            for permission in permissions:
                self._check_entry(party, permission)
        self.put_template(qualified, template)

    def put_template(self, action: str, template: Template) -> None:
        old = self.vocabulary.own_template(action)
        if self.vocabulary.put_template(action, template):
            before = [("set_template", action, old)] if old else []
            self.ledger.record("set_template", details={"action": action, "template": template, BEFORE: before})

    def apply_template(self, name: str, action: str) -> None:
        found = self.vocabulary.template_action(action, self.policy.controller_of(name))
        obj = self.tree.get(name)
        if (template := self.vocabulary.template(found)) is None:
            raise ConflictError(
                f"{found.qualified!r} has no template. Set one: acl.set_template({found.qualified!r}, ...)."
            )
        self.ledger.record("apply_template", None, name, {"action": found.qualified, BEFORE: []})
        wanted = from_template(template, obj.creator)
        for party, permission in self._own_grants(obj):
            if (party, permission) not in wanted:
                self._put_entry(party, permission, obj, None)
        self.hand_out(obj, wanted)
        self.set_inherit(name, False)

    # Actions

    def grant_action(self, party: str, action: str, expires: int | None) -> None:
        qualified = self._check_action(party, action)
        if reason := self.policy.ungrantable.get(qualified):
            raise InvalidInputError(reason)
        self.put_action("grant_action", party, qualified, (False, expires))

    def deny_action(self, party: str, action: str, expires: int | None) -> None:
        self.put_action("deny_action", party, self._check_action(party, action), (True, expires))

    def revoke_action(self, party: str, action: str) -> None:
        if not self.put_action("revoke_action", party, action if "::" in action else f"*::{action}", None):
            self._check_action(party, action)

    def put_action(self, verb: str, party: str, action: str, values: tuple[bool, int | None] | None) -> bool:
        old = self.action_grants.get((party, action))
        changed = self.action_grants.put((party, action), values)
        if changed:
            before = old and ("deny_action" if old[0] else "grant_action", party, action, old[1])
            self.ledger.touch_party(party)
            self.ledger.record(verb, party, None, _details("action", action, values[1] if values else None, before))
        return changed

    def rename_action(self, old: str, new: str) -> None:
        old, new = old if "::" in old else f"*::{old}", self.policy.action(new).qualified
        self.flush()
        for was, now in renaming.spellings(self.policy, old, new):
            renamed = renaming.rename_action(self.sql, self.policy, was, now)
            if renamed.changed:
                self._start_afresh()
                before = [] if renamed.merged else [("rename_action", now, was)]
                self.ledger.record("rename_action", details={"action": was, "to": now, BEFORE: before})

    # Groups and roles

    def add_member(self, group: str, member: str, expires: int | None) -> None:
        if member.startswith("group:"):
            self.nesting.add(group, member, expires)
        old = self.members.get((member, group))
        if self.members.put((member, group), (expires,)):
            before = old and ("add_member", group, member, *old)
            self.ledger.touch_party(member)
            self.ledger.record("add_member", member, None, _details("group", group, expires, before), group)

    def remove_member(self, group: str, member: str) -> None:
        if old := self.members.get((member, group)):
            self.members.put((member, group), None)
            if member.startswith("group:"):
                self.nesting.remove(group, member)
            self.ledger.touch_party(member)
            before = ("add_member", group, member, *old)
            self.ledger.record("remove_member", member, None, _details("group", group, None, before), group)

    def assign(self, party: str, role: str, name: str, expires: int | None) -> None:
        self.vocabulary.check_party(role)
        self._put_assignment("assign", party, role, name, (expires,))

    def unassign(self, party: str, role: str, name: str) -> None:
        if not self._put_assignment("unassign", party, role, name, None):
            self.vocabulary.check_party(role)

    def define_role(self, role: str, name: str) -> None:
        obj = self.tree.get(name)
        if role in self.policy.roles:
            raise ConflictError(f"{quoted(role)} is declared in the policy, and a role is defined once.")
        stored = self.vocabulary.roles.get((role,))
        if stored is None:
            # A role that the policy once declared may have left rows, which the new one must not take over.
            self.remove_party(role)
            self.vocabulary.roles.put((role,), (obj.id,))
            self.ledger.touch_object(name)
            self.ledger.record("define_role", role, name, {BEFORE: []})
        elif stored[0] != obj.id:
            where = quoted(self.tree.name_of(stored[0]))
            raise ConflictError(f"{quoted(role)} is already defined on {where}, and a role is defined once.")

    def remove_party(self, party: str) -> None:
        if party in self.policy.roles:
            raise ConflictError(f"{quoted(party)} is declared in the policy and cannot be removed at run time.")
        self.flush()
        if not (before := removed.of_party(self.sql, party)):
            return
        for column in renaming.party_columns():
            self.sql.run(column.table.delete().where(column == party))
        if any(step[0] == "set_creator" for step in before):
            # Whoever gets the id next must not be taken for the creator.
            self.sql.run(tables.objects.update().where(tables.objects.c.creator == party).values(creator=None))
        self._start_afresh()
        self.vocabulary.remove_from_templates(party)
        self.ledger.record("remove_party", party, details={BEFORE: before})

    def rename_party(self, old: str, new: str) -> None:
        self.flush()
        renamed = renaming.rename_party(self.sql, self.policy, self.vocabulary, old, new)
        if renamed.changed:
            self._start_afresh()
            before = [] if renamed.merged else [("rename_party", new, old)]
            self.ledger.record("rename_party", old, None, {"to": new, BEFORE: before}, new)

    def _start_afresh(self) -> None:
        """After statements that changed rows all over the tables."""
        self.tree.forget()
        self._forget()
        self.nesting = Nesting(self.sql)
        self.ledger.touch_everything()

    def _buffers(self) -> tuple[Buffer, ...]:
        vocabulary = self.vocabulary
        return self.grants, self.action_grants, self.members, self.assignments, vocabulary.roles, vocabulary.templates

    def _forget(self) -> None:
        for buffer in self._buffers():
            buffer.forget()

    def _load_for(self, batch: Sequence[Change]) -> None:
        def of(*verbs: str) -> list[tuple[Any, ...]]:
            return [change.arguments for change in batch if change.verb in verbs]

        entries, assignments = of("grant", "deny", "revoke"), of("assign", "unassign")
        memberships = of("add_member", "remove_member")
        placed = [name for arguments in of("add_object", "move") for name in arguments[:2]]
        names = [*placed, *(arguments[2] for arguments in entries + assignments + of("set_access"))]
        names += [arguments[0] for arguments in of("set_inherit", "apply_template")]
        self.tree.load(names)
        if self.look_ahead:
            self.look_ahead(names)
        for buffer, changes in ((self.grants, entries), (self.assignments, assignments)):
            buffer.load(obj.id for arguments in changes if (obj := self.tree.find(arguments[2])))
        self.action_grants.load(arguments[0] for arguments in of("grant_action", "deny_action", "revoke_action"))
        self.members.load(arguments[1] for arguments in memberships)
        self.nesting.load(arguments[:2] for arguments in memberships if arguments[1].startswith("group:"))

    def _check_entry(self, party: str, permission: str) -> None:
        self.vocabulary.check_party(party)
        self.vocabulary.check_permission(permission)

    def _check_action(self, party: str, action: str) -> str:
        self.vocabulary.check_party(party)
        return self.policy.action(action).qualified

    def _put_entry(self, party: str, permission: str, obj: Stored, values: tuple[bool, int | None] | None) -> bool:
        old = self.grants.get((obj.id, party, permission))
        changed = self.grants.put((obj.id, party, permission), values)
        if changed:
            before = old and ("deny" if old[0] else "grant", party, permission, obj.name, old[1])
            verb, expires = ("revoke", None) if values is None else ("deny" if values[0] else "grant", values[1])
            self.ledger.touch_object(obj.name)
            self.ledger.record(verb, party, obj.name, _details("permission", permission, expires, before))
        return changed

    def _put_assignment(self, verb: str, party: str, role: str, name: str, values: tuple[int | None] | None) -> bool:
        key = (self.tree.get(name).id, party, role)
        old = self.assignments.get(key)
        changed = self.assignments.put(key, values)
        if changed:
            before = old and ("assign", party, role, name, *old)
            self.ledger.touch_object(name)
            self.ledger.touch_party(party)
            self.ledger.record(verb, party, name, _details("role", role, values[0] if values else None, before), role)
        return changed

    def _own_grants(self, obj: Stored, *conditions: Any) -> Sequence[Any]:
        self.tree.flush()
        self.grants.flush()
        column = tables.grants.c
        return self.sql.rows(
            select(column.party, column.permission).where(column.object_id == obj.id, ~column.denied, *conditions)
        )

    def reaching(self, obj: Stored, *, own_only: bool = False) -> dict[tuple[str, str], int | None]:
        """The grants that reach an object, ROOT's aside, each with its latest expiry."""
        self.flush()
        grants, lineage = tables.grants.c, tables.lineage.c
        query = (
            select(grants.party, grants.permission, grants.expires)
            .join(tables.lineage, lineage.ancestor_id == grants.object_id)
            .where(lineage.object_id == obj.id, lineage.reaches, lineage.ancestor_id != tables.ROOT_ID, ~grants.denied)
            .where(or_(grants.expires.is_(None), grants.expires > instants.now()))
        )
        query = query.where(lineage.distance == 0) if own_only else query
        rows = sorted(self.sql.rows(query), key=lambda row: (row.expires is None, row.expires or 0))
        return {(party, permission): expires for party, permission, expires in rows}

    def hand_out(self, obj: Stored, wanted: Mapping[tuple[str, str], int | None]) -> None:
        for (party, permission), expires in wanted.items():
            denied, until = self.grants.get((obj.id, party, permission)) or (False, None)
            if not denied or (until is not None and until <= instants.now()):
                self._put_entry(party, permission, obj, (False, expires))


def from_template(template: Template, creator: str | None) -> dict[tuple[str, str], int | None]:
    parties = ((creator if party == CREATOR else party, given) for party, given in template.items())
    return {(party, permission): None for party, given in parties if party for permission in given}


@lru_cache(maxsize=64)
def _placement(parent: str, inherit: bool, via: str | None) -> str:
    return to_json({"parent": parent, "inherit": inherit} | ({"via": via} if via else {}))


@lru_cache(maxsize=1024)
def _details(key: str, name: str, expires: int | None, before: Step | None) -> str:
    until = {} if expires is None else {"expires": instants.to_datetime(expires).isoformat()}
    return to_json({key: name, **until, BEFORE: [before] if before else []})
