"""Following the transactions of an application's sessions.

The listeners for a transaction's life are on `Session` itself. A change may first be staged from one of the
application's own listeners, in the middle of a commit, and it would then be too late to listen for that commit.
They do nothing to a session that has no journal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Final

from sqlalchemy import event
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_session
from sqlalchemy.orm import ORMExecuteState, Session, SessionTransaction, scoped_session
from sqlalchemy.util.concurrency import in_greenlet

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.store.changes import Change
from acl_middleware.store.listing.clause import has_filter
from acl_middleware.store.orm.bindings import Bindings
from acl_middleware.store.orm.journal import Journal
from acl_middleware.store.orm.timeline import Staged, Unsaved
from acl_middleware.store.store import Store
from acl_middleware.store.verbs import Verbs

AnySession = Session | AsyncSession | scoped_session[Any] | async_scoped_session[Any]

_KEY: Final = "acl_middleware.transaction"


def plain_session(session: object) -> Session:
    if isinstance(session, scoped_session | async_scoped_session):
        session = session()
    if isinstance(session, AsyncSession):
        session = session.sync_session
    if not isinstance(session, Session):
        raise InvalidInputError(f"Expected a Session or an AsyncSession, not {quoted(session)}.")
    return session


def can_block(session: Session) -> bool:
    """False for the inner session of an `AsyncSession`, unless one of its awaitable methods is running."""
    return in_greenlet() or async_session(session) is None


class Sessions:
    """Keeps a journal in each session that has changes for this store."""

    def __init__(self, store: Store, bindings: Bindings, actor: Callable[[], str | None]) -> None:
        self.store = store
        self.bindings = bindings
        self.actor = actor
        _listen()

    def journal(self, session: Session) -> Journal:
        if not session.in_transaction():
            session.begin()  # as `session.add` does, so that a rollback has something to end
        journals = _transaction(session).journals
        if self not in journals:
            journals[self] = Journal(self.store, self.bindings)
            watch_queries(session)
        return journals[self]


class Staging(Verbs[None]):
    """The write verbs, staged on a session: they take effect when it commits."""

    def __init__(self, sessions: Sessions, session: Session) -> None:
        super().__init__(sessions.bindings)
        self._sessions = sessions
        self._session = session

    def _object(self, obj: object) -> Any:
        if isinstance(obj, str):
            return super()._object(obj)
        binding, state = self._bindings.of_instance(obj)
        return Unsaved(binding, obj) if state.identity is None else binding.name(state.identity)

    def _submit(self, change: Change) -> None:
        if _KEY in self._session.info and _transaction(self._session).committed:
            raise InvalidInputError("The session has committed. Stage ACL changes before that, or call acl directly.")
        entry = Staged(self._sessions.actor(), change)
        self._sessions.journal(self._session).add(entry)
        apply_if_committing(self._session)


@dataclass(slots=True)
class _Transaction:
    journals: dict[Sessions, Journal] = field(default_factory=dict)
    committing: bool = False
    announced: SessionTransaction | None = None
    """The savepoint that was open at the last `before_commit`."""
    committed: bool = False
    """Whether the savepoint or transaction that ends next has committed."""


def watch_queries(session: Session) -> None:
    # On the session itself, so that it runs after the application's listeners, which may add a filter.
    if _before_query not in session.dispatch.do_orm_execute:
        event.listen(session, "do_orm_execute", _before_query)


def apply_if_committing(session: Session, *_: object) -> None:
    """Once the commit has begun, no later moment is certain, except the end of a flush that is still to come."""
    transaction: _Transaction | None = session.info.get(_KEY)
    if transaction and transaction.committing and transaction.journals and can_block(session):
        for journal in list(transaction.journals.values()):
            if journal.pending and not journal.awaits_flush and not _unflushed(session):
                journal.apply(session)


@cache
def _listen() -> None:
    event.listen(Session, "before_commit", _before_commit)
    event.listen(Session, "after_flush_postexec", apply_if_committing)
    event.listen(Session, "after_commit", _after_commit)
    event.listen(Session, "after_transaction_create", _after_transaction_create)
    event.listen(Session, "after_transaction_end", _after_transaction_end)


def _transaction(session: Session) -> _Transaction:
    found: _Transaction = session.info.get(_KEY) or session.info.setdefault(_KEY, _Transaction())
    return found


def _journals(session: Session) -> list[Journal]:
    return list(session.info[_KEY].journals.values()) if _KEY in session.info else []


def _unflushed(session: Session) -> bool:
    return bool(session.new or session.deleted or session.dirty)


def _before_commit(session: Session) -> None:
    transaction, savepoint = _transaction(session), session.get_nested_transaction()
    # The event does not say which transaction commits. With a savepoint open, it is taken to be that one,
    # unless it comes twice: then an outer one is committing over it.
    if savepoint is None or savepoint is transaction.announced:
        for journal in _journals(session):
            journal.require_intact()
        transaction.committing = True
        apply_if_committing(session)
    transaction.announced = savepoint


def _after_commit(session: Session) -> None:
    _transaction(session).committed = True


def _after_transaction_create(session: Session, created: SessionTransaction) -> None:
    if created.nested:
        for journal in _journals(session):
            journal.savepoint_begun(created)


def _after_transaction_end(session: Session, ended: SessionTransaction) -> None:
    transaction: _Transaction | None = session.info.get(_KEY)
    if transaction is None:
        return
    if ended.nested:
        for journal in transaction.journals.values():
            journal.savepoint_ended(ended, transaction.committed)
        transaction.committed = False
    elif ended.parent is None:
        del session.info[_KEY]
        if transaction.committed:
            for journal in transaction.journals.values():
                journal.committed()


def _before_query(state: ORMExecuteState) -> None:
    session = state.session
    behind = any(journal.pending for journal in _journals(session)) or (session.autoflush and _unflushed(session))
    # A query made by one of the flush's own listeners cannot flush.
    if behind and not session._flushing and has_filter(state.statement):
        if session.autoflush or any(journal.has_staged for journal in _journals(session)):
            session.flush()
        for journal in _journals(session):
            journal.apply(session)
