"""Changes that commit or roll back with an application's session.

They wait in the session until it commits, so that the write lock is taken as late as possible. Only a query
that uses `acl.filter`, which must see them, or `acl.sync` makes them earlier.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Final, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import UnboundExecutionError
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.util.concurrency import await_only, in_greenlet

from acl_middleware.errors import StoreError
from acl_middleware.runners import BLOCKING, LoopRunner, finish
from acl_middleware.store import tables
from acl_middleware.store.database import require_transaction, translated
from acl_middleware.store.orm.bindings import Bindings
from acl_middleware.store.orm.placing import Additions, Placer
from acl_middleware.store.orm.timeline import Flushed, Staged, steps
from acl_middleware.store.store import Store, wait_out
from acl_middleware.store.writing.writer import Writer

T = TypeVar("T")

_A_WRITE: Final = tables.state.update()


@dataclass(slots=True)
class _Progress:
    """What a savepoint's rollback puts back."""

    applied: int = 0
    failed: bool = False
    additions: Additions = field(default_factory=Additions)


class Journal:
    """One store's changes in one transaction of a session."""

    def __init__(self, store: Store, bindings: Bindings) -> None:
        self._store = store
        self._bindings = bindings
        self._entries: list[Staged | Flushed] = []
        self._progress = _Progress()
        self._savepoints: dict[SessionTransaction, tuple[int, _Progress]] = {}
        self._wait = 0.0
        self.awaits_flush = False
        """A flush has written rows that are not entered here yet."""

    @property
    def pending(self) -> bool:
        return self._progress.applied < len(self._entries)

    @property
    def has_staged(self) -> bool:
        return any(isinstance(entry, Staged) for entry in self._entries[self._progress.applied :])

    def add(self, entry: Staged | Flushed) -> None:
        self._entries.append(entry)

    def require_intact(self) -> None:
        if self._progress.failed:
            raise StoreError("An ACL change in this transaction has failed. Roll the session back first.")

    def apply(self, session: Session) -> None:
        if self.pending:
            self.write(session, None, lambda placer: None)

    def write(self, session: Session, actor: str | None, work: Callable[[Placer], T]) -> T:
        """Make the pending changes, then do the work."""
        self.require_intact()
        progress, end = self._progress, len(self._entries)
        waiting = steps(self._entries[progress.applied :])
        connection = self.connection(session)
        progress.failed = True
        with translated():
            require_transaction(connection)
            writer = Writer(connection, self._store.policy, actor)
            placer = Placer(writer, self._bindings, progress.additions)
            for step in waiting:
                writer.ledger.actor = step.actor
                getattr(placer, step.kind)(step.items)
            placer.settle()
            writer.ledger.actor = actor
            result = work(placer)
            self._wait = max(self._wait, writer.close())
        progress.failed, progress.applied = False, end
        return result

    def connection(self, session: Session) -> Connection:
        """Of a session's databases, the one that takes writes to the bound models."""
        arguments: dict[str, Any] = {"clause": _A_WRITE, "mapper": next((b.mapper for b in self._bindings), None)}
        try:
            return session.connection(arguments)
        except UnboundExecutionError:  # one bind for each model, and no model is bound here
            return session.connection({"bind": self._store.database.engine})

    def savepoint_begun(self, savepoint: SessionTransaction) -> None:
        self._savepoints[savepoint] = len(self._entries), deepcopy(self._progress)

    def savepoint_ended(self, savepoint: SessionTransaction, committed: bool) -> None:
        length, progress = self._savepoints.pop(savepoint, (0, _Progress()))
        if not committed:
            del self._entries[length:]
            self._progress, self.awaits_flush = progress, False

    def committed(self) -> None:
        """Wait until every process sees the changes."""
        if in_greenlet():
            await_only(wait_out(LoopRunner(self._store.database.engine), self._wait))
        else:
            finish(wait_out(BLOCKING, self._wait))
        if self.pending:
            raise StoreError("The session has committed without ACL changes that were staged too late in its commit.")
