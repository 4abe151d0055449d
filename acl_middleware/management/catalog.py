"""The objects, stored and live, page by page in the order that people expect."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Final, NamedTuple

from sqlalchemy import ColumnElement, func, select

from acl_middleware.management.directory import Directory, containing, current
from acl_middleware.management.ordering import following, in_natural_order
from acl_middleware.management.rows import may_be_under
from acl_middleware.store.tables import assignments, grants, objects
from acl_middleware.store.writing.sql import batches

Test = Callable[[Sequence[str]], Awaitable[list[bool]]]

FEW: Final = 2000
"""Names that go into one query."""
_CHUNK: Final = 200


class Selection(NamedTuple):
    """Which objects. An empty field does not narrow."""

    parent: str = ""
    text: str = ""
    """In the name or the label. Not together with `parent`."""
    controller: str = ""


@dataclass
class TreeNode:
    name: str
    inherit: bool = True
    has_children: bool = False
    entries: int = 0
    """Its own grants and denies."""
    roles: int = 0
    children: list[TreeNode] = field(default_factory=list)
    more: bool = False
    """Whether it has children besides those."""


class Catalog(Directory):
    async def names(self, selection: Selection, after: str, limit: int) -> list[str]:
        return following(await self._selected(selection, after, limit), after)[:limit]

    async def _selected(
        self, selection: Selection, after: str = "", limit: int | None = None, among: Collection[str] | None = None
    ) -> set[str]:
        """With a limit, at least the first so many after that name."""
        bindings, name, (parent, text, controller) = self.checker.bindings, objects.c.name, selection
        # What is stored for a live object hangs under ROOT, wherever its row puts it.
        query = select(name).where(containing(name, text), *(~of_controller(b.controller) for b in bindings if b.live))
        if parent:
            above = objects.alias("above")
            query = query.join(above, above.c.id == objects.c.parent_id).where(above.c.name == parent)
        if controller:
            query = query.where(of_controller(controller))
        if among is not None:
            query = query.where(name.in_(among))
        rows = await self.rows(query if limit is None else in_natural_order(query, name, after).limit(limit))
        found = {row.name for row in rows}
        for binding in bindings:
            has_some = binding.live and (not parent or may_be_under(binding, parent))
            if (has_some or (text and binding.label is not None)) and controller in ("", binding.controller):
                start = None if limit is None else after
                found.update(await self.find(binding, among=among, text=text, parent=parent, after=start, limit=limit))
        return found

    async def passing(
        self,
        selection: Selection,
        after: str,
        limit: int,
        test: Test,
        candidates: Callable[[], Awaitable[Collection[str]]],
    ) -> list[str]:
        """The first that pass a test. `candidates` gives at least all that do, and is asked only if those are few."""
        first = await self.names(selection, after, 2 * limit)
        found = list(compress(first, await test(first)))
        if len(found) >= limit or len(first) < 2 * limit:
            return found[:limit]
        rest = await candidates()
        if selection.parent or selection.text:
            rest = set(rest) & await self._selected(selection, among=rest if len(rest) <= FEW else None)
        prefix = selection.controller and f"{selection.controller}:"
        for chunk in batches(following((name for name in rest if name.startswith(prefix)), first[-1]), _CHUNK):
            found += compress(chunk, await test(chunk))
            if len(found) >= limit:
                break
        return found[:limit]

    async def described(self, names: Sequence[str]) -> list[TreeNode]:
        below = objects.alias("below")
        child = select(below.c.id).where(below.c.parent_id == objects.c.id).limit(1).scalar_subquery()
        counts = (
            select(func.count()).where(table.c.object_id == objects.c.id, current(table)).scalar_subquery()
            for table in (grants, assignments)
        )
        query = select(objects.c.name, objects.c.inherit, child.is_not(None), *counts)
        stored = {
            row.name: TreeNode(*row)
            for batch in batches(names)
            for row in await self.rows(query.where(objects.c.name.in_(batch)))
        }
        nodes = [stored.get(name) or TreeNode(name) for name in names]
        for node in nodes:
            node.has_children |= any(each.live and may_be_under(each, node.name) for each in self.checker.bindings)
        return nodes


def of_controller(controller: str) -> ColumnElement[bool]:
    """A range of the index, since the semicolon follows the colon."""
    return (objects.c.name > f"{controller}:") & (objects.c.name < f"{controller};")
