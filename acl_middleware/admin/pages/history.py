"""Who changed what, and when."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

from sqlalchemy import select

from acl_middleware.admin.queries import PAGE
from acl_middleware.admin.visit import View, Visit
from acl_middleware.store.history import HistoryEntry, entry_of
from acl_middleware.store.tables import history, objects


async def show(visit: Visit) -> View:
    query = select(history).order_by(history.c.id.desc())
    if obj := visit.query["name"] or visit.query.typed("object"):
        query = query.where(history.c.object == obj)
    if party := visit.query.typed("party"):
        query = query.where((history.c.party == party) | (history.c.other_party == party))
    if before := visit.query.number("before"):
        query = query.where(history.c.id < before)
    if not visit.everywhere:
        # A key can be used again, and its earlier object may have been somewhere else.
        later = history.alias("later")
        removed = select(later.c.id).where(later.c.object == history.c.object, later.c.verb == "remove_object")
        query = query.add_columns(objects.c.name).join(objects, objects.c.name == history.c.object)
        query = query.where(~removed.where(later.c.id >= history.c.id).exists())

    entries = [entry_of(row) for row in await visit.visible(query, PAGE + 1)]
    if not visit.everywhere:
        parents = list({entry.details["parent"] for entry in entries if "parent" in entry.details})
        seen = set(compress(parents, await visit.sees_each(parents)))
        entries = [_redacted(entry, seen) for entry in entries]
    return View("history.html", {"listing": visit.paged(entries, "before", lambda entry: entry.id), "object": obj})


def _redacted(entry: HistoryEntry, visible: set[str]) -> HistoryEntry:
    if "parent" not in entry.details or entry.details["parent"] in visible:
        return entry
    # `via` is an action of the parent.
    return replace(entry, details={key: value for key, value in entry.details.items() if key not in ("parent", "via")})
