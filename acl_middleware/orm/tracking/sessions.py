"""Following the transactions of an application's sessions.

The listeners for a transaction's life are on `Session` itself. A change may first be staged from one of the
application's own listeners, in the middle of a commit, and it would then be too late to listen for that commit.
They write nothing for a session that has no journal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Final

from sqlalchemy import Connection, Engine, NestedTransaction, Transaction, event, inspect
from sqlalchemy.exc import UnboundExecutionError
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_session
from sqlalchemy.orm import ORMExecuteState, Session, SessionTransaction, UOWTransaction, scoped_session
from sqlalchemy.util.concurrency import in_greenlet

from acl_middleware.database import galera, internals
from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.listing.filter import has_filter
from acl_middleware.orm.tracking import connection_users
from acl_middleware.orm.tracking.journal import Journal
from acl_middleware.orm.tracking.timeline import Staged, Unsaved
from acl_middleware.orm.tracking.trackers import Tracker
from acl_middleware.store import tables
from acl_middleware.store.store import Store
from acl_middleware.store.verbs import Change, Verbs

AnySession = Session | AsyncSession | scoped_session[Any] | async_scoped_session[Any]

_KEY: Final = "acl_middleware.transaction"
_A_WRITE: Final = tables.state.update()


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


class Staging(Verbs[None]):
    """The write verbs, staged on a session: they take effect when it commits."""

    def __init__(self, store: Store, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker.bindings)
        self._store = store
        self._tracker = tracker
        self._session = session

    def _object(self, obj: object) -> Any:
        if isinstance(obj, str):
            return super()._object(obj)
        binding, state = self._tracker.bindings.of_instance(obj)
        return Unsaved(binding, obj) if state.identity is None else binding.name(state.identity)

    def _party(self, party: object, *args: Any) -> Any:
        users = self._tracker.bindings.users
        if users and (row := users.row_in(party)) is not None and inspect(row).identity is None:
            return Unsaved(users, row)
        return super()._party(party, *args)

    def _submit(self, change: Change) -> None:
        if _KEY in self._session.info and _transaction(self._session).committed:
            raise InvalidInputError("The session has committed. Stage ACL changes before that, or call acl directly.")
        journal_for(self._session, self._tracker).add(Staged(self._tracker.actor(), change, self._store))
        apply_if_committing(self._session)


@dataclass(slots=True)
class Rows:
    inserted: list[tuple[Binding, Any]] = field(default_factory=list)
    moved: set[str] = field(default_factory=set)
    deleted: set[str] = field(default_factory=set)


@dataclass(slots=True)
class Flush:
    context: UOWTransaction
    rows: dict[Tracker, Rows]
    live: Any = None
    """What it does to live rows and to users."""
    written: bool = False

    @property
    def running(self) -> bool:
        return internals.is_writing(self.context)


@dataclass(slots=True)
class _Transaction:
    journals: dict[Engine | Connection, Journal] = field(default_factory=dict)
    """One for each database, however many ACLs write to it."""
    joined: dict[Connection, Transaction | None] = field(default_factory=dict)
    """The transaction, or the savepoint, in which the session works on each connection."""
    flush: Flush | None = None
    rolled_back: bool = False
    committing: bool = False
    announced: SessionTransaction | None = None
    """The savepoint that was open at the last `before_commit`."""
    committed: bool = False
    """Whether the savepoint or transaction that ends next has committed."""


def journal_for(session: Session, tracker: Tracker) -> Journal:
    if not session.in_transaction():
        session.begin()  # as `session.add` does, so that a rollback has something to end
    try:  # of a session's databases, the one that takes writes to the bound models
        bind = session.get_bind(mapper=next((b.mapper for b in tracker.bindings), None), clause=_A_WRITE)
    except UnboundExecutionError:  # one bind for each model, and no model is bound here
        if (store := tracker.store()) is None:
            raise
        bind = store.database.engine
    transaction = _transaction(session)
    if (journal := transaction.journals.get(bind)) is None:
        journal = transaction.journals[bind] = Journal(bind)
        journal.leases = (current := tracker.store()) is None or current.database.leases
        watch_queries(session)
        for connection in [bind] if isinstance(bind, Connection) else transaction.joined:
            _attach(transaction, connection)
    journal.include(tracker.bindings)
    return journal


def has_staged(session: Session) -> bool:
    return any(journal.has_staged for journal in _journals(session))


def current_flush(session: Session) -> Flush | None:
    return _transaction(session).flush if _KEY in session.info else None


def begin_flush(session: Session, flush: Flush | None) -> None:
    _transaction(session).flush = flush


def listen_last(session: Session, name: str, listener: Callable[..., None]) -> None:
    """On the session itself, which puts it after the listeners that the application has on the class."""
    if listener not in getattr(session.dispatch, name):
        event.listen(session, name, listener)


def watch_queries(session: Session) -> None:
    listen_last(session, "do_orm_execute", _before_query)  # the application's listeners may add a filter


def apply_if_committing(session: Session) -> None:
    """Once the commit has begun, no later moment is certain, except the end of a flush that is still to come."""
    if (transaction := session.info.get(_KEY)) is None:
        return
    unentered = (flush := transaction.flush) and flush.written and flush.running
    due = transaction.committing and not unentered
    for journal in list(transaction.journals.values()):
        if due and journal.pending and can_block(session) and not _unflushed(session):
            journal.apply(journal.connection(session), last=_has_last_word(session))
        journal.let_go()


def _has_last_word(session: Session) -> bool:
    """Whether none of the application's listeners can still add to the commit."""
    listeners = (*session.dispatch.before_commit, *session.dispatch.after_flush_postexec)
    return all(str(getattr(listener, "__module__", "")).startswith("acl_middleware.") for listener in listeners)


