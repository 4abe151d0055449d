"""Noticing what a flush does to bound rows. One set of listeners, on `Session` itself, serves every ACL."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

from sqlalchemy import event, inspect
from sqlalchemy.orm import InstanceState, Session, SessionTransaction, UOWTransaction

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.orm import tenants
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.tracking import bulk, sessions
from acl_middleware.orm.tracking.journal import Journal
from acl_middleware.orm.tracking.live_rows import LiveFlush
from acl_middleware.orm.tracking.sessions import Flush, Rows, current_flush, journal_for
from acl_middleware.orm.tracking.timeline import Flushed
from acl_middleware.orm.tracking.trackers import Tracker, anyone_watches, tracker_for, trackers_of


@cache
def listen() -> None:
    event.listen(Session, "after_transaction_create", _watch)
    event.listen(Session, "before_flush", _before_flush)
    event.listen(Session, "after_flush", _after_writes)
    event.listen(Session, "pending_to_persistent", _note_insert)
    event.listen(Session, "persistent_to_deleted", _note_delete)
    event.listen(Session, "after_flush_postexec", _after_flush)
    sessions.listen()
    bulk.listen()
    tenants.listen()


def _watch(session: Session, transaction: SessionTransaction) -> None:
    if transaction.parent is None and trackers_of(session):
        sessions.watch_queries(session)
        # A parent given as an SQL expression leaves no history once it is written.
        sessions.listen_last(session, "before_flush", _note_updates)


def _before_flush(session: Session, context: UOWTransaction, instances: object) -> None:
    live = LiveFlush(session) if anyone_watches() else None
    if (trackers := trackers_of(session)) or live:
        sessions.begin_flush(session, Flush(context, {tracker: Rows() for tracker in trackers}, live))
    if live:
        live.refuse_new_keys()


def _after_writes(session: Session, context: UOWTransaction) -> None:
    if flush := current_flush(session):
        flush.written = True
        _note_updates(session)  # by now, relationships have set their foreign keys
        if flush.rows:
            _log_other_models(session, flush)
        if flush.live:
            flush.live.refuse_new_keys()


def _bound(flush: Flush, state: InstanceState[Any]) -> Iterator[tuple[Binding, Rows]]:
    found = ((tracker.bindings.of(state.mapper), rows) for tracker, rows in flush.rows.items())
    return ((binding, rows) for binding, rows in found if binding and not binding.live)


def _note_updates(session: Session, *_: object) -> None:
    if (flush := current_flush(session)) is None:
        return
    for state in map(inspect, session.dirty):
        for binding, rows in _bound(flush, state):
            changed = {name for name in binding.watched if state.attrs[name].history.has_changes()}
            if changed & binding.identifying:
                raise InvalidInputError(
                    f"The key and the type of a tracked row cannot change, as its grants hang on them: "
                    f"{quoted(binding.spell(state.identity))}. Add a new row, and delete this one."
                )
            if changed:
                rows.moved.add(binding.spell(state.identity))


def _log_other_models(session: Session, flush: Flush) -> None:
    """Those that write a tracked table, but that none of this session's trackers has bound."""
    for model in {type(each) for group in (session.new, session.dirty, session.deleted) for each in group}:
        mapper: Any = inspect(model)
        if not any(b.mapper.base_mapper is mapper.base_mapper for each in flush.rows for b in each.bindings):
            for table in mapper.tables:
                tracker = tracker_for(session.get_bind(mapper).engine.url, table.name)
                if tracker and any(bulk.same_table(table, b.mapper.local_table) for b in tracker.bindings):
                    tracker.missed(f"A change to the table {table.name} through the model {model.__name__}")


def _note_insert(session: Session, instance: Any) -> None:
    if flush := current_flush(session):
        for binding, rows in _bound(flush, state := inspect(instance)):
            # Named later, because an error raised here would leave the identity map half updated.
            rows.inserted.append((binding, state.identity))
        if flush.live:
            flush.live.inserted(state)


def _note_delete(session: Session, instance: Any) -> None:
    # The event also comes outside a flush, when a bulk delete updates the session.
    if (flush := current_flush(session)) and flush.running:
        for binding, rows in _bound(flush, state := inspect(instance)):
            rows.deleted.add(binding.spell(state.identity))
        if flush.live:
            flush.live.deleted(state)


def _after_flush(session: Session, context: UOWTransaction) -> None:
    if flush := current_flush(session):
        entered: dict[Journal, dict[str, str]] = {}
        for tracker, rows in flush.rows.items():
            if rows.inserted or rows.moved or rows.deleted:
                journal = journal_for(session, tracker)
                _enter(session, journal, tracker, rows, entered.setdefault(journal, {}))
        if flush.live:
            flush.live.enter()
        sessions.begin_flush(session, None)
    sessions.apply_if_committing(session)


def _enter(session: Session, journal: Journal, tracker: Tracker, rows: Rows, entered: dict[str, str]) -> None:
    """`entered` has the places that other ACLs on this store have found for this flush's rows."""
    inserted = [binding.name(key) for binding, key in rows.inserted]
    places = journal.places(journal.connection(session), tracker.bindings, [*inserted, *rows.moved], rows.deleted)
    if lost := [name for name in inserted if name not in places]:
        raise InvalidInputError(
            f"The new row {quoted(lost[0])} cannot be found again: the database holds another key or type for it."
        )
    if tracker.has_acl and (disputed := [name for name in places if entered.get(name, places[name]) != places[name]]):
        raise InvalidInputError(
            f"Two ACLs track this session, and their bindings give {quoted(disputed[0])} different parents. "
            "Bind the model alike in both, or close() the ACL that is no longer in use."
        )
    new = {name: places[name] for name in inserted if name not in entered}
    moved = {name: places[name] for name in sorted(rows.moved) if name in places and name not in entered}
    # A row that is deleted and inserted in one flush has been entered as both.
    journal.add(Flushed(tracker.actor(), new, moved, rows.deleted - entered.keys()))
    entered |= new | moved
