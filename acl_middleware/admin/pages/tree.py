"""The objects that the caller manages: as a tree, or those that a search finds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Final

from sqlalchemy import ColumnElement, case, func, select

from acl_middleware.admin.queries import PAGE, containing, current
from acl_middleware.admin.visit import Listing, View, Visit
from acl_middleware.store.tables import assignments, grants, objects

_UNFOLDED: Final = 12
"""Objects whose children the tree shows, nearest to the top first."""
_SHOWN: Final = 8
"""Children shown of each. Its own page has the rest."""

_below = objects.alias("below")
_OBJECTS: Final = select(objects.c.name, objects.c.id, objects.c.inherit)


@dataclass
class Twig:
    name: str
    id: int
    inherit: bool
    has_children: bool = False
    entries: int = 0
    roles: int = 0
    children: list[Twig] = field(default_factory=list)
    more: bool = False


async def show(visit: Visit) -> View:
    if text := visit.query.typed("q"):
        listing = await _page(visit, containing(objects.c.name, text))
    else:
        is_top = case((visit.sees(objects.c.parent_id), objects.c.parent_id.is_(None)), else_=True)
        listing = await visit.listing(
            _OBJECTS.where(visit.may_begin(), visit.sees(objects.c.id), is_top), objects.c.name
        )
    twigs = await _described(visit, listing.rows)
    parents = [] if text else [twig for twig in twigs if twig.has_children]
    for position, parent in enumerate(parents):
        if position == _UNFOLDED:
            break
        children = _OBJECTS.where(objects.c.parent_id == parent.id).order_by(objects.c.name)
        rows = await visit.visible(children, _SHOWN + 1)
        parent.children, parent.more = await _described(visit, rows[:_SHOWN]), len(rows) > _SHOWN
        parents += [twig for twig in parent.children if twig.has_children]
    return View("tree.html", {"twigs": twigs, "listing": listing})


async def children_of(visit: Visit, object_id: int) -> Listing:
    listing = await _page(visit, objects.c.parent_id == object_id)
    return Listing(await _described(visit, listing.rows), listing.first, listing.next)


async def _page(visit: Visit, condition: ColumnElement[bool]) -> Listing:
    query = _OBJECTS.where(condition, objects.c.name > visit.query["after"]).order_by(objects.c.name)
    return visit.paged(await visit.visible(query, PAGE + 1), "after")


async def _described(visit: Visit, rows: Sequence[Any]) -> list[Twig]:
    """In a second query, so that only the rows of one page are counted."""
    if not rows:
        return []
    child = select(_below.c.id).where(_below.c.parent_id == objects.c.id).limit(1).scalar_subquery()
    counts = (
        select(func.count()).where(table.c.object_id == objects.c.id, current(table)).scalar_subquery()
        for table in (grants, assignments)
    )
    query = select(objects.c.id, child.is_not(None), *counts).where(objects.c.id.in_([row.id for row in rows]))
    details = {row[0]: row[1:] for row in await visit.rows(query)}
    return [Twig(*row, *details[row.id]) for row in rows if row.id in details]
