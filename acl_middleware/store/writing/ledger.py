"""The write lock, and the two records of a transaction: the log for caches and the history for people."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Final

from sqlalchemy import func, literal_column, select

from acl_middleware.database import galera
from acl_middleware.database.dialects import to_json
from acl_middleware.database.failures import MIGRATE
from acl_middleware.errors import StoreError
from acl_middleware.store import instants
from acl_middleware.store.schema import check_format
from acl_middleware.store.tables import VERSION_TABLE, history, log, objects, state
from acl_middleware.store.writing import lanes
from acl_middleware.store.writing.lanes import Ids, Lane, NeedsLock
from acl_middleware.store.writing.sql import Sql

LOG_LENGTH: Final = 1000
"""Revisions kept. A reader that is further behind starts afresh."""
_TOUCHED_LIMIT: Final = 500
"""Names in one row of the log. Past it, the row says that everything changed."""
_DETAILS_LIMIT: Final = 8 * 2**20
"""Bytes that the history keeps of one removal. They must fit into a packet of MariaDB and a line of an export."""

_LOCK: Final = state.update().values(revision=state.c.revision)
_ADVANCE: Final = state.update().values(settled_id=select(func.max(objects.c.id)).scalar_subquery())
_STATE: Final = select(state, literal_column(f"(SELECT MAX(version_num) FROM {VERSION_TABLE})").label("version"))
_OBJECTS: Final = select(objects.c.id).order_by(objects.c.id.desc()).limit(1)
_HISTORY: Final = select(history.c.id).order_by(history.c.id.desc()).limit(1)
_REMOVALS: Final = select(history.c.id).where(history.c.verb == "remove_object").limit(1)


class Ledger:
    def __init__(self, sql: Sql, actor: str | None, creating: Mapping[str, str], lane: Lane | None = None) -> None:
        """`creating` is what `lanes.created_by` says of all that the transaction is to do. Without a lane, it locks."""
        self._sql = sql
        self.actor = actor
        self.lane = lane
        if lane:
            self.object_ids, self._history_ids = lane.object_ids, lane.history_ids
        else:
            # Every other writer passes this row first and holds it until it commits, so revisions commit in order.
            sql.run(_LOCK)
            if not (rows := sql.rows(_STATE)):
                raise StoreError(f"The ACL tables are not set up. {MIGRATE}")
            self._state = rows[0]
            check_format(self._state.version)
            lanes.take_all(sql)
            self.revision: int = self._state.revision + 1
            # A cache may still hold an earlier object of the same name, while the write that removed it waits.
            if self._state.lease_revision or sql.rows_where_in(_REMOVALS, history.c.object, creating):
                creating = {}
        self.now = instants.now()
        self._creating = creating
        self._unheard_of: set[str] = set()
        """Those of them that have been added, of which no cache can know."""
        self._objects: set[str] = set()
        self._parties: set[str] = set()
        self._everything = False
        self._settings: dict[str, int] = {}
        self._history: list[tuple[Any, ...]] = []

    @cached_property
    def object_ids(self) -> Ids:
        return Ids(self._sql.rows(_OBJECTS)[0][0], None)

    @cached_property
    def _history_ids(self) -> Ids:
        last = self._sql.rows(_HISTORY)
        return Ids(last[0][0] if last else 0, None)

    @property
    def wait(self) -> float:
        """How long readers may go on trusting what this transaction has made untrue."""
        return 0 if self._only_created else self._state.writer_wait / 1e6

    @property
    def _touched(self) -> bool:
        return bool(self._everything or self._objects or self._parties or self._settings)

    @property
    def _only_created(self) -> bool:
        return 0 < len(self._unheard_of) == len(self._creating) and not self._touched

    def created(self, name: str) -> None:
        if name in self._creating:
            self._unheard_of.add(name)

    def touch_object(self, name: str) -> None:
        if name in self._unheard_of:
            return
        if self.lane:  # at once, before it goes on to wait for rows that other lanes hold
            raise NeedsLock
        if not self._everything:
            self._objects.add(name)
            self._everything = len(self._objects) > _TOUCHED_LIMIT

    def touch_party(self, party: str) -> None:
        if not self._everything:
            self._parties.add(party)
            self._everything = len(self._parties) > _TOUCHED_LIMIT

    def touch_everything(self) -> None:
        self._everything = True

    def record(
        self,
        verb: str,
        party: str | None = None,
        obj: str | None = None,
        details: Mapping[str, object] | str = "{}",
        other_party: str | None = None,
    ) -> None:
        """Add a line to the history. `details` may already be JSON."""
        as_json = details if isinstance(details, str) else to_json(details)
        if verb in ("remove_party", "remove_object") and len(as_json.encode()) > _DETAILS_LIMIT:
            as_json = "{}"
        self._history.append((self.now, self.actor, verb, party, other_party, obj, as_json))

    def set_lease(self, lease: int) -> int:
        """Readers may still hold a longer lease, so writers keep the longer wait until `settle_lease`."""
        wait = max(lease, self._state.writer_wait)
        self._settings |= {"lease": lease, "writer_wait": wait, "lease_revision": self.revision}
        if lease != self._state.lease:
            self.record("set_lease", details={"seconds": lease / 1e6})
        return self.revision

    def settle_lease(self, revision: int) -> None:
        """`revision` is what `set_lease` returned. If the lease was set again since, that call settles it."""
        if self._state.lease_revision == revision:
            self._settings |= {"writer_wait": self._state.lease, "lease_revision": 0}

    def flush(self) -> None:
        if lines := self._history:
            self._history = []
            numbered = enumerate(lines, self._history_ids.take(len(lines)))
            self._sql.insert(history, [(id_, *line) for id_, line in numbered])

    def close(self) -> None:
        if self.lane and not self._only_created:
            raise NeedsLock
        self.flush()
        # On Galera only a changed row is compared with other nodes' writes, which this one may not have seen yet.
        if self.lane or not (self._touched or self._unheard_of or galera.is_galera(self._sql.connection)):
            return
        touched = None if self._everything else to_json([sorted(self._objects), sorted(self._parties)])
        self._sql.insert(log, [(self.revision, self._state.token, touched)])
        advance = _ADVANCE if lanes.exist_on(self._sql.connection) else state.update()
        self._sql.run(advance, {"revision": self.revision, "token": secrets.randbits(62), **self._settings})
        if self.revision % 50 == 0:
            self._sql.run(log.delete().where(log.c.revision <= self.revision - LOG_LENGTH))
