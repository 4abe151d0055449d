"""Groups, roles, and all that one party holds."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Select, func, select

from acl_middleware.admin.exchange import link
from acl_middleware.admin.queries import PAGE, containing, current
from acl_middleware.admin.visit import Listing, View, Visit
from acl_middleware.errors import InvalidInputError
from acl_middleware.names import parse_party, parse_role
from acl_middleware.store.tables import action_grants, assignments, grants, members, objects, roles

_DEFINED = select(roles.c.role, objects.c.name.label("object")).join(objects, objects.c.id == roles.c.object_id)


async def show_groups(visit: Visit) -> View:
    group = members.c.group_name
    query = select(group, func.count().label("size")).where(current(members), containing(group, visit.query.typed("q")))
    return View("groups.html", {"listing": await visit.listing(query.group_by(group), group)})


async def add_group(visit: Visit) -> str:
    group, member = visit.form.party("group", "group"), visit.form.party("member", "user")
    await visit.write(lambda editor: editor.add_member(group, member=member))
    return link("party", name=group, saved=1)


async def show_roles(visit: Visit) -> View:
    listing = await visit.listing(_DEFINED, roles.c.role)
    names = [*visit.policy.roles, *(row.role for row in listing.rows)]
    counts = select(assignments.c.role, func.count()).where(assignments.c.role.in_(names), current(assignments))
    holders = {role: count for role, count in await visit.rows(counts.group_by(assignments.c.role))}  # noqa: C416
    return View("roles.html", {"listing": listing, "holders": holders})


async def define_role(visit: Visit) -> str:
    role, obj = parse_role(visit.form.typed("role")), visit.form.typed("object")
    await visit.write(lambda editor: editor.define_role(role, obj))
    return link("party", name=role, saved=1)


async def show_party(visit: Visit) -> View:
    party = _party(visit)
    kind = party.partition(":")[0]
    held = assignments.c.role if kind == "role" else assignments.c.party
    assigned = (
        select(assignments.c.party, assignments.c.role, objects.c.name.label("object"), assignments.c.expires)
        .join(objects, objects.c.id == assignments.c.object_id)
        .where(held == party, current(assignments))
        .order_by(assignments.c.party, assignments.c.role, assignments.c.object_id)
    )
    entries = (
        select(objects.c.name.label("object"), grants.c.permission, grants.c.denied, grants.c.expires)
        .join(objects, objects.c.id == grants.c.object_id)
        .where(grants.c.party == party, current(grants))
        .order_by(grants.c.object_id, grants.c.permission)
    )
    actions = select(action_grants).where(action_grants.c.party == party, current(action_grants))
    inside = select(members.c.party, members.c.expires).where(members.c.group_name == party, current(members))
    inside = inside.where(containing(members.c.party, visit.query.typed("q")))
    groups = select(members.c.group_name, members.c.expires).where(members.c.party == party, current(members))
    return View(
        "party.html",
        {
            "section": "Roles" if kind == "role" else "Groups",
            "party": party,
            "kind": kind,
            "declared": visit.policy.roles.get(party),
            "defined": await visit.rows(_DEFINED.where(roles.c.role == party)),
            "members": await visit.listing(inside, members.c.party, "members"),
            "groups": await visit.listing(groups, members.c.group_name, "groups"),
            "assignments": await _numbered(visit, assigned, "roles"),
            "entries": await _numbered(visit, entries, "entries"),
            "actions": await _numbered(visit, actions.order_by(action_grants.c.action), "actions"),
        },
    )


async def save_party(visit: Visit) -> str | None:
    party, form = _party(visit), visit.form
    if form["leave"]:
        group, member = form.names("leave", 2)
        await visit.write(lambda editor: editor.remove_member(group, member=member))
    elif form["unassign"]:
        holder, role, obj = form.names("unassign", 3)
        await visit.write(lambda editor: editor.unassign(holder, role, obj))
    elif form["do"] == "add":
        await visit.write(
            lambda editor: editor.add_member(party, member=form.party("member", "user"), expires=form.expiry())
        )
    elif form["do"] == "join":
        await visit.write(
            lambda editor: editor.add_member(form.party("group", "group"), member=party, expires=form.expiry())
        )
    elif form["do"] == "assign":
        holder, role = (form.typed("party"), party) if party.startswith("role:") else (party, form.typed("role"))
        await visit.write(lambda editor: editor.assign(holder, role, form.typed("object"), expires=form.expiry()))
    elif form["do"] == "remove":
        await visit.write(lambda editor: editor.remove_party(party))
        return link("roles" if party.startswith("role:") else "groups", saved=1)
    else:
        raise InvalidInputError("The form is damaged. Load the page again.")
    return None


def _party(visit: Visit) -> str:
    """`name` comes from a link, and is exact. `typed` comes from a person."""
    return parse_party(visit.query["name"] or visit.query.party("typed", "user"))


async def _numbered(visit: Visit, query: Select[Any], cursor: str) -> Listing:
    """A page of a list that no single column orders."""
    start = visit.query.number(cursor)
    return visit.paged(await visit.rows(query.offset(start).limit(PAGE + 1)), cursor, lambda row: start + PAGE)
