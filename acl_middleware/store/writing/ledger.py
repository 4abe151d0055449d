"""The write lock, and the two records of a transaction: the log for caches and the history for people."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from typing import Any, Final

from sqlalchemy import literal_column, select

from acl_middleware.database.dialects import to_json
from acl_middleware.database.failures import MIGRATE
from acl_middleware.errors import StoreError
from acl_middleware.store import instants
from acl_middleware.store.schema import check_format
from acl_middleware.store.tables import VERSION_TABLE, history, log, state
from acl_middleware.store.writing.sql import Sql

LOG_LENGTH: Final = 1000
"""Revisions kept. A reader that is further behind starts afresh."""
_TOUCHED_LIMIT: Final = 500
"""Names in one row of the log. Past it, the row says that everything changed."""

_LOCK: Final = state.update().values(revision=state.c.revision)
_STATE: Final = select(state, literal_column(f"(SELECT MAX(version_num) FROM {VERSION_TABLE})").label("version"))


class Ledger:
    def __init__(self, sql: Sql, actor: str | None) -> None:
        self._sql = sql
        self.actor = actor
        # Every writer passes this row first and holds it until it commits, so revisions commit in order.
        sql.run(_LOCK)
        if not (rows := sql.rows(_STATE)):
            raise StoreError(f"The ACL tables are not set up. {MIGRATE}")
        self._state = rows[0]
        check_format(self._state.version)
        self.revision: int = self._state.revision + 1
        self.wait: float = self._state.writer_wait / 1e6
        """How long readers may go on trusting what they read before this transaction's commit."""
        self.now = instants.now()
        self._objects: set[str] = set()
        self._parties: set[str] = set()
        self._everything = False
        self._settings: dict[str, int] = {}
        self._history: list[tuple[Any, ...]] = []
        self._last_history_id: int | None = None

    def touch_object(self, name: str) -> None:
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
        if self._state.lease_revision == revision and self._state.writer_wait != self._state.lease:
            self._settings["writer_wait"] = self._state.lease

    def flush(self) -> None:
        if self._history:
            if self._last_history_id is None:
                last = self._sql.rows(select(history.c.id).order_by(history.c.id.desc()).limit(1))
                self._last_history_id = int(last[0][0]) if last else 0
            self._sql.insert(
                history, [(id_, *line) for id_, line in enumerate(self._history, self._last_history_id + 1)]
            )
            self._last_history_id += len(self._history)
            self._history = []

    def close(self) -> None:
        self.flush()
        if not (self._everything or self._objects or self._parties or self._settings):
            return
        touched = None if self._everything else to_json([sorted(self._objects), sorted(self._parties)])
        self._sql.insert(log, [(self.revision, self._state.token, touched)])
        self._sql.run(state.update(), {"revision": self.revision, "token": secrets.randbits(62), **self._settings})
        if self.revision % 50 == 0:
            self._sql.run(log.delete().where(log.c.revision <= self.revision - LOG_LENGTH))
