"""Isolation levels under which a transaction may not touch a row that changed after its snapshot.

Every write changes the store's one state row, so under them any two overlapping writers would collide.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final
from weakref import WeakKeyDictionary, WeakSet

from sqlalchemy import Connection, Dialect
from sqlalchemy.exc import DBAPIError

from acl_middleware.errors import StoreError

_SETTING: Final = "innodb_snapshot_isolation"

_has_setting: Final[WeakKeyDictionary[Dialect, bool]] = WeakKeyDictionary()
_warned: Final[WeakSet[Dialect]] = WeakSet()


@contextmanager
def past_snapshot(connection: Connection) -> Iterator[None]:
    """Let our statements on MariaDB lock the latest rows. The application's own keep their protection."""
    if connection.dialect.name not in ("mysql", "mariadb") or not _uses_snapshots(connection):
        yield
        return
    connection.exec_driver_sql(f"SET SESSION {_SETTING} = OFF")
    try:
        yield
    finally:
        if not connection.invalidated:
            connection.exec_driver_sql(f"SET SESSION {_SETTING} = ON")


@contextmanager
def naming_level(connection: Connection, level: str) -> Iterator[None]:
    """PostgreSQL has no way past a snapshot, so say what the trouble is: at the first write, and at each collision."""
    if level not in ("REPEATABLE READ", "SERIALIZABLE"):
        yield
        return
    advice = (
        f"At the isolation level {level}, a transaction that changes tracked rows or grants fails if any other ACL "
        "change has committed since it began. Use READ COMMITTED for such transactions, or retry them."
    )
    if connection.dialect not in _warned:
        _warned.add(connection.dialect)
        logging.getLogger("acl_middleware").warning(advice)
    try:
        yield
    except DBAPIError as error:
        if (getattr(error.orig, "sqlstate", None) or getattr(error.orig, "pgcode", None)) != "40001":
            raise
        raise StoreError(f"The transaction collided with another. Roll it back and run it again. {advice}") from error


def _uses_snapshots(connection: Connection) -> bool:
    if (known := _has_setting.get(connection.dialect)) is None:
        known = bool(connection.exec_driver_sql(f"SHOW VARIABLES LIKE '{_SETTING}'").all())
        _has_setting[connection.dialect] = known
    return known and bool(connection.exec_driver_sql(f"SELECT @@{_SETTING}").scalar())
