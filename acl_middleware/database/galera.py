"""What a Galera cluster needs to behave like one server.

A node applies the others' commits a little late, so a read must first wait for those that came before it. And a
lock holds on one node only: two writers on different nodes exclude each other only if both change the same row,
which fails one of them by the time it commits.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Final
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, Dialect

_is_cluster: Final[WeakKeyDictionary[Dialect, bool]] = WeakKeyDictionary()

Ask = Callable[[str], Sequence[Any]]


def is_galera(connection: Connection) -> bool:
    """The server is asked once for each engine."""
    return _is_galera(connection.dialect, lambda sql: connection.exec_driver_sql(sql).all())


def read_causally(dialect: Dialect, ask: Ask) -> None:
    """Set up a connection of our own, so that each of its transactions begins by catching up."""
    if _is_galera(dialect, ask):
        ask("SET SESSION wsrep_sync_wait = 15, wsrep_dirty_reads = OFF")


def catch_up(connection: Connection) -> None:
    """The same for one transaction on an application's connection. It works only before any table is read."""
    if is_galera(connection):
        # The clause is in a comment that only MariaDB reads, because Percona's cluster lacks it.
        connection.exec_driver_sql("/*M! SET STATEMENT wsrep_sync_wait = 1, wsrep_dirty_reads = OFF FOR */ SELECT 1")


def _is_galera(dialect: Dialect, ask: Ask) -> bool:
    if dialect.name not in ("mysql", "mariadb"):
        return False
    if (known := _is_cluster.get(dialect)) is None:
        found = ask("SHOW GLOBAL VARIABLES WHERE variable_name = 'wsrep_provider'")
        known = _is_cluster[dialect] = any(value not in ("", "none") for _, value in found)
    return known
