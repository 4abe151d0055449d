"""Changes that commit or roll back with an application's session.

They wait in the session until it commits, so that the write lock is taken as late as possible. Only a query
that uses `acl.filter`, which must see them, or `acl.sync` makes them earlier.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from copy import deepcopy
from dataclasses import dataclass, field
from typing import TypeVar

from sqlalchemy import Connection, Engine
from sqlalchemy.orm import Session
from sqlalchemy.util.concurrency import await_only, in_greenlet

from acl_middleware.database.database import require_transaction, translated
from acl_middleware.database.runners import BLOCKING, LoopRunner, finish
from acl_middleware.errors import InvalidInputError, StoreError
from acl_middleware.names import quoted
from acl_middleware.orm import tenants
from acl_middleware.orm.bindings import Bindings
from acl_middleware.orm.isolation import naming_level, past_snapshot
from acl_middleware.orm.rows import Places
from acl_middleware.orm.syncing import Additions, Syncer
from acl_middleware.orm.timeline import Flushed, Staged, steps
from acl_middleware.store.store import wait_out
from acl_middleware.store.writing.writer import Writer

T = TypeVar("T")


@dataclass(slots=True)
class _Progress:
    """What a savepoint's rollback puts back."""

    applied: int = 0
    failed: bool = False
    place: str | None = None
    """The store beside the rows that are entered but not applied."""
    additions: Additions = field(default_factory=Additions)


class Journal:
    """One store's changes in one transaction of a session, whichever ACLs they come from."""

    def __init__(self, bind: Engine | Connection) -> None:
        self._bind = bind
        self._bindings: list[Bindings] = []
        self._entries: list[Staged | Flushed] = []
        self._progress = _Progress()
        self._savepoints: dict[object, tuple[int, _Progress]] = {}
        self._wait = 0.0
        self.leases = True

    @property
    def pending(self) -> bool:
        return self._progress.applied < len(self._entries)

    @property
    def has_staged(self) -> bool:
        return any(isinstance(entry, Staged) for entry in self._entries[self._progress.applied :])

    def include(self, bindings: Bindings) -> None:
        if bindings not in self._bindings:
            self._bindings.append(bindings)

    def places(
        self, connection: Connection, bindings: Bindings, names: Collection[str], deleted: Collection[str] = ()
    ) -> dict[str, str]:
        """Where rows that were just written belong."""
        bound = {bindings.for_object(name) for name in (*names, *deleted)}
        self._locate(connection, {table for binding in bound if binding for table in binding.mapper.tables})
        with past_snapshot(connection):
            return Places(bindings, connection).of(names)

    def add(self, entry: Staged | Flushed) -> None:
        self._entries.append(entry)

    def require_intact(self) -> None:
        if self._progress.failed:
            raise StoreError("An ACL change in this transaction has failed. Roll the session back first.")

    def apply(self, connection: Connection) -> None:
        if self.pending:
            self.write(connection, None, lambda syncer: None)

    def write(self, connection: Connection, actor: str | None, work: Callable[[Syncer], T]) -> T:
        """Make the pending changes, then do the work."""
        self.require_intact()
        progress, end = self._progress, len(self._entries)
        waiting = steps(self._entries[progress.applied :])
        bindings = Bindings.joined(self._bindings)
        progress.failed = True
        with translated(), naming_level(connection), past_snapshot(connection):
            require_transaction(connection)
            # A staged change may name a row that this transaction has only read.
            stores = {step.store for step in waiting if step.store}
            named = (each for step in waiting if step.store for change in step.items for each in change.arguments)
            bound = {bindings.for_object(name) for name in named if isinstance(name, str)}
            place = self._locate(connection, {table for each in bound if each for table in each.mapper.tables})
            tenants.require_untranslated(connection, place)
            for store in stores:
                tenants.require_home(store.database, place)
            writer = Writer(connection, bindings.policy, actor)
            syncer = Syncer(writer, bindings, progress.additions)
            for step in waiting:
                writer.ledger.actor = step.actor
                writer.use(step.store.policy if step.store else bindings.policy)
                getattr(syncer, step.kind)(step.items)
            syncer.settle()
            writer.ledger.actor = actor
            result = work(syncer)
            wait = writer.close()
            self._wait = max(self._wait, wait if self.leases else 0)
        progress.failed, progress.applied, progress.place = False, end, None
        return result

    def connection(self, session: Session) -> Connection:
        return session.connection({"bind": self._bind})

    def _locate(self, connection: Connection, bound: Collection[object]) -> str:
        progress = self._progress
        failed, progress.failed = progress.failed, True  # the rows are written, and must not commit if this raises
        place = tenants.locate(connection, bound)
        if self.pending and progress.place not in (None, place):
            raise InvalidInputError(
                f"This transaction changed tracked rows in {quoted(progress.place)}, and has moved to {quoted(place)}. "
                "Commit before you switch to another tenant."
            )
        progress.failed, progress.place = failed, place
        return place

    def savepoint_begun(self, savepoint: object) -> None:
        self._savepoints[savepoint] = len(self._entries), deepcopy(self._progress)

    def savepoint_ended(self, savepoint: object, committed: bool) -> None:
        """One that was never announced is older than the journal."""
        length, progress = self._savepoints.pop(savepoint, (0, _Progress()))
        if not committed:
            del self._entries[length:]
            self._progress = progress

    def committed(self) -> None:
        """Wait until every process sees the changes."""
        if in_greenlet():
            await_only(wait_out(LoopRunner(lambda: self._bind.engine), self._wait))
        else:
            finish(wait_out(BLOCKING, self._wait))
        if self.pending:
            raise StoreError("The session has committed without ACL changes that were staged too late in its commit.")
