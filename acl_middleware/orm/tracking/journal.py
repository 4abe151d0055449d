"""Changes that commit or roll back with an application's session.

They wait in the session until it commits, so that the write lock is taken as late as possible. Only a query
that uses `acl.filter`, which must see them, or `acl.sync` makes them earlier.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from sqlalchemy import Connection, Engine
from sqlalchemy.orm import Session
from sqlalchemy.util.concurrency import await_only, in_greenlet

from acl_middleware.database.database import require_transaction, translated
from acl_middleware.database.runners import BLOCKING, LoopRunner, finish
from acl_middleware.errors import InvalidInputError, StoreError
from acl_middleware.names import quoted
from acl_middleware.orm import tenants
from acl_middleware.orm.bindings import Bindings
from acl_middleware.orm.loading import Places
from acl_middleware.orm.tracking.isolation import naming_level, past_snapshot
from acl_middleware.orm.tracking.syncing import Additions, Syncer
from acl_middleware.orm.tracking.timeline import Flushed, Staged, Step, steps
from acl_middleware.store.store import wait_out
from acl_middleware.store.writing import lanes, locking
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
        self._events: list[Staged | Flushed] = []
        self._progress = _Progress()
        self._savepoints: dict[object, tuple[int, _Progress]] = {}
        self._wait = 0.0
        self._just_located: tuple[tenants.Location, set[Any]] | None = None
        self.leases = True

    @property
    def pending(self) -> bool:
        return self._progress.applied < len(self._events)

    @property
    def has_staged(self) -> bool:
        return any(isinstance(event, Staged) for event in self._events[self._progress.applied :])

    def include(self, bindings: Bindings) -> None:
        if bindings not in self._bindings:
            self._bindings.append(bindings)

    def places(
        self, connection: Connection, bindings: Bindings, names: Collection[str], deleted: Collection[str] = ()
    ) -> dict[str, str]:
        """Where rows that were just written belong."""
        bound = _tables_of(bindings, (*names, *deleted))
        progress, places = self._progress, Places(bindings, connection)
        failed, progress.failed = progress.failed, True  # the rows are written, and must not commit if this raises
        with past_snapshot(connection):
            found = places.of(names, tenants.question(connection, bound, connection.get_execution_options()))
        location = tenants.answered(places.beside) if places.beside else tenants.location(connection, bound)
        self._stay(location.place)
        progress.failed, self._just_located = failed, (location, bound)
        return found

    def let_go(self) -> None:
        """The application is about to run again, and may lead the connection elsewhere."""
        self._just_located = None

    def add(self, event: Staged | Flushed) -> None:
        self._events.append(event)

    def require_intact(self) -> None:
        if self._progress.failed:
            raise StoreError("An ACL change in this transaction has failed. Roll the session back first.")

    def apply(self, connection: Connection, *, last: bool = False) -> None:
        """`last` promises that the session commits next."""
        if self.pending:
            self.write(connection, None, None, last=last and isinstance(self._bind, Engine))

    def write(
        self, connection: Connection, actor: str | None, work: Callable[[Syncer], T] | None, *, last: bool = False
    ) -> T:
        """Make the pending changes, then do the work."""
        self.require_intact()
        progress, end = self._progress, len(self._events)
        waiting = steps(self._events[progress.applied :])
        bindings = Bindings.joined(self._bindings)
        creating = {} if work or progress.applied else _created_by(waiting)
        doomed = {name for step in waiting if step.kind == "deleted" for name in step.items}
        before = progress.additions  # a creation may have to start again

        def make(writer: Writer) -> Any:
            progress.additions = Additions(dict(before.provisional), set(before.staged)) if creating else before
            syncer = Syncer(writer, bindings, progress.additions, doomed)
            for step in waiting:
                writer.ledger.actor = step.actor
                writer.use(step.store.policy if step.store else bindings.policy)
                getattr(syncer, step.kind)(step.items)
            syncer.settle()
            writer.ledger.actor = actor
            return work and work(syncer)

        progress.failed = True
        with translated(), past_snapshot(connection):
            require_transaction(connection)
            # A staged change may name a row that this transaction has only read.
            named = (each for step in waiting if step.store for change in step.items for each in change.arguments)
            bound = _tables_of(bindings, (name for name in named if isinstance(name, str)))
            known = self._just_located if last else None
            place, level = known[0] if known and bound <= known[1] else tenants.location(connection, bound)
            self._stay(place)
            tenants.require_untranslated(connection, place)
            for store in {step.store for step in waiting if step.store}:
                tenants.require_home(store.database, place)
            with naming_level(connection, level):
                result, wait = locking.write(connection, bindings.policy, actor, make, creating, last=last)
            self._wait = max(self._wait, wait if self.leases else 0)
        progress.failed, progress.applied, progress.place = False, end, None
        return cast("T", result)

    def connection(self, session: Session) -> Connection:
        return session.connection({"bind": self._bind})

    def _stay(self, place: str) -> None:
        progress = self._progress
        if self.pending and progress.place not in (None, place):
            raise InvalidInputError(
                f"This transaction changed tracked rows in {quoted(progress.place)}, and has moved to {quoted(place)}. "
                "Commit before you switch to another tenant."
            )
        progress.place = place

    def savepoint_begun(self, savepoint: object) -> None:
        self._savepoints[savepoint] = len(self._events), deepcopy(self._progress)

    def savepoint_ended(self, savepoint: object, committed: bool) -> None:
        """One that was never announced is older than the journal."""
        self.let_go()
        length, progress = self._savepoints.pop(savepoint, (0, _Progress()))
        if not committed:
            del self._events[length:]
            self._progress = progress

    def committed(self) -> None:
        """Wait until every process sees the changes."""
        if in_greenlet():
            await_only(wait_out(LoopRunner(lambda: self._bind.engine), self._wait))
        else:
            finish(wait_out(BLOCKING, self._wait))
        if self.pending:
            raise StoreError("The session has committed without ACL changes that were staged too late in its commit.")


def _tables_of(bindings: Bindings, names: Iterable[str]) -> set[Any]:
    return {table for binding in set(map(bindings.for_object, names)) if binding for table in binding.mapper.tables}


def _created_by(waiting: Sequence[Step]) -> dict[str, str]:
    if any(step.kind in ("moved", "deleted") for step in waiting):
        return {}
    inserted = (row for step in waiting if step.kind == "inserted" for row in step.items)
    return lanes.created_by((change for step in waiting if step.kind == "staged" for change in step.items), inserted)
