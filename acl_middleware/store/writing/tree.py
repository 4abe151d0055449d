"""The objects, and the lineage table that is derived from them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Final

from sqlalchemy import ColumnElement, Select, and_, false, or_, select, text, true

from acl_middleware.database.dialects import dialect_named
from acl_middleware.errors import ConflictError, InvalidInputError, UnknownObjectError
from acl_middleware.limits import TREE_DEPTH
from acl_middleware.names import quoted
from acl_middleware.store.tables import ROOT_ID, assignments, grants, lineage, objects, roles
from acl_middleware.store.writing.ledger import Ledger
from acl_middleware.store.writing.sql import Sql, batches

_INTEGER: Final = re.compile(r"0|-?[1-9][0-9]{0,18}")
_REMEMBERED: Final = 200_000

# The "+ 0" keeps a planner from starting at ROOT, below which lies everything.
_FOUND: Final = select(
    objects.c.name, objects.c.id, objects.c.parent_id, objects.c.inherit, objects.c.creator, objects.c.via,
    lineage.c.distance,
).join(lineage, and_(lineage.c.object_id == objects.c.id, lineage.c.ancestor_id + 0 == ROOT_ID))  # fmt: skip
_LINK_ONE: Final = f"""
INSERT INTO acl_lineage (object_id, ancestor_id, distance, reaches, number)
SELECT o.id, l.ancestor_id, l.distance, l.reaches, o.number
FROM (SELECT CAST(%s AS BIGINT) AS id, CAST(%s AS BOOLEAN) AS inherit, CAST(%s AS BIGINT) AS number) o, LATERAL (
  SELECT o.id AS ancestor_id, 0 AS distance, TRUE AS reaches UNION ALL
  SELECT ancestor_id, distance + 1, (reaches AND o.inherit) OR ancestor_id = {ROOT_ID}
  FROM acl_lineage WHERE object_id = %s
) l"""


@dataclass(slots=True)
class Stored:
    name: str
    id: int
    parent_id: int | None
    inherit: bool
    creator: str | None
    via: str | None
    depth: int


def _number(name: str) -> int | None:
    key = name.partition(":")[2]
    return int(key) if _INTEGER.fullmatch(key) and -(2**63) <= int(key) < 2**63 else None


class Tree:
    def __init__(self, sql: Sql, ledger: Ledger) -> None:
        self._sql = sql
        self._ledger = ledger
        self._known: dict[str, Stored | None] = {}
        if ledger.lane:
            self._known = {name: Stored(name, *found) if found else None for name, found in ledger.lane.objects.items()}
        self.on_missing: Callable[[str], Stored | None] | None = None
        """Stores a live object when something is first written on it."""
        self._new: list[Stored] = []
        self._unlinked: set[int] = set()
        self._added = 0
        self._analyse_at = 1000

    def load(self, names: Iterable[str]) -> None:
        wanted = [name for name in set(names) if name not in self._known]
        self._known.update(dict.fromkeys(wanted))
        for row in self._sql.rows_where_in(_FOUND, objects.c.name, wanted):
            self._known[row[0]] = Stored(*row)

    def find(self, name: str) -> Stored | None:
        if name not in self._known:
            self.load([name])
        return self._known[name]

    def get(self, name: str) -> Stored:
        if found := self.find(name) or (self.on_missing(name) if self.on_missing else None):
            return found
        raise UnknownObjectError(
            f"{quoted(name)} is an unknown object. For a row of a bound model, run acl.sync(session). "
            f"Otherwise add it first: acl.add_object({quoted(name)})."
        )

    def name_of(self, id_: int | None) -> str:
        for known in islice(self._known.values(), 100):
            if known and known.id == id_:
                return known.name
        self.flush()
        return str(self._sql.rows(select(objects.c.name).where(objects.c.id == id_))[0][0])

    def add(self, name: str, parent: Stored, inherit: bool, creator: str | None, via: str | None) -> Stored:
        _check_depth(name, parent.depth + 1)
        id_ = self._ledger.object_ids.take()
        added = self._known[name] = Stored(name, id_, parent.id, inherit, creator, via, parent.depth + 1)
        self._new.append(added)
        return added

    def flush(self) -> None:
        if new := self._new:
            self._new = []
            rows = [(o.id, o.name, _number(o.name), o.parent_id, o.inherit, o.creator, o.via) for o in new]
            self._sql.insert(objects, rows)
            (self._link_each if self._ledger.lane else self._link)(new)
            self._refresh_statistics(len(new))

    def trim(self) -> None:
        """Bound the memory of a long transaction. Only after a flush."""
        if len(self._known) > _REMEMBERED:
            self._known.clear()

    def holds(self, ancestor: Stored, obj: Stored) -> bool:
        """Whether the second is the first, or lies below it."""
        self.flush()
        pair = select(lineage.c.distance).where(lineage.c.object_id == obj.id, lineage.c.ancestor_id == ancestor.id)
        return bool(self._sql.rows(pair))

    def relink(self, obj: Stored, parent_id: int | None, inherit: bool) -> None:
        """Give an object a parent and an inherit flag, and rewrite the lineage of all below it."""
        if self._new and self._new[-1] is obj and parent_id == obj.parent_id:  # not yet written, and without children
            obj.inherit = inherit
            return
        self.flush()
        below, above = lineage.alias("below"), lineage.alias("above")
        subtree = self._sql.rows(select(lineage.c.object_id, lineage.c.distance).where(lineage.c.ancestor_id == obj.id))
        ancestors = self._ancestors(parent_id)
        if obj.id in ancestors:
            raise ConflictError(
                f"{quoted(obj.name)} cannot go under {quoted(self.name_of(parent_id))}: that would make a cycle."
            )
        _check_depth(obj.name, len(ancestors) + max(distance for _, distance in subtree))

        old = self._ancestors(obj.parent_id)
        for ids in batches(id_ for id_, _ in subtree):
            # The "+ 0" keeps a planner from going through all that lies below the old ancestors.
            moved = self._sql.among(lineage.c.object_id, ids)
            self._sql.run(lineage.delete().where(moved, (lineage.c.ancestor_id + 0).in_(old)))
        passes: ColumnElement[bool] = and_(below.c.reaches, above.c.reaches) if inherit else false()
        pairs = select(
            below.c.object_id,
            above.c.ancestor_id,
            below.c.distance + above.c.distance + 1,
            or_(passes, above.c.ancestor_id == ROOT_ID),
            below.c.number,
        ).select_from(below.join(above, true()))
        pairs = pairs.where(below.c.ancestor_id == obj.id, above.c.object_id == parent_id)
        self._sql.run(lineage.insert().from_select(list(lineage.columns), pairs))
        self._sql.run(objects.update().where(objects.c.id == obj.id).values(parent_id=parent_id, inherit=inherit))

        if len(subtree) > 1 and len(ancestors) != obj.depth:
            self._known = {obj.name: obj}  # the depths below have changed
        obj.parent_id, obj.inherit, obj.depth = parent_id, inherit, len(ancestors)

    def set_origin(self, obj: Stored, creator: str | None, via: str | None) -> None:
        if not (self._new and self._new[-1] is obj):
            self.flush()
            self._sql.run(objects.update().where(objects.c.id == obj.id).values(creator=creator, via=via))
        obj.creator, obj.via = creator, via

    def children(self, parents: Iterable[Stored], limit: int | None = None) -> list[Stored]:
        return self._stored(_FOUND.limit(limit), objects.c.parent_id, [parent.id for parent in parents])

    def subtree(self, obj: Stored) -> list[Stored]:
        below = lineage.alias("below")
        return self._stored(_FOUND.join(below, below.c.object_id == objects.c.id), below.c.ancestor_id, [obj.id])

    def remove(self, doomed: Sequence[Stored]) -> None:
        """Remove objects, which leave no children behind, and what is attached to them."""
        self.flush()
        for table in (grants, assignments, roles, lineage):
            self._sql.delete_where_in(table.c.object_id, [obj.id for obj in doomed])
        # Deepest first, because MariaDB checks a foreign key row by row.
        for _, level in sorted(_by_depth(doomed).items(), reverse=True):
            self._sql.delete_where_in(objects.c.id, level)
        self._known.update(dict.fromkeys(obj.name for obj in doomed))

    def forget(self) -> None:
        self.flush()
        self._known.clear()

    def _stored(self, query: Select[Any], column: ColumnElement[Any], ids: Iterable[int]) -> list[Stored]:
        self.flush()
        return [Stored(*row) for row in self._sql.rows_where_in(query, column, ids)]

    def _ancestors(self, id_: int | None) -> list[int]:
        return [row[0] for row in self._sql.rows(select(lineage.c.ancestor_id).where(lineage.c.object_id == id_))]

    def _link(self, new: Sequence[Stored]) -> None:
        """Copy each parent's lineage. Ids rise from parent to child, so a run of ids with no parent in it is ready."""
        follow = dialect_named(self._sql.connection.dialect.name).follow
        head = "INSERT INTO acl_lineage (object_id, ancestor_id, distance, reaches, number) SELECT o.id,"
        run = "WHERE o.id BETWEEN :first AND :last"
        itself = text(f"{head} o.id, 0, TRUE, o.number FROM acl_objects o {run}")
        inherited = text(
            f"{head} l.ancestor_id, l.distance + 1, (l.reaches AND o.inherit) OR l.ancestor_id = {ROOT_ID}, o.number "
            f"FROM acl_objects o {follow('acl_lineage', 'l', 'l.object_id = o.parent_id')} {run}"
        )
        runs = [{"first": new[0].id, "last": new[0].id}]
        for obj in new[1:]:
            if obj.parent_id is not None and obj.parent_id >= runs[-1]["first"]:
                runs.append({"first": obj.id})
            runs[-1]["last"] = obj.id
        self._sql.run(itself, {"first": new[0].id, "last": new[-1].id})
        for bounds in runs:
            self._sql.run(inherited, bounds)

    def _link_each(self, new: Sequence[Stored]) -> None:
        """The same in statements that can be sent with the objects' own."""
        for obj in new:
            if obj.parent_id in self._unlinked:
                self._sql.send_gathered()
                self._unlinked.clear()
            self._sql.gather(_LINK_ONE, (obj.id, obj.inherit, _number(obj.name), obj.parent_id))
            self._unlinked.add(obj.id)

    def _refresh_statistics(self, added: int) -> None:
        # PostgreSQL keeps the plans of its foreign key checks, and one made for an empty table scans it all.
        self._added += added
        if self._added > self._analyse_at and self._sql.connection.dialect.name == "postgresql":
            counted = self._sql.connection.scalar(
                text("SELECT reltuples FROM pg_class WHERE oid = 'acl_objects'::regclass")
            )
            if self._added > counted:
                self._sql.run(text("ANALYZE acl_objects, acl_lineage"))
            self._analyse_at = 2 * self._added + 1000


def _by_depth(found: Iterable[Stored]) -> dict[int, list[int]]:
    levels = defaultdict(list)
    for obj in found:
        levels[obj.depth].append(obj.id)
    return levels


def _check_depth(name: str, depth: int) -> None:
    if depth > TREE_DEPTH:
        raise InvalidInputError(f"With {quoted(name)} there, the tree would be over its limit of {TREE_DEPTH} levels.")
