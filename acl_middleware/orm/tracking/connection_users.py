"""The sessions on a connection, and what its own commits, rollbacks and savepoints do to their journals."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Final
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, Engine, event
from sqlalchemy.orm import Session

from acl_middleware.orm.tracking.journal import Journal
from acl_middleware.orm.tracking.trackers import Tracker

_USERS: Final = "acl_middleware_users"


@dataclass(slots=True)
class Users:
    """Who is at work on a connection. In test suites, several sessions often are."""

    sessions: WeakKeyDictionary[Session, None] = field(default_factory=WeakKeyDictionary)
    """The one that was used last comes last."""
    journals: list[Journal] = field(default_factory=list)
    """These commit and roll back with the connection, even if the application does that behind a session's back."""
    savepoints: int = 0
    doomed: tuple[object, dict[Tracker, set[str]]] | None = None
    """The DELETE that is running, and the objects of the rows that it matches."""
    after: tuple[object, Callable[[], None]] | None = None
    """The DELETE of live rows or users that is running, and what to do once it has."""


def users_of(connection: Connection) -> Users | None:
    found: Users | None = connection.get_execution_options().get(_USERS)
    return found


def enrol(connection: Connection) -> Users:
    if (users := users_of(connection)) is None:
        # Held by the connection: a table of ours would keep one that is never closed out of its pool for good.
        connection.execution_options(**{_USERS: (users := Users())})
    return users


def hand_over(journal: Journal, connection: Connection) -> None:
    try:
        journal.require_intact()
        journal.apply(connection)
    except Exception as error:
        # Not raised: a session is often closed on the way to a rollback.
        enrol(connection).journals.append(journal)
        logging.getLogger("acl_middleware").warning("A closed session's transaction can no longer commit: %s", error)


def listen() -> None:
    for name in ("commit", "prepare_twophase", "commit_twophase"):
        event.listen(Engine, name, _connection_commits)
    for name in ("rollback", "rollback_twophase"):
        event.listen(Engine, name, _connection_rolls_back)
    event.listen(Engine, "savepoint", _savepoint_begins)
    event.listen(Engine, "release_savepoint", lambda connection, *_: _savepoint_ends(connection, True))
    event.listen(Engine, "rollback_savepoint", lambda connection, *_: _savepoint_ends(connection, False))


def _connection_commits(connection: Connection, *_: object) -> None:
    if (users := users_of(connection)) is None:
        return
    try:
        for journal in list(users.journals):
            journal.require_intact()
            journal.apply(connection)
    except BaseException:
        if not connection.invalidated:
            connection.connection.rollback()  # after a failed commit, SQLAlchemy's own rollback sends nothing
        _connection_rolls_back(connection)
        raise


def _connection_rolls_back(connection: Connection, *_: object) -> None:
    if users := users_of(connection):
        for journal in users.journals:
            journal.savepoint_ended(None, False)


def _savepoint_begins(connection: Connection, *_: object) -> None:
    if users := users_of(connection):
        users.savepoints += 1
        for journal in users.journals:
            journal.savepoint_begun(users.savepoints)


def _savepoint_ends(connection: Connection, released: bool) -> None:
    if users := users_of(connection):
        for journal in users.journals:
            journal.savepoint_ended(users.savepoints, released)
        users.savepoints -= 1
