"""The users, and finding one."""

from __future__ import annotations

from sqlalchemy import select

from acl_middleware.admin.request import PAGE, AdminRequest, View
from acl_middleware.management.directory import current
from acl_middleware.management.ordering import natural
from acl_middleware.store.tables import members


async def show(request: AdminRequest) -> View:
    if not request.everywhere:  # who the users are is not theirs to know
        return View("access.html", {"review": None})
    names = await request.catalog.parties("user", request.query.typed("q"), request.query["after"], PAGE + 1)
    groups: dict[str, list[str]] = {name: [] for name in names}
    rows = await request.rows(select(members).where(members.c.party.in_(names), current(members)))
    for row in sorted(rows, key=lambda row: natural(row.group_name)):
        groups[row.party].append(row.group_name)
    return View("users.html", {"listing": request.paged(names, "after", str), "groups": groups})
