"""Following the transactions of an application's sessions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import event
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session
from sqlalchemy.orm import ORMExecuteState, Session, SessionTransaction, scoped_session

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.store.changes import Change
from acl_middleware.store.listing.clause import has_filter
from acl_middleware.store.orm.bindings import Bindings
from acl_middleware.store.orm.journal import Journal, Unsaved
from acl_middleware.store.store import Store
from acl_middleware.store.verbs import Verbs

AnySession = Session | AsyncSession | scoped_session[Any] | async_scoped_session[Any]


def plain_session(session: object) -> Session:
    if isinstance(session, scoped_session | async_scoped_session):
        session = session()
    if isinstance(session, AsyncSession):
        session = session.sync_session
    if not isinstance(session, Session):
        raise InvalidInputError(f"Expected a Session or an AsyncSession, not {quoted(session)}.")
    return session


class Sessions:
    """Keeps a journal in each session that has changes for this store."""

    def __init__(self, store: Store, bindings: Bindings, actor: Callable[[], str | None]) -> None:
        self.store = store
        self.bindings = bindings
        self.actor = actor
        self._journal_key, self._followed_key = (self, "journal"), (self, "followed")

    def journal(self, session: Session) -> Journal:
        if not session.in_transaction():
            session.begin()  # as `session.add` does, so that a rollback has something to end
        self.follow(session)
        if self._journal_key not in session.info:
            session.info[self._journal_key] = Journal(self.store, self.bindings)
        found: Journal = session.info[self._journal_key]
        return found

    def follow(self, session: Session) -> None:
        """Must come before the commit begins, which is too late to listen for it."""
        if not session.info.get(self._followed_key):
            session.info[self._followed_key] = True
            event.listen(session, "before_commit", self._before_commit)
            event.listen(session, "after_commit", self._after_commit)
            event.listen(session, "after_transaction_create", self._after_transaction_create)
            event.listen(session, "after_transaction_end", self._after_transaction_end)
            event.listen(session, "do_orm_execute", self._before_query)

    def _before_commit(self, session: Session) -> None:
        self.journal(session).about_to_commit(session)

    def _after_commit(self, session: Session) -> None:
        if journal := session.info.get(self._journal_key):
            journal.committed = True

    def _after_transaction_create(self, session: Session, transaction: SessionTransaction) -> None:
        if transaction.nested and (journal := session.info.get(self._journal_key)):
            journal.savepoint_begun(transaction)

    def _after_transaction_end(self, session: Session, transaction: SessionTransaction) -> None:
        if journal := session.info.get(self._journal_key):
            if transaction.nested:
                journal.savepoint_ended(transaction)
            elif transaction.parent is None:
                del session.info[self._journal_key]
                journal.ended()

    def _before_query(self, state: ORMExecuteState) -> None:
        session = state.session
        journal = session.info.get(self._journal_key)
        pending = journal is not None and journal.pending
        unflushed = session.autoflush and (session.new or session.deleted or session.dirty)
        if (pending or unflushed) and has_filter(state.statement):
            session.flush()
            self.journal(session).apply(session)


class Staging(Verbs[None]):
    """The write verbs, staged on a session: they take effect when it commits."""

    def __init__(self, sessions: Sessions, session: Session) -> None:
        super().__init__(sessions.bindings)
        self._sessions = sessions
        self._session = session

    def _object(self, obj: object) -> Any:
        if isinstance(obj, str):
            return super()._object(obj)
        return self._bindings.name_if_saved(obj) or Unsaved(obj)

    def _submit(self, change: Change) -> None:
        journal = self._sessions.journal(self._session)
        journal.stage(change, self._sessions.actor())
        if journal.closing:
            journal.apply(self._session)
