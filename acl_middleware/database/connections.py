"""One connection of our own, opened as an engine opens its connections: by its creator, and with its listeners."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sqlalchemy import Connection, Engine, StaticPool
from sqlalchemy.pool import ConnectionPoolEntry
from sqlalchemy.util.concurrency import in_greenlet

from acl_middleware.database import internals
from acl_middleware.database.watchdog import Watch


class Link(Watch):
    """It has a pool to itself, so one that hangs or is lost takes no place from another."""

    def __init__(self, engine: Engine, *, autocommit: bool, loop: object) -> None:
        super().__init__()
        self.loop = loop
        self._engine = engine
        self._autocommit = autocommit
        self._is_sqlite = engine.dialect.name == "sqlite"
        self._pool = StaticPool(self._create, dialect=engine.dialect, reset_on_return=None)
        self._pool.dispatch = engine.pool.dispatch  # not a copy, which would miss listeners that are added later
        self._entry: ConnectionPoolEntry | None = None
        self.dbapi: Any = None
        self.prepared: set[bytes] = set()
        """The statements that were prepared without the driver."""
        self._cursor: Any = None
        self._overruled: list[tuple[object, str, object]] = []
        recycle = internals.recycle_seconds(engine)
        self.expires = time.monotonic() + recycle if recycle >= 0 else math.inf

    def open(self) -> None:
        self._pool.connection  # noqa: B018 (connects)
        self.dbapi.commit()  # whatever a listener has set
        if not self._is_sqlite:
            dialect = self._engine.dialect
            dialect.set_isolation_level(self.dbapi, "READ COMMITTED")
            if self._autocommit:
                dialect.set_isolation_level(self.dbapi, "AUTOCOMMIT")

    def is_pooled(self, server_pid: int) -> bool:
        """Whether the PostgreSQL process that answers did not greet us. A pooler greets with a number of its own."""
        info = getattr(self.driver, "info", None)
        greeter = getattr(self.driver, "get_server_pid", lambda: getattr(info, "backend_pid", None))()
        return greeter != server_pid

    def allow_prepared_statements(self) -> None:
        for holder, name, value in self._overruled:
            setattr(holder, name, value)

    def rows(self, sql: str, parameters: Any = None) -> Sequence[Any]:
        """Straight from the driver. SQLAlchemy would take longer than a short query does."""
        cursor = self._cursor or self.dbapi.cursor()
        cursor.execute(sql, parameters or ())
        rows: Sequence[Any] = cursor.fetchall()
        self._cursor = cursor if len(rows) < 100 else None  # a cursor holds on to its last result
        return rows

    def connect(self) -> Connection:
        return Connection(self._engine, self._pool.connect(), _allow_revalidate=False)

    def end_transaction(self) -> None:
        if not self._autocommit or (self._is_sqlite and self.driver.in_transaction):
            self.dbapi.commit()  # a rollback would make psycopg forget its prepared statements

    @property
    def is_open(self) -> bool:
        return not self.is_cut and self._entry is not None and self._entry.dbapi_connection is not None

    def close(self, *, politely: bool) -> None:
        """Without `politely`, it does not wait for the server."""
        if self._entry is None or (self.pid != os.getpid() and not self._is_sqlite):
            return
        if politely and not self._is_sqlite:
            self.start(time.monotonic() + 1)
        try:
            if politely and (in_greenlet() or not self._engine.dialect.is_async):
                self._entry.close()
            else:
                self.cut()
                with suppress(Exception):
                    self._entry.invalidate()
        finally:
            self.stop()

    def _create(self, rec: ConnectionPoolEntry) -> Any:
        if self.dbapi is not None:  # a listener wants another connection, which must be set up like this one
            raise ConnectionResetError("The connection was discarded.")
        self._entry = rec
        self.dbapi = self._engine.pool._invoke_creator(rec)
        self.driver = self._engine.dialect.get_driver_connection(self.dbapi)
        # Behind a pooler, the name of a prepared statement may stand for another client's statement.
        for holder, name, value in (
            (self.driver, "prepare_threshold", None),  # psycopg
            (self.driver, "_stmt_cache_enabled", False),  # asyncpg
            (self.dbapi, "_prepared_statement_cache", None),
            (self.dbapi, "_prepared_statement_name_func", lambda: ""),
        ):
            if hasattr(holder, name):
                self._overruled.append((holder, name, getattr(holder, name)))
                setattr(holder, name, value)
        return self.dbapi
