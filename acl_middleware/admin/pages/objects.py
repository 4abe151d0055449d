"""One object: its matrix of permissions, its inherit switch and its local roles."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from functools import partial
from itertools import takewhile

from sqlalchemy import case, select

from acl_middleware.admin import matrix
from acl_middleware.admin.authority import at_ancestor, holds_root_role, managed_lineage, manages, named_parties
from acl_middleware.admin.matrix import Cell, Edit, Matrix
from acl_middleware.admin.messages import Fields, link
from acl_middleware.admin.pages import tree
from acl_middleware.admin.request import PAGE, AdminRequest, Editor, View
from acl_middleware.engine.facts import Facts
from acl_middleware.engine.rules import permissions_held
from acl_middleware.errors import InvalidInputError
from acl_middleware.management.catalog import Selection
from acl_middleware.management.directory import current
from acl_middleware.management.ordering import natural, natural_key
from acl_middleware.names import CROWDS, ROOT, SITE, parse_party, parse_role, quoted, suggest
from acl_middleware.policy.permissions import FULL
from acl_middleware.store import instants
from acl_middleware.store.tables import assignments, grants, objects


async def show(request: AdminRequest) -> View:
    facts = await request.scope.managing(request.query["name"])
    name, visible, find = facts.target, managed_lineage(facts), request.query.typed("find")
    names = [node.name for node in facts.lineage]
    cut = next((position for position, node in enumerate(facts.lineage) if not node.inherit), len(names))
    distance = case({each: position for position, each in enumerate(names)}, value=objects.c.name)

    entries = select(grants.c.party, grants.c.permission, grants.c.denied, grants.c.expires).where(current(grants))
    entries = entries.join(objects, objects.c.id == grants.c.object_id)
    own, listing = await matrix.stored_page(request, entries.where(objects.c.name == name))
    inherited = await request.rows(
        entries.with_only_columns(objects.c.name, *entries.selected_columns)
        .where(objects.c.name.in_(visible[1:]), objects.c.name.in_([*names[: cut + 1], ROOT]) | grants.c.denied)
        .where(await request.catalog.matching(grants.c.party, find))
        .order_by(distance, grants.c.party)
        .limit(matrix.INHERITED + 1)
    )
    holders = await request.rows(
        select(assignments.c.party, assignments.c.role, assignments.c.expires, objects.c.name.label("object"))
        .join(objects, objects.c.id == assignments.c.object_id)
        .where(objects.c.name.in_(visible), current(assignments))
        .where(await request.catalog.matching(assignments.c.party, find))
        .order_by(distance, *natural_key(assignments.c.party), assignments.c.role)
        .limit(PAGE + 1)
    )
    creator = await request.rows(select(objects.c.creator).where(objects.c.name == name))
    columns = matrix.permission_columns(facts.permissions, (column for cells in own.values() for column in cells))
    held = permissions_held(facts)
    columns = [column._replace(locked=not {column.name, FULL} & held) for column in columns]
    rows = matrix.inherited_rows(inherited[: matrix.INHERITED], lambda source: link("object", name=source))
    roles = sorted(_usable_roles(facts))
    known = await request.catalog.choices() if request.everywhere else sorted(named_parties(facts), key=natural)[:300]
    return View(
        "object.html",
        {
            "object": facts.lineage[0],
            "creator": creator[0][0] if creator else None,
            "path": [*takewhile(visible.__contains__, names[1:])][::-1],
            "children": await tree.page_of(request, Selection(name)),
            "matrix": Matrix(request, columns, own, listing, rows),
            "cut_short": len(inherited) > matrix.INHERITED or len(holders) > PAGE,
            "holders": holders[:PAGE],
            "roles": roles,
            "from_rows": [
                (each, rule)
                for each in visible
                if (binding := request.checker.bindings.for_object(each))
                for rule in request.checker.row_model.rules[binding]
            ],
            "suggestions": [*CROWDS, *roles, *known],
            "switched_to": _switched_to(request.form),
            "has_switch": name not in (SITE, ROOT),
            "may_switch": name != ROOT and (holds_root_role(facts) or manages(at_ancestor(facts, 1))),
            "may_assign": holds_root_role(facts),
            "sees_all_above": len(visible) == len(facts.lineage),
        },
    )


async def save(request: AdminRequest) -> None:
    facts, form = await request.scope.managing(request.query["name"]), request.form
    write = partial(request.write, on=[facts.target], known=named_parties(facts))
    if form["unassign"]:
        party, role = form.names("unassign", 2)
        await write(partial(_unassign, party, role))
    elif form["do"] == "assign":
        await write(partial(_assign, request.party("party"), parse_role(form.typed("role")), request.expiry()))
    else:
        await write(partial(_edit, matrix.party_edits(request), request.expiry(), _switched_to(form)), need=manages)


def _edit(edits: Sequence[Edit], expires: datetime | None, inherit: bool | None, editor: Editor) -> None:
    allowed, name, stored = editor.delegation, editor.delegation.facts.target, editor.writer.grants
    obj = editor.writer.tree.find(name)  # a live object may have nothing stored yet
    stored.load([obj.id] if obj else [])
    matrix.check_unchanged(
        edits, lambda edit: Cell.stored(stored.get((obj.id, edit.row, edit.column)) if obj else None)
    )
    for party, permission, was, effect in edits:
        parse_party(party)
        if effect and party.startswith("role:"):
            _check_role(editor, party)
        if not was.effect and permission not in allowed.facts.permissions:
            raise InvalidInputError(f"Permission {quoted(permission)} is not declared.")
        allowed.check_replace(party, permission, was, Cell(effect, _instant(expires)))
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
    if replaced := _assignment(editor, party, role):
        editor.delegation.check_unassign(role, replaced[0])
    editor.assign(party, role, editor.delegation.facts.target, expires=expires)


def _unassign(party: str, role: str, editor: Editor) -> None:
    # Only what is stored, because the store's error for an unknown role would tell which roles exist elsewhere.
    if stored := _assignment(editor, party, role):
        editor.delegation.check_unassign(role, stored[0])
        editor.unassign(party, role, editor.delegation.facts.target)


def _assignment(editor: Editor, party: str, role: str) -> Sequence[int | None] | None:
    """The stored row, whose one value is its expiry."""
    obj = editor.writer.tree.find(editor.delegation.facts.target)
    return editor.writer.assignments.get((obj.id, party, role)) if obj else None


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
