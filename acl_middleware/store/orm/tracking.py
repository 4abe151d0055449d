"""Noticing what a session does to bound rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, event, inspect
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_sessionmaker
from sqlalchemy.orm import ORMExecuteState, Session, SessionTransaction, UOWTransaction, scoped_session, sessionmaker

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.store.orm.bindings import Binding
from acl_middleware.store.orm.bulk import UNTRACKED, BulkGuard
from acl_middleware.store.orm.rows import Places
from acl_middleware.store.orm.sessions import Sessions, apply_if_committing, watch_queries
from acl_middleware.store.orm.timeline import Flushed


@dataclass(slots=True)
class _Flush:
    context: UOWTransaction
    inserted: list[tuple[Binding, Any]] = field(default_factory=list)
    moved: set[str] = field(default_factory=set)
    deleted: set[str] = field(default_factory=set)

    @property
    def running(self) -> bool:
        transaction = getattr(self.context, "transaction", None)  # none if there was nothing to flush
        return transaction is not None and transaction.is_active


class Tracker:
    def __init__(self, sessions: Sessions) -> None:
        self.sessions = sessions
        self._bindings = sessions.bindings
        self._flush_key, self._guards_key = (self, "flush"), (self, "guards")
        self._targets: dict[Any, dict[str, Callable[..., None]]] = {}
        self._guards: WeakKeyDictionary[Connection, BulkGuard] = WeakKeyDictionary()
        self._listeners: dict[str, Callable[..., None]] = {
            "after_transaction_create": lambda session, transaction: watch_queries(session),
            "after_begin": self._guard_connection,
            "do_orm_execute": self._before_statement,
            "after_transaction_end": self._release_connections,
            "before_flush": self._before_flush,
            "after_flush": self._after_writes,
            "pending_to_persistent": self._note_insert,
            "persistent_to_deleted": self._note_delete,
            "after_flush_postexec": self._after_flush,
        }

    def track(self, factory: object) -> None:
        target = _event_target(factory)
        if target in self._targets:
            return
        if isinstance(target, Session) and target.in_transaction():
            raise InvalidInputError("Track a session before its transaction begins.")
        # Each target gets its own functions, because SQLAlchemy 2.0 cannot remove one that two classes share.
        self._targets[target] = {name: partial(listener) for name, listener in self._listeners.items()}
        for name, listener in self._targets[target].items():
            event.listen(target, name, listener)

    def stop(self) -> None:
        while self._targets:
            target, listeners = self._targets.popitem()
            for name, listener in listeners.items():
                event.remove(target, name, listener)

    # Statements outside a flush

    def _guard_connection(self, session: Session, transaction: SessionTransaction, connection: Connection) -> None:
        if (guard := self._guards.get(connection)) is None:
            guard = BulkGuard(connection, self._bindings, self._is_flushing, self._rows_deleted)
            self._guards[connection] = guard
        guard.join(session)
        session.info.setdefault(self._guards_key, set()).add(guard)

    def _before_statement(self, state: ORMExecuteState) -> None:
        for guard in state.session.info.get(self._guards_key, ()):
            guard.join(state.session)
        if state.is_update and state.execution_options.get(UNTRACKED):
            # An UPDATE by primary key passes on only the statement's own options.
            state.statement = state.statement.execution_options(**{UNTRACKED: True})

    def _release_connections(self, session: Session, transaction: SessionTransaction) -> None:
        if transaction.parent is None:
            session.info.pop(self._flush_key, None)
            for guard in session.info.pop(self._guards_key, ()):
                guard.leave(session)

    def _is_flushing(self, session: Session) -> bool:
        return self._flush_key in session.info and session.info[self._flush_key].running

    def _rows_deleted(self, session: Session, names: Set[str]) -> None:
        self._enter(session, {}, {}, names)

    # Flushes

    def _before_flush(self, session: Session, context: UOWTransaction, instances: object) -> None:
        session.info[self._flush_key] = _Flush(context)
        self._note_updates(session)  # a parent given as an SQL expression leaves no history behind

    def _after_writes(self, session: Session, context: UOWTransaction) -> None:
        self._note_updates(session)  # by now, relationships have set their foreign keys
        self.sessions.journal(session).awaits_flush = True

    def _note_updates(self, session: Session) -> None:
        for instance in session.dirty:
            state = inspect(instance)
            if binding := self._bindings.of(state.mapper):
                changed = {name for name in binding.watched if state.attrs[name].history.has_changes()}
                if changed & binding.identifying:
                    raise InvalidInputError(
                        f"The key and the type of a tracked row cannot change, as its grants hang on them: "
                        f"{quoted(binding.spell(state.identity))}. Add a new row, and delete this one."
                    )
                if changed:
                    session.info[self._flush_key].moved.add(binding.spell(state.identity))

    def _note_insert(self, session: Session, instance: Any) -> None:
        if binding := self._binding(instance):
            # Named later, because an error raised here would leave the identity map half updated.
            session.info[self._flush_key].inserted.append((binding, inspect(instance).identity))

    def _note_delete(self, session: Session, instance: Any) -> None:
        # The event also comes outside a flush, when a bulk delete updates the session.
        if (binding := self._binding(instance)) and self._is_flushing(session):
            session.info[self._flush_key].deleted.add(binding.spell(inspect(instance).identity))

    def _after_flush(self, session: Session, context: UOWTransaction) -> None:
        flush: _Flush | None = session.info.pop(self._flush_key, None)
        if flush is None:  # the session is tracked twice over, through its class and a base of it
            return
        journal, places = self.sessions.journal(session), {}
        inserted = [binding.name(key) for binding, key in flush.inserted]
        if inserted or flush.moved:
            places = Places(self._bindings, journal.connection(session)).of([*inserted, *flush.moved])
        if lost := [name for name in inserted if name not in places]:
            raise InvalidInputError(
                f"The new row {quoted(lost[0])} cannot be found again: the database holds another key or type for it."
            )
        moved = {name: places[name] for name in sorted(flush.moved) if name in places}
        journal.awaits_flush = False
        self._enter(session, {name: places[name] for name in inserted}, moved, flush.deleted)

    def _enter(
        self, session: Session, inserted: Mapping[str, str], moved: Mapping[str, str], deleted: Set[str]
    ) -> None:
        if inserted or moved or deleted:
            entry = Flushed(self.sessions.actor(), inserted, moved, deleted)
            self.sessions.journal(session).add(entry)
        apply_if_committing(session)

    def _binding(self, instance: Any) -> Binding | None:
        return self._bindings.of(inspect(instance).mapper)


def _event_target(factory: object) -> Any:
    """The session class, or the one session, on which SQLAlchemy takes listeners."""
    if isinstance(factory, scoped_session | async_scoped_session):
        factory = factory.session_factory
    if isinstance(factory, async_sessionmaker):
        base = factory.kw.get("sync_session_class") or factory.class_.sync_session_class
        if isinstance(base, type) and not getattr(base, "_acl_own_class", False):
            # A class of its own, so that other factories' sessions are left alone.
            base = type(base.__name__, (base,), {"_acl_own_class": True})
            factory.configure(sync_session_class=base)
        factory = base
    if isinstance(factory, sessionmaker):
        return factory.class_
    if isinstance(factory, AsyncSession):
        return factory.sync_session
    if isinstance(factory, type) and issubclass(factory, AsyncSession):
        return factory.sync_session_class
    if isinstance(factory, Session) or (isinstance(factory, type) and issubclass(factory, Session)):
        return factory
    raise InvalidInputError(
        f"track takes a sessionmaker, an async_sessionmaker, a scoped session or a session, not {quoted(factory)}."
    )
