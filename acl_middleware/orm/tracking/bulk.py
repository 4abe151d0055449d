"""Statements that change bound rows behind the flush's back.

In a tracked session, deletes are followed and the others refused. Anywhere else they are logged. This listens on
connections, because the session's legacy `bulk_*` methods raise no event of the session's.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any, Final

from sqlalchemy import ColumnClause, Connection, Delete, Engine, Insert, Update, event
from sqlalchemy.orm import ORMExecuteState, Session
from sqlalchemy.sql.util import find_tables

from acl_middleware.database import internals
from acl_middleware.database.database import require_transaction
from acl_middleware.errors import InvalidInputError
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.loading import Places
from acl_middleware.orm.tenants import schema_of
from acl_middleware.orm.tracking import live_rows
from acl_middleware.orm.tracking.connection_users import users_of
from acl_middleware.orm.tracking.sessions import apply_if_committing, current_flush, journal_for
from acl_middleware.orm.tracking.timeline import Flushed
from acl_middleware.orm.tracking.trackers import Tracker, anyone_watches, tracker_for, trackers_of, watchers_of
from acl_middleware.store.tables import metadata

UNTRACKED: Final = "acl_untracked"

Parameters = Mapping[str, Any]


@cache
def listen() -> None:
    event.listen(Session, "do_orm_execute", _pass_on_mark)
    event.listen(Engine, "before_execute", _before, retval=True)  # spares each statement a wrapper
    event.listen(Engine, "after_execute", _after)
    event.listen(Engine, "savepoint", _before_savepoint)


def same_table(one: Any, other: Any, options: Parameters | None = None, default: str | None = None) -> bool:
    """By name, because a reflected `Table` or a `table()` writes the same rows as the model's own."""
    if one is other:
        return True
    if getattr(one, "name", "").lower() != getattr(other, "name", "").lower():
        return False
    return (schema_of(one, options or {}) or default) == (schema_of(other, options or {}) or default)


def _pass_on_mark(state: ORMExecuteState) -> None:
    if state.is_update and state.execution_options.get(UNTRACKED):
        # An UPDATE by primary key passes on only the statement's own options.
        state.statement = state.statement.execution_options(**{UNTRACKED: True})


def _tracked_sessions(connection: Connection) -> list[Session]:
    users = users_of(connection)
    return [session for session in users.sessions if trackers_of(session)] if users else []


def _before_savepoint(connection: Connection, name: str | None) -> None:
    # Python's driver begins no transaction for a savepoint, so its release would commit rows without their objects.
    if connection.dialect.name != "sqlite" or not ((users := users_of(connection)) and users.sessions):
        return
    if _tracked_sessions(connection) or watchers_of(connection.engine):
        driver: Any = connection.connection.driver_connection
        if not driver.in_transaction:
            connection.exec_driver_sql("BEGIN")


def _before(connection: Connection, clause: Any, many: Any, one: Parameters, options: Parameters) -> tuple[Any, ...]:
    statement = internals.unwrapped(clause)
    if isinstance(statement, Insert | Delete) and anyone_watches():
        _watch_live_rows(connection, clause, statement, many or [one])
    if isinstance(statement, Insert | Update | Delete) and not (
        options.get(UNTRACKED) or statement.get_execution_options().get(UNTRACKED)
    ):
        _examine(connection, clause, statement, many or [one], options)
    return clause, many, one


def _watch_live_rows(connection: Connection, clause: Any, statement: Any, parameter_sets: Sequence[Parameters]) -> None:
    users = users_of(connection)
    if not (users and (sessions := list(users.sessions))) or getattr(statement.table, "metadata", None) is metadata:
        return
    if any((flush := current_flush(session)) and flush.running for session in sessions):
        return
    if after := live_rows.before_statement(sessions[-1], connection, statement, parameter_sets):
        users.after = clause, after


