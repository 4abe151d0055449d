"""Changes that commit or roll back with an application's session.

They wait in the session until it commits, so that the write lock is taken as late as possible. Only a query
that uses `acl.filter`, which must see them, or `acl.sync` makes them earlier.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import UnboundExecutionError
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.util.concurrency import await_only, in_greenlet

from acl_middleware.errors import InvalidInputError, StoreError
from acl_middleware.runners import BLOCKING, LoopRunner, finish
from acl_middleware.store.changes import Change
from acl_middleware.store.database import require_transaction, translated
from acl_middleware.store.orm.bindings import Bindings
from acl_middleware.store.store import Store, wait_out
from acl_middleware.store.writing.writer import Writer

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Unsaved:
    """Stands in a change for an instance that gets its key when it is flushed."""

    instance: object


@dataclass(slots=True)
class _Progress:
    """What a savepoint's rollback puts back."""

    length: int = 0
    applied: int = 0
    failed: bool = False
    provisional: dict[str, bool] = field(default_factory=dict)


class Journal:
    """One transaction of one session."""

    def __init__(self, store: Store, bindings: Bindings) -> None:
        self._store = store
        self._bindings = bindings
        self._changes: list[tuple[str | None, Change]] = []
        self._progress = _Progress()
        self._floor = 0
        self._savepoints: dict[SessionTransaction, _Progress] = {}
        self._announced: SessionTransaction | None = None
        self._wait: float | None = None
        self.closing = False
        """The commit has begun, so whatever is still added must be made at once."""
        self.committed = False

    @property
    def pending(self) -> bool:
        return self._progress.applied < len(self._changes)

    def stage(self, change: Change, actor: str | None) -> None:
        self._changes.append((actor, change))

    def rows_inserted(self, change: Change, actor: str | None) -> None:
        """Goes before the staged changes, which may speak of these rows."""
        self._changes.insert(self._floor, (actor, change))
        self._floor += 1

    def rows_changed(self, change: Change, actor: str | None) -> None:
        self.stage(change, actor)
        self._floor = len(self._changes)

    def apply(self, session: Session) -> None:
        if self.pending or self._progress.failed:
            self.write(session, None, lambda writer: None)

    def write(self, session: Session, actor: str | None, work: Callable[[Writer], T]) -> T:
        """Make the pending changes, then do the work."""
        progress = self._progress
        if progress.failed:
            raise StoreError("An ACL change in this transaction has failed. Roll the session back first.")
        waiting = [(by, self._resolved(change)) for by, change in self._changes[progress.applied :]]
        connection = connection_of(session, self._store)
        progress.failed = True
        with translated():
            require_transaction(connection)
            writer = Writer(connection, self._store.policy, actor)
            writer.provisional = progress.provisional
            for writer.ledger.actor, run in groupby(waiting, key=lambda pair: pair[0]):
                writer.apply(change for _, change in run)
            writer.ledger.actor = actor
            result = work(writer)
            self._wait = max(self._wait or 0, writer.close())
        progress.failed = False
        progress.applied = self._floor = len(self._changes)
        return result

    def about_to_commit(self, session: Session) -> None:
        savepoint = session.get_nested_transaction()
        # The event does not say which transaction commits. With a savepoint open, it is taken to be that one,
        # unless it comes twice: then an outer one is committing over it.
        if savepoint is None or savepoint is self._announced:
            session.flush()
            self.apply(session)
            self.closing = True
        self._announced = savepoint

    def savepoint_begun(self, savepoint: SessionTransaction) -> None:
        self._floor = len(self._changes)
        provisional = dict(self._progress.provisional)
        self._savepoints[savepoint] = replace(self._progress, length=len(self._changes), provisional=provisional)

    def savepoint_ended(self, savepoint: SessionTransaction) -> None:
        before = self._savepoints.pop(savepoint, None) or _Progress()
        if not self.committed:
            self._progress = before
            del self._changes[before.length :]
            self._floor = min(self._floor, before.length)
        self.committed = False

    def ended(self) -> None:
        if self.committed and self._wait:
            if in_greenlet():
                await_only(wait_out(LoopRunner(async_engine=True), self._wait))
            else:
                finish(wait_out(BLOCKING, self._wait))

    def _resolved(self, change: Change) -> Change:
        if not any(isinstance(argument, Unsaved) for argument in change.arguments):
            return change
        return change._replace(arguments=tuple(map(self._name, change.arguments)))

    def _name(self, argument: Any) -> Any:
        if not isinstance(argument, Unsaved):
            return argument
        if name := self._bindings.name_if_saved(argument.instance):
            return name
        model = type(argument.instance).__name__
        raise InvalidInputError(f"A staged ACL change names a {model} that has no key. Add it to the session.")


def connection_of(session: Session, store: Store) -> Connection:
    try:
        return session.connection()
    except UnboundExecutionError:  # a session with one bind for each model
        return session.connection({"bind": store.database.engine})
