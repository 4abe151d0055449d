"""Transactions that only create objects, with grants and denies on them.

No cache holds anything about an object that never existed, so such a transaction waits out no lease. On PostgreSQL it
also leaves the write lock and the revision alone, and locks one of a few rows, its lane.

- Every other write locks all lanes. So nothing that a creation reads changes under it, and no creation is under way
  while a move or a removal looks for children. Both sides update the rows, so that under REPEATABLE READ one with an
  older snapshot fails.
- Ids come in blocks, which belong to the lanes in turn. A creation takes its lane's first block above all ids in use.
- Two creations can only meet on a name. The unique index stops the second, which starts again under the write lock.

MariaDB has none: its sessions must lock what they read, gaps included, so creations would deadlock each other.
"""

from __future__ import annotations

import json
import secrets
from collections.abc import Iterable, Mapping
from typing import Any, Final

from sqlalchemy import Connection, text

from acl_middleware.database.dialects import to_json
from acl_middleware.errors import StoreError
from acl_middleware.store.schema import check_format
from acl_middleware.store.tables import VERSION_TABLE
from acl_middleware.store.verbs import Change
from acl_middleware.store.writing.sql import Sql

LANES: Final = 16
BLOCK: Final = 64
"""The most objects, and the most lines of history, that a transaction writes in a lane."""
UNSETTLED: Final = 256 * BLOCK
"""After so many ids, a creation takes the write lock and advances the revision, which lets caches keep them all."""

_OBJECT_ARGUMENT: Final = {"set_inherit": 0, "apply_template": 0, "grant": 2, "deny": 2, "set_access": 2}

# Any free lane or, if there is none, the wait for a random one.
_TAKE_ONE: Final = (
    "UPDATE acl_lanes SET stamp = %s "
    "WHERE id = COALESCE((SELECT id FROM acl_lanes LIMIT 1 FOR UPDATE SKIP LOCKED), %s) RETURNING id"
)
# As one value, since drivers and SQLAlchemy spend more on describing each column than the server does on finding it.
_SURVEY: Final = f"""
SELECT CAST(json_build_array(
  (SELECT MAX(version_num) FROM {VERSION_TABLE}), lease_revision, settled_id,
  (SELECT MAX(id) FROM acl_objects), (SELECT COALESCE(MAX(id), 0) FROM acl_history),
  (SELECT json_object_agg(t.name, json_build_array(
    (SELECT json_build_array(id, parent_id, inherit, creator, via,
       (SELECT MAX(distance) FROM acl_lineage WHERE object_id = o.id)) FROM acl_objects o WHERE name = t.name),
    EXISTS (SELECT 1 FROM acl_history WHERE t.is_new AND object = t.name OFFSET 0)))
   FROM (SELECT key COLLATE "C" AS name, value = 'true' AS is_new
     FROM json_each_text(CAST(CAST(%s AS TEXT) AS json))) t)
) AS TEXT) FROM acl_state
"""
_TAKE_ALL: Final = text("UPDATE acl_lanes SET stamp = stamp")


class NeedsLock(Exception):
    """What began in a lane must start again under the write lock."""


def created_by(changes: Iterable[Change], inserted: Iterable[tuple[str, str]] = ()) -> dict[str, str]:
    """The parent of each object that is added or inserted. Empty if any change concerns something else."""
    added, named = dict(inserted), set()
    for verb, arguments, _ in changes:
        if verb == "add_object":
            added.setdefault(arguments[0], arguments[1])
        elif verb in _OBJECT_ARGUMENT:
            named.add(arguments[_OBJECT_ARGUMENT[verb]])
        else:
            return {}
    return added if named <= added.keys() else {}


def exist_on(connection: Connection) -> bool:
    return connection.dialect.name == "postgresql"


class Lane:
    """Making one takes it, and reads all that a creation usually needs."""

    def __init__(self, sql: Sql, creating: Mapping[str, str]) -> None:
        stamp = secrets.randbits(56)
        lane = sql.send(_TAKE_ONE, (stamp, stamp % LANES), answered=True)
        # In a statement of its own, whose snapshot is taken once the lane is held.
        names = dict.fromkeys(creating.values(), False) | dict.fromkeys(creating, True)
        survey = sql.send(_SURVEY, (to_json(names),), answered=True)
        if lane is None or survey is None:
            raise NeedsLock  # which explains what is missing
        version, unsettled_lease, settled_id, last_object, last_line, found = json.loads(survey)
        check_format(version)
        # Later in each further lane, or all creations under way would queue for the lock at once.
        if last_object > settled_id + UNSETTLED * (1 + lane / 4):
            raise NeedsLock
        # A cache may still hold an earlier object of the same name, while the write that removed it waits.
        if unsettled_lease or any(any(found[name]) for name in creating):
            raise NeedsLock
        self.object_ids, self.history_ids = Ids(last_object, lane), Ids(last_line, lane)
        self.objects: dict[str, list[Any] | None] = {name: stored for name, (stored, _) in found.items()}
        """The new objects and their parents, as the fields of `Stored` after the name."""


def take_all(sql: Sql) -> None:
    if exist_on(sql.connection) and sql.run(_TAKE_ALL) != LANES:
        raise StoreError("Rows of the ACL table acl_lanes were deleted. Restore them from a backup.")


class Ids:
    """New ids for one table, above the highest in use."""

    def __init__(self, highest: int, lane: int | None) -> None:
        self.last = highest
        self._end: int | None = None
        if lane is not None:
            block = highest // BLOCK + 1
            self.last = (block + (lane - block) % LANES) * BLOCK - 1
            self._end = self.last + BLOCK

    def take(self, count: int = 1) -> int:
        """The first of so many in a row."""
        self.last += count
        if self._end is not None and self.last > self._end:
            raise NeedsLock
        return self.last - count + 1
