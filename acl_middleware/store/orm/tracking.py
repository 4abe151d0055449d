"""Noticing what a session does to bound rows."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sqlalchemy import Connection, event, inspect
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_sessionmaker
from sqlalchemy.orm import Session, SessionTransaction, UOWTransaction, scoped_session, sessionmaker

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.store.changes import Change
from acl_middleware.store.orm.bindings import Binding
from acl_middleware.store.orm.bulk import BulkGuard
from acl_middleware.store.orm.journal import connection_of
from acl_middleware.store.orm.placing import Placer
from acl_middleware.store.orm.rows import Places
from acl_middleware.store.orm.sessions import Sessions


@dataclass(slots=True)
class _Flush:
    context: UOWTransaction
    inserted: dict[str, None] = field(default_factory=dict)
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
        self._targets: list[Any] = []
        self._listeners: dict[str, Callable[..., None]] = {
            "after_transaction_create": lambda session, transaction: sessions.follow(session),
            "after_begin": self._guard_connection,
            "after_transaction_end": self._release_connections,
            "before_flush": self._before_flush,
            "after_flush": self._note_updates,
            "pending_to_persistent": self._note_insert,
            "persistent_to_deleted": self._note_delete,
            "after_flush_postexec": self._after_flush,
        }

    def track(self, factory: object) -> None:
        target = _event_target(factory)
        if target not in self._targets:
            self._targets.append(target)
            for name, listener in self._listeners.items():
                event.listen(target, name, listener)
            if isinstance(target, Session):
                self.sessions.follow(target)

    def stop(self) -> None:
        while self._targets:
            target = self._targets.pop()
            for name, listener in self._listeners.items():
                event.remove(target, name, listener)

    def _guard_connection(self, session: Session, transaction: SessionTransaction, connection: Connection) -> None:
        guards = session.info.setdefault(self._guards_key, {})
        if connection not in guards:

            def flushing() -> bool:
                return self._flush_key in session.info and session.info[self._flush_key].running

            guards[connection] = BulkGuard(connection, self._bindings, flushing, partial(self._rows_deleted, session))

    def _release_connections(self, session: Session, transaction: SessionTransaction) -> None:
        if transaction.parent is None:
            session.info.pop(self._flush_key, None)
            for guard in session.info.pop(self._guards_key, {}).values():
                guard.release()

    def _before_flush(self, session: Session, context: UOWTransaction, instances: object) -> None:
        session.info[self._flush_key] = _Flush(context)

    def _note_updates(self, session: Session, context: UOWTransaction) -> None:
        for instance in session.dirty:
            state = inspect(instance)
            if binding := self._bindings.of(state.mapper):
                changed = {name for name in binding.watched if state.attrs[name].history.has_changes()}
                if changed & binding.identifying:
                    raise InvalidInputError(
                        f"The key and the type of a tracked row cannot change, as its grants hang on them: "
                        f"{quoted(self._bindings.name_of(instance))}. Add a new row, and delete this one."
                    )
                if changed:
                    session.info[self._flush_key].moved.add(self._bindings.name_of(instance))

    def _note_insert(self, session: Session, instance: object) -> None:
        if self._binding(instance):
            session.info[self._flush_key].inserted[self._bindings.name_of(instance)] = None

    def _note_delete(self, session: Session, instance: object) -> None:
        # The event also comes outside a flush, when a bulk delete updates the session.
        if self._binding(instance) and (flush := session.info.get(self._flush_key)) and flush.running:
            flush.deleted.add(self._bindings.name_of(instance))

    def _after_flush(self, session: Session, context: UOWTransaction) -> None:
        flush: _Flush | None = session.info.pop(self._flush_key, None)
        if flush is None or not (flush.inserted or flush.moved or flush.deleted):
            return
        journal, actor = self.sessions.journal(session), self.sessions.actor()
        places = Places(self._bindings, connection_of(session, self.sessions.store)).of([*flush.inserted, *flush.moved])
        if lost := [name for name in flush.inserted if name not in places]:
            raise InvalidInputError(f"The database did not store the key of the new row {quoted(lost[0])} as it is.")
        # A key that is deleted and inserted in one flush belongs to a new row.
        if replaced := flush.deleted & flush.inserted.keys():
            journal.rows_changed(self._change(Placer.deleted, replaced), actor)
        if flush.inserted:
            journal.rows_inserted(self._change(Placer.inserted, {name: places[name] for name in flush.inserted}), actor)
        if moved := {name: places[name] for name in sorted(flush.moved) if name in places}:
            journal.rows_changed(self._change(Placer.moved, moved), actor)
        self._rows_deleted(session, flush.deleted - replaced)

    def _rows_deleted(self, session: Session, names: Collection[str]) -> None:
        journal = self.sessions.journal(session)
        if names:
            journal.rows_changed(self._change(Placer.deleted, names), self.sessions.actor())
        if journal.closing:
            journal.apply(session)

    def _change(self, method: Callable[[Placer, Any], None], rows: object) -> Change:
        return Change("run", (lambda writer: method(Placer(writer, self._bindings), rows),))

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
        f"track takes a sessionmaker, an async_sessionmaker, a scoped session or a Session class, not {quoted(factory)}."
    )
