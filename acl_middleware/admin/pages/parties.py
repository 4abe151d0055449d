"""Groups, roles, and all that one party holds."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Select, func, select

from acl_middleware.admin.messages import link
from acl_middleware.admin.request import PAGE, AdminRequest, Editor, Listing, View
from acl_middleware.engine.rules import roles_held
from acl_middleware.errors import ConflictError, InvalidInputError
from acl_middleware.management.directory import current
from acl_middleware.management.ordering import natural_key
from acl_middleware.management.warnings import left_by_rows
from acl_middleware.names import ROOT, parse_party, parse_role, quoted
from acl_middleware.store.tables import action_grants, assignments, grants, members, objects, roles
from acl_middleware.store.writing import removed

_SECTIONS = {"role": "Roles", "user": "Users"}
_DEFINED = select(roles.c.role, objects.c.name.label("object")).join(objects, objects.c.id == roles.c.object_id)


async def show_groups(request: AdminRequest) -> View:
    names = await request.catalog.parties("group", request.query.typed("q"), request.query["after"], PAGE + 1)
    group = members.c.group_name
    sizes = await request.rows(select(group, func.count()).where(group.in_(names), current(members)).group_by(group))
    values = {"listing": request.paged(names, "after", str), "sizes": {row[0]: row[1] for row in sizes}}
    return View("groups.html", values | {"choices": await request.catalog.choices()})


async def add_group(request: AdminRequest) -> str:
    group, member = parse_party(request.form.party("group", "group"), ("group",), what="group"), request.party("member")
    if any(each.nearest for each in await request.catalog.unknown([group])):  # new, but very like another
        request.party("group", "group")

    from_rows = group in await request.catalog.row_groups()

    def work(editor: Editor) -> None:
        if from_rows or removed.of_party(editor.writer.sql, group):
            raise ConflictError(f"{quoted(group)} already exists. To add a member, open it.")
        editor.add_member(group, member=member)

    await request.write(work)
    return link("party", name=group)


async def show_roles(request: AdminRequest) -> View:
    listing = await request.listing(_DEFINED, roles.c.role)
    names = [*request.policy.roles, *(row.role for row in listing.rows)]
    counts = select(assignments.c.role, func.count()).where(assignments.c.role.in_(names), current(assignments))
    holders = {role: count for role, count in await request.rows(counts.group_by(assignments.c.role))}  # noqa: C416
    return View("roles.html", {"listing": listing, "holders": holders})


async def define_role(request: AdminRequest) -> str:
    role, obj = parse_role(request.form.typed("role")), request.form.typed("object")
    await request.write(lambda editor: editor.define_role(role, obj))
    return link("party", name=role)


async def show_party(request: AdminRequest) -> View:
    party = _party(request)
    kind = party.partition(":")[0]
    facts = await request.checker.facts(request.runner, party, ROOT) if kind == "user" else None
    held = assignments.c.role if kind == "role" else assignments.c.party
    assigned = (
        select(assignments.c.party, assignments.c.role, objects.c.name.label("object"), assignments.c.expires)
        .join(objects, objects.c.id == assignments.c.object_id)
        .where(held == party, current(assignments))
        .order_by(*natural_key(assignments.c.party), assignments.c.role, *natural_key(objects.c.name))
    )
    entries = (
        select(objects.c.name.label("object"), grants.c.permission, grants.c.denied, grants.c.expires)
        .join(objects, objects.c.id == grants.c.object_id)
        .where(grants.c.party == party, current(grants))
        .order_by(*natural_key(objects.c.name), grants.c.permission)
    )
    actions = select(action_grants).where(action_grants.c.party == party, current(action_grants))
    inside = select(members.c.party, members.c.expires).where(members.c.group_name == party, current(members))
    inside = inside.where(await request.catalog.matching(members.c.party, request.query.typed("q")))
    groups = select(members.c.group_name, members.c.expires).where(members.c.party == party, current(members))
    return View(
        "party.html",
        {
            "section": _SECTIONS.get(kind, "Groups"),
            "unknown": await request.catalog.unknown([party]),
            "choices": await request.catalog.choices(),
            "party": party,
            "counts_as": [*facts.caller.parties, *roles_held(facts)] if facts else [],
            "from_rows": party in await request.catalog.row_groups()
            if kind == "group"
            else kind == "user" and request.checker.bindings.users,
            "left_by_rows": await left_by_rows(request.catalog, party),
            "kind": kind,
            "declared": request.policy.roles.get(party),
            "defined": await request.rows(_DEFINED.where(roles.c.role == party)),
            "members": await request.listing(inside, members.c.party, "members"),
            "groups": await request.listing(groups, members.c.group_name, "groups"),
            "assignments": await _numbered(request, assigned, "roles"),
            "entries": await _numbered(request, entries, "entries"),
            "actions": await _numbered(request, actions.order_by(action_grants.c.action), "actions"),
        },
    )


async def save_party(request: AdminRequest) -> str | None:
    party, form = _party(request), request.form
    if form["leave"]:
        group, member = form.names("leave", 2)
        await request.write(lambda editor: editor.remove_member(group, member=member))
    elif form["unassign"]:
        holder, role, obj = form.names("unassign", 3)
        await request.write(lambda editor: editor.unassign(holder, role, obj))
    elif form["do"] in ("add", "join"):
        group, member = (
            (party, request.party("member")) if form["do"] == "add" else (request.party("group", "group"), party)
        )
        await request.write(lambda editor: editor.add_member(group, member=member, expires=request.expiry()))
    elif form["do"] == "assign":
        holder, role = (request.party("party"), party) if party.startswith("role:") else (party, form.typed("role"))
        await request.write(lambda editor: editor.assign(holder, role, form.typed("object"), expires=request.expiry()))
    elif form["do"] == "rename":
        new = form.party("to", party.partition(":")[0])
        await request.write(lambda editor: editor.rename_party(party, new), ask=True)
        return link("party", name=new) if request.made else None
    elif form["do"] == "remove":
        await request.write(lambda editor: editor.remove_party(party))
        if not await left_by_rows(request.catalog, party):  # else their own page says what stays
            return link(_SECTIONS.get(party.partition(":")[0], "Groups").lower())
    else:
        raise InvalidInputError("The form is damaged. Load the page again.")
    return None


def _party(request: AdminRequest) -> str:
    """`name` comes from a link, and is exact. `typed` comes from a person."""
    return parse_party(request.query["name"] or request.query.party("typed", "user"))


async def _numbered(request: AdminRequest, query: Select[Any], cursor: str) -> Listing:
    """A page of a list that no single column orders."""
    start = request.query.number(cursor)
    return request.paged(await request.rows(query.offset(start).limit(PAGE + 1)), cursor, lambda row: start + PAGE)
