"""The objects that the caller manages: as a tree, or those that a search finds."""

from __future__ import annotations

from typing import Final

from acl_middleware.admin.request import PAGE, AdminRequest, Listing, View
from acl_middleware.management.catalog import Selection

_UNFOLDED: Final = 12
"""Objects whose children the tree shows, nearest to the top first."""
_SHOWN: Final = 8
"""Children shown of each. Its own page has the rest."""


async def show(request: AdminRequest) -> View:
    if text := request.query.typed("q"):
        listing = await page_of(request, Selection(text=text))
    else:
        listing = await _described(request, await request.scope.tops(request.query["after"], PAGE + 1))
    parents = [] if text else [node for node in listing.rows if node.has_children]
    for position, parent in enumerate(parents):
        if position == _UNFOLDED:
            break
        names = await request.scope.names(Selection(parent.name), "", _SHOWN + 1)
        parent.children, parent.more = await request.catalog.described(names[:_SHOWN]), len(names) > _SHOWN
        parents += [node for node in parent.children if node.has_children]
    return View("tree.html", {"nodes": listing.rows, "listing": listing})


async def page_of(request: AdminRequest, selection: Selection) -> Listing:
    return await _described(request, await request.scope.names(selection, request.query["after"], PAGE + 1))


async def _described(request: AdminRequest, names: list[str]) -> Listing:
    return request.paged(await request.catalog.described(names), "after", lambda node: node.name)