def _examine(
    connection: Connection, clause: Any, statement: Any, parameter_sets: Sequence[Parameters], options: Parameters
) -> None:
    sessions = _tracked_sessions(connection)
    if any((flush := current_flush(session)) and flush.running for session in sessions):
        return
    own = list(dict.fromkeys(tracker for session in reversed(sessions) for tracker in trackers_of(session)))
    default = connection.dialect.default_schema_name
    doomed: dict[Tracker, set[str]] = {}
    for table, column, what in _targets(statement, parameter_sets):
        hits = [
            (tracker, binding)
            for tracker in dict.fromkeys([*own, tracker_for(connection.engine.url, getattr(table, "name", ""))])
            if tracker
            for binding in tracker.bindings
            if not binding.live
            and any(same_table(table, each, options, default) for each in binding.mapper.tables)
            and (column is None or column.lower() in _guarded(binding))
        ]
        if not (followed := [hit for hit in hits if hit[0] in own]):
            for tracker, _ in hits:
                tracker.missed(f"{what} {table.name} outside a tracked session")
            continue
        model = followed[0][1].mapper.class_.__name__
        if not isinstance(statement, Delete):
            raise _refusal(f"A bulk UPDATE of {model}.{column}" if column else f"A bulk INSERT into {model}")
        if not (followed := [(tracker, binding) for tracker, binding in followed if table in binding.mapper.tables]):
            raise _refusal(f"A bulk DELETE from {model} through another Table object")
        if schema_of(table, options) != schema_of(table, connection.get_execution_options()):
            raise _refusal(f"A bulk DELETE from {model} with a schema_translate_map of its own")
        require_transaction(connection)
        for tracker, binding in followed:
            places = Places(tracker.bindings, connection)
            for each in parameter_sets:
                doomed.setdefault(tracker, set()).update(places.matching(binding, statement.whereclause, each))
    if doomed and (users := users_of(connection)):
        users.doomed = clause, doomed


def _after(connection: Connection, clause: Any, many: Any, one: Any, options: Parameters, result: Any) -> None:
    if (users := users_of(connection)) and users.after and users.after[0] is clause:
        after, users.after = users.after[1], None
        after()
        apply_if_committing(list(users.sessions)[-1])
    if users and users.doomed and users.doomed[0] is clause:
        doomed, users.doomed = users.doomed[1], None
        for tracker, names in doomed.items():
            session = [each for each in users.sessions if tracker in trackers_of(each)][-1]
            journal = journal_for(session, tracker)
            if gone := names - journal.places(connection, tracker.bindings, names).keys():
                journal.add(Flushed(tracker.actor(), {}, {}, gone))
            apply_if_committing(session)


def _targets(statement: Any, parameter_sets: Sequence[Parameters]) -> Iterator[tuple[Any, str | None, str]]:
    """Each table that is written, with the column if only that is, and the kind of statement."""
    written = internals.written_table(statement)
    if not isinstance(statement, Update):
        what = "An INSERT into" if isinstance(statement, Insert) else "A DELETE from"
        yield getattr(written, "element", written), None, what  # behind an alias
        return
    for key in (*internals.assigned(statement), *set().union(*parameter_sets)):
        if isinstance(key, ColumnClause) and key.table is not None:  # on MariaDB, it may be another table's
            yield getattr(key.table, "element", key.table), key.name, "An UPDATE of a key or parent in"
        else:
            name = str(getattr(key, "key", key))
            for table in find_tables(written):
                yield table, table.c[name].name if name in table.c else name, "An UPDATE of a key or parent in"


def _guarded(binding: Binding) -> set[str]:
    columns = (column for name in binding.watched for column in binding.mapper.attrs[name].columns)
    return {name.lower() for name in (*binding.watched, *(column.name for column in columns))}


def _refusal(what: str) -> InvalidInputError:
    return InvalidInputError(
        f"{what} cannot be tracked. Change the rows through the session, or run the statement with "
        f"execution_options({UNTRACKED}=True) and then call acl.sync(session)."
    )
