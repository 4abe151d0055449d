"""One object: its matrix of permissions, its inherit switch and its local roles."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from functools import partial
from itertools import takewhile

from sqlalchemy import select

from acl_middleware.admin import matrix
from acl_middleware.admin.authority import at_ancestor, managed_lineage, manages, rules
from acl_middleware.admin.exchange import Fields, link
from acl_middleware.admin.matrix import Cell, Edit, Matrix
from acl_middleware.admin.pages.tree import children_of
from acl_middleware.admin.queries import PAGE, containing, current
from acl_middleware.admin.visit import Editor, View, Visit
from acl_middleware.engine.facts import Facts
from acl_middleware.engine.rules import permissions_held
from acl_middleware.errors import InvalidInputError, UnknownObjectError
from acl_middleware.names import CROWDS, ROOT, SITE, parse_party, parse_role, quoted, suggest
from acl_middleware.policy.permissions import FULL
from acl_middleware.store import instants
from acl_middleware.store.tables import assignments, grants, lineage, objects


async def show(visit: Visit) -> View:
    facts = await visit.managing(visit.query["name"])
    name, visible = facts.target, managed_lineage(facts)
    ids = {row.name: row for row in await visit.rows(select(objects).where(objects.c.name.in_(visible)))}
    if name not in ids:
        raise UnknownObjectError(f"{quoted(name)} has just been removed.")
    stored, above = ids[name], [row.id for row in ids.values() if row.name != name]

    entries = select(grants.c.party, grants.c.permission, grants.c.denied, grants.c.expires).where(current(grants))
    own, listing = await matrix.stored_page(visit, entries.where(grants.c.object_id == stored.id))
    inherited = await visit.rows(
        entries.with_only_columns(objects.c.name, *entries.selected_columns)
        .join(objects, objects.c.id == grants.c.object_id)
        .join(lineage, (lineage.c.ancestor_id == grants.c.object_id) & (lineage.c.object_id == stored.id))
        .where(grants.c.object_id.in_(above), lineage.c.reaches | grants.c.denied)
        .where(containing(grants.c.party, visit.query.typed("find")))
        .order_by(lineage.c.distance, grants.c.party)
        .limit(matrix.INHERITED + 1)
    )
    holders = await visit.rows(
        select(assignments.c.party, assignments.c.role, assignments.c.expires, objects.c.name.label("object"))
        .join(objects, objects.c.id == assignments.c.object_id)
        .join(lineage, (lineage.c.ancestor_id == objects.c.id) & (lineage.c.object_id == stored.id))
        .where(assignments.c.object_id.in_([stored.id, *above]), current(assignments))
        .where(containing(assignments.c.party, visit.query.typed("find")))
        .order_by(lineage.c.distance, assignments.c.party, assignments.c.role)
        .limit(PAGE + 1)
    )
    columns = matrix.permission_columns(facts.permissions, (column for cells in own.values() for column in cells))
    held = permissions_held(facts)
    columns = [column._replace(locked=not {column.name, FULL} & held) for column in columns]
    rows = matrix.inherited_rows(inherited[: matrix.INHERITED], lambda source: link("object", name=source))
    roles = sorted(_usable_roles(facts))
    return View(
        "object.html",
        {
            "object": stored,
            "path": [*takewhile(visible.__contains__, (node.name for node in facts.lineage[1:]))][::-1],
            "children": await children_of(visit, stored.id),
            "matrix": Matrix(visit, columns, own, listing, rows),
            "cut_short": len(inherited) > matrix.INHERITED or len(holders) > PAGE,
            "holders": holders[:PAGE],
            "roles": roles,
            "suggestions": [*CROWDS, *roles, *(row.row for row in rows)],
            "switched_to": _switched_to(visit.form),
            "has_switch": name not in (SITE, ROOT),
            "may_switch": name != ROOT and (rules(facts) or manages(at_ancestor(facts, 1))),
            "may_assign": rules(facts),
            "sees_all_above": ROOT in visible and len(visible) == len(facts.lineage),
        },
    )


async def save(visit: Visit) -> None:
    name, form = (await visit.managing(visit.query["name"])).target, visit.form
    if form["unassign"]:
        party, role = form.names("unassign", 2)
        await visit.write(partial(_unassign, party, role, name), name)
    elif form["do"] == "assign":
        assign = partial(_assign, form.typed("party"), parse_role(form.typed("role")), form.expiry())
        await visit.write(assign, name)
    else:
        await visit.write(partial(_edit, matrix.edits_of(form), form.expiry(), _switched_to(form)), name, manages)


def _edit(edits: Sequence[Edit], expires: datetime | None, inherit: bool | None, editor: Editor) -> None:
    allowed, name = editor.delegation, editor.delegation.facts.target
    obj, until = editor.writer.tree.get(name), _instant(expires)
    editor.writer.grants.load([obj.id])
    matrix.check_unchanged(edits, lambda edit: Cell.stored(editor.writer.grants.get((obj.id, edit.row, edit.column))))
    for party, permission, was, effect in edits:
        parse_party(party)
        if effect and party.startswith("role:"):
            _check_role(editor, party)
        if not was.effect and permission not in allowed.facts.permissions:
            raise InvalidInputError(f"Permission {quoted(permission)} is not declared.")
        if was.effect == "grant":
            allowed.check_revoke(permission)
        if was.effect == "deny":
            allowed.check_deny(party, permission, was.expires)
        if effect:
            (allowed.check_grant if effect == "grant" else allowed.check_deny)(party, permission, until)
    if inherit is not None:
        allowed.check_inherit(inherit)

    for party, permission, _, effect in edits:
        if effect:
            (editor.grant if effect == "grant" else editor.deny)(party, permission, name, expires=expires)
        else:
            editor.revoke(party, permission, name)
    if inherit is not None:
        editor.set_inherit(name, inherit)


def _assign(party: str, role: str, expires: datetime | None, editor: Editor) -> None:
    _check_role(editor, role)
    editor.delegation.check_assign(_instant(expires))
    editor.assign(party, role, editor.delegation.facts.target, expires=expires)


def _unassign(party: str, role: str, name: str, editor: Editor) -> None:
    # Only what is stored, because the store's error for an unknown role would tell which roles exist elsewhere.
    if editor.writer.assignments.get((editor.writer.tree.get(name).id, party, role)):
        editor.unassign(party, role, name)


def _check_role(editor: Editor, role: str) -> None:
    """The store's own error would name roles from anywhere, and tell those that exist from those that do not."""
    if not editor.delegation.everywhere:
        usable = _usable_roles(editor.delegation.facts)
        exists = role in editor.writer.policy.roles or editor.writer.vocabulary.roles.get((role,))
        if role not in usable or not exists:
            hint = suggest(role, usable - {role})
            raise InvalidInputError(f"There is no role {quoted(role)} that you can use here.{hint}")


def _usable_roles(facts: Facts) -> set[str]:
    """Those that the policy declares, and those that the caller can see on the lineage."""
    visible = managed_lineage(facts)
    named = (name for node in facts.lineage if node.name in visible for name in (*node.defined_roles, *node.entries))
    return {*facts.policy.roles, *(name for name in named if name.startswith("role:"))}


def _switched_to(form: Fields) -> bool | None:
    """None if the inherit switch was left as the page showed it, so that someone else's change to it stands."""
    wanted = bool(form["inherit"])
    return wanted if form["inherited"] == ("no" if wanted else "yes") else None


def _instant(expires: datetime | None) -> int | None:
    return None if expires is None else instants.from_datetime(expires)
