"""Connections and transactions. Every database error leaves here as a `StoreError`."""

from __future__ import annotations

import asyncio
import random
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Final, TypeVar

from sqlalchemy import URL, Connection, Engine, Executable, SingletonThreadPool, StaticPool
from sqlalchemy.ext.asyncio import AsyncEngine
from sqlalchemy.util.concurrency import await_only, in_greenlet

from acl_middleware.errors import InvalidInputError, StoreError
from acl_middleware.store import failures
from acl_middleware.store.dialects import dialect_named
from acl_middleware.store.engines import open_engine
from acl_middleware.store.watchdog import Watchdog

T = TypeVar("T")

_ATTEMPTS: Final = 10


class Database:
    """All methods block. On an async engine they run in a greenlet, through `LoopRunner.io`."""

    def __init__(self, source: str | URL | Engine | AsyncEngine, timeout: float) -> None:
        self._owned = isinstance(source, str | URL)
        if isinstance(source, str | URL):
            source = open_engine(source, timeout)
        elif not isinstance(source, Engine | AsyncEngine):
            raise InvalidInputError(f"Expected a database URL, an Engine or an AsyncEngine, not {type(source)}.")
        self.engine: Engine = source.sync_engine if isinstance(source, AsyncEngine) else source
        self.dialect = dialect_named(self.engine.dialect.name)
        self.is_async: bool = self.engine.dialect.is_async
        self.timeout = timeout
        self._is_sqlite = self.engine.dialect.name == "sqlite"
        self._watchdog = Watchdog()
        self._kept: dict[int, Connection] = {}

    def fetch(self, statement: Executable, parameters: Mapping[str, Any], seconds: float | None) -> Sequence[Any]:
        """The rows of one statement, which sees one committed state. None sets no deadline."""
        try:
            return self._fetch(statement, parameters, seconds)
        except StoreError as error:
            # After a restart, the pool hands out one dead connection before it drops them all.
            if not error.__cause__ or not failures.is_disconnect(error.__cause__):
                raise
        return self._fetch(statement, parameters, seconds)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with translated():
            if isinstance(self.engine.pool, StaticPool | SingletonThreadPool):
                yield self._kept_connection()
                return
            with self.engine.connect() as connection:
                if not self._owned and not self._is_sqlite and _reads_uncommitted(connection):
                    connection.execution_options(isolation_level="READ COMMITTED")
                yield connection
                connection.commit()  # a rollback would make psycopg forget its prepared statements

    def write(self, work: Callable[[Connection], T]) -> T:
        """Run work in a transaction of our own, again if it lost a deadlock or met a dead connection."""
        give_up = time.monotonic() + 2 * self.timeout
        attempt = 0
        with translated():
            while True:
                attempt += 1
                committing = False
                try:
                    with self.engine.connect() as connection:
                        self._begin(connection)
                        result = work(connection)
                        committing = True
                        self._commit(connection)
                        return result
                except Exception as error:
                    # Whether a commit went through on a connection that dropped is unknown, so that is not redone.
                    dead = attempt == 1 and not committing and failures.is_disconnect(error)
                    in_time = attempt == 1 or (attempt < _ATTEMPTS and time.monotonic() < give_up)
                    if not dead and not (in_time and failures.is_contention(error)):
                        raise
                pause(random.uniform(0, 0.005 * 2**attempt))

    def close(self) -> None:
        while self._kept:
            self._kept.popitem()[1].close()
        if self._owned:
            self.engine.dispose()

    def forget_parent_process(self) -> None:
        """After a fork: two processes on one socket could each read the other's answers."""
        self._watchdog = Watchdog()
        url = self.engine.url
        if not (self._is_sqlite and (url.database in (None, "", ":memory:") or url.query.get("mode") == "memory")):
            # Kept from the garbage collector, which would close what the parent still uses.
            self._inherited = self.engine.pool, self._kept
            self._kept = {}
            self.engine.dispose(close=False)

    def _fetch(self, statement: Executable, parameters: Mapping[str, Any], seconds: float | None) -> Sequence[Any]:
        with self.reading() as connection:
            if seconds is None or self._is_sqlite or self.is_async:
                return connection.execute(statement, parameters).all()
            watch = self._watchdog.watch(connection.connection.driver_connection, seconds)
            try:
                return connection.execute(statement, parameters).all()
            except Exception:
                if watch.fired:
                    raise too_slow(seconds) from None
                raise
            finally:
                self._watchdog.release(watch)

    def _kept_connection(self) -> Connection:
        """These pools share one connection with the application, whose transaction closing ours would end."""
        key = 0 if isinstance(self.engine.pool, StaticPool) else threading.get_ident()
        if key not in self._kept or self._kept[key].invalidated:
            self._kept[key] = self.engine.connect()
        return self._kept[key]

    def _begin(self, connection: Connection) -> None:
        if not self._is_sqlite:
            connection.execution_options(isolation_level="READ COMMITTED")
        connection.begin()
        require_transaction(connection)

    def _commit(self, connection: Connection) -> None:
        if self._is_sqlite and getattr(connection.connection.driver_connection, "autocommit", None) is True:
            connection.exec_driver_sql("COMMIT")  # in this mode the driver's own commit does nothing
        connection.commit()


def require_transaction(connection: Connection) -> None:
    """See that what follows is all or nothing, and that a lock once taken is held."""
    driver: Any = connection.connection.driver_connection
    if connection.dialect.name == "sqlite":
        if not driver.in_transaction:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
    elif getattr(connection.connection.dbapi_connection, "autocommit", None) is True or (
        hasattr(driver, "get_autocommit") and driver.get_autocommit()
    ):
        raise InvalidInputError("ACL changes need a transaction, but this session's connection is in AUTOCOMMIT mode.")


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if failures.is_database_error(error):
            raise failures.store_error(error) from error
        raise


def too_slow(seconds: float) -> StoreError:
    return StoreError(f"The ACL store did not answer within {seconds:.3g} seconds.")


def pause(seconds: float) -> None:
    """Sleep, in blocking code that may be running in a greenlet on an event loop."""
    if in_greenlet():
        await_only(asyncio.sleep(seconds))
    else:
        time.sleep(seconds)


def _reads_uncommitted(connection: Connection) -> bool:
    level = connection.get_execution_options().get("isolation_level") or connection.default_isolation_level
    return str(level).replace("_", " ") == "READ UNCOMMITTED"