@cache
def listen() -> None:
    event.listen(Session, "after_begin", _after_begin)
    event.listen(Session, "before_commit", _before_commit)
    event.listen(Session, "after_commit", _after_commit)
    event.listen(Session, "after_rollback", _after_rollback)
    event.listen(Session, "after_transaction_create", _after_transaction_create)
    event.listen(Session, "after_transaction_end", _after_transaction_end)
    connection_users.listen()


def _attach(transaction: _Transaction, connection: Connection) -> None:
    journal = transaction.journals.get(connection) or transaction.journals.get(connection.engine)
    if journal and journal not in connection_users.enrol(connection).journals:
        connection_users.enrol(connection).journals.append(journal)


def _after_begin(session: Session, begun: SessionTransaction, connection: Connection) -> None:
    if begun.parent is None:
        galera.catch_up(connection)
        transaction = _transaction(session)
        transaction.joined[connection] = connection.get_nested_transaction() or connection.get_transaction()
        connection_users.enrol(connection).sessions[session] = None
        _attach(transaction, connection)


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


def _after_rollback(session: Session) -> None:
    if _KEY in session.info and not session.in_nested_transaction():
        _transaction(session).rolled_back = True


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
        for bind, journal in transaction.journals.items():
            if isinstance(bind, Connection):
                connection_users.enrol(bind).journals.remove(journal)
                if _outlives(session, transaction, bind):
                    connection_users.hand_over(journal, bind)
        for connection in transaction.joined:
            connection_users.enrol(connection).sessions.pop(session, None)
        if transaction.committed:
            for journal in transaction.journals.values():
                journal.committed()


def _outlives(session: Session, transaction: _Transaction, connection: Connection) -> bool:
    """Whether a session that was closed has left its work in the application's transaction."""
    if transaction.committed or transaction.rolled_back:
        return False
    if connection in transaction.joined:
        joined = transaction.joined[connection]
        shares = not isinstance(joined, NestedTransaction) or joined.is_active
    else:
        mode = session.join_transaction_mode
        shares = mode == "rollback_only" or (mode == "conditional_savepoint" and not connection.in_nested_transaction())
    return shares and connection.in_transaction()


def _before_query(state: ORMExecuteState) -> None:
    session = state.session
    for connection in _transaction(session).joined if _KEY in session.info else ():
        sessions = connection_users.enrol(connection).sessions
        sessions[session] = sessions.pop(session, None)
    behind = any(journal.pending for journal in _journals(session)) or (session.autoflush and _unflushed(session))
    # A query made by one of the flush's own listeners cannot flush.
    if not behind or internals.in_flush(session):
        return
    if has_filter(state.statement, lambda: session.get_bind(**state.bind_arguments).dialect):
        if session.autoflush or any(journal.has_staged for journal in _journals(session)):
            session.flush()
        for journal in _journals(session):
            if journal.pending:
                journal.apply(journal.connection(session))
