"""The database of `testing.override`, which an application's test may roll back at any moment."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from sqlalchemy import Connection, Engine, Executable, event
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from acl_middleware.database.database import Database, require_transaction
from acl_middleware.database.failures import translated
from acl_middleware.database.pools import Pool
from acl_middleware.database.runners import holding
from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted

T = TypeVar("T")


def borrow(source: object, timeout: float) -> Database:
    if isinstance(source, AsyncConnection):
        source = source.sync_connection
    if isinstance(source, Connection):
        return _OnConnection(source, timeout)
    if isinstance(source, Engine | AsyncEngine):
        return _Unleased(source, timeout)
    raise InvalidInputError(f"override takes an engine or an open connection, not {quoted(source)}.")


class _Unleased(Database):
    leases = False

    def close(self) -> None:
        if not self.is_async:
            super().close()

    def _pool(self, *, autocommit: bool, kept: int) -> Pool:
        # The block ends without an await, so it could not close an async connection.
        return super()._pool(autocommit=autocommit, kept=0 if self.is_async else kept)


class _OnConnection(_Unleased):
    """Its transaction is the test's to end."""

    def __init__(self, connection: Connection, timeout: float) -> None:
        super().__init__(connection.engine, timeout)
        self._connection = connection
        self._turn = threading.Lock()
        event.listen(connection, "savepoint", self._begin_first)

    def fetch(self, statement: Executable, parameters: Mapping[str, Any], seconds: float | None) -> Sequence[Any]:
        return self.read(lambda connection: connection.execute(statement, parameters).all(), seconds)

    def read(self, work: Callable[[Connection], T], seconds: float | None) -> T:
        with self.reading() as connection:
            return work(connection)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with translated(), holding(self._turn):
            yield self._connection

    def write(self, work: Callable[[Connection], T], *, locked: bool = True, **_: Any) -> T:
        if not locked and self.engine.name in ("mariadb", "mysql"):  # a migration
            raise InvalidInputError("Making tables commits on this database, so migrate before the test's transaction.")
        with self.reading() as connection:
            require_transaction(connection)
            with connection.begin_nested():
                return work(connection)

    def close(self) -> None:
        if event.contains(self._connection, "savepoint", self._begin_first):
            event.remove(self._connection, "savepoint", self._begin_first)

    def _begin_first(self, connection: Connection, name: object) -> None:
        """SQLite's driver sends no BEGIN before a savepoint, so releasing a session's own would commit."""
        if self.engine.name == "sqlite":
            require_transaction(connection)
