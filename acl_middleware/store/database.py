"""Reads and transactions. Every database error leaves here as a `StoreError`."""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, Final, TypeVar

from sqlalchemy import URL, Connection, Engine, Executable, TextClause, text
from sqlalchemy.ext.asyncio import AsyncEngine

from acl_middleware.errors import InvalidInputError, StoreError
from acl_middleware.runners import pause
from acl_middleware.store import failures
from acl_middleware.store.connections import Connections, SharedConnection
from acl_middleware.store.dialects import dialect_named
from acl_middleware.store.engines import is_in_memory, open_engine
from acl_middleware.store.failures import too_slow as too_slow
from acl_middleware.store.failures import translated as translated
from acl_middleware.store.outage import Outage

T = TypeVar("T")

_PROBE: Final = text("SELECT revision FROM acl_state")


class Database:
    """All methods block. On an async engine they run in a greenlet, through a `LoopRunner`."""

    def __init__(self, source: str | URL | Engine | AsyncEngine, timeout: float) -> None:
        self._owned = isinstance(source, str | URL)
        if isinstance(source, str | URL):
            self.engine = open_engine(source, timeout, "AUTOCOMMIT")  # a read is one statement and needs no BEGIN
            self._readers = self._writers = Connections(self.engine, owned=True, keep=True)
            if not is_in_memory(self.engine.url):
                # A pool of their own, so that writers who queue for the lock leave checks their connections.
                self._writers = Connections(open_engine(source, timeout, "READ COMMITTED"), owned=True)
        elif isinstance(source, Engine | AsyncEngine):
            self.engine = source.sync_engine if isinstance(source, AsyncEngine) else source
            shared = SharedConnection.suits(self.engine)
            self._readers = self._writers = (
                SharedConnection(self.engine) if shared else Connections(self.engine, owned=False)
            )
        else:
            raise InvalidInputError(f"Expected a database URL, an Engine or an AsyncEngine, not {type(source)}.")
        self.dialect = dialect_named(self.engine.dialect.name)
        self.is_async: bool = self.engine.dialect.is_async
        self.timeout = timeout
        self._is_sqlite = self.engine.dialect.name == "sqlite"
        self._is_mariadb = self.engine.dialect.name in ("mysql", "mariadb")
        self._is_direct = self._owned and self._is_sqlite and not self.is_async
        self._is_shared = isinstance(self._readers, SharedConnection)
        self._outage = Outage(self._probe, timeout)

    def fetch(self, statement: Executable, parameters: Mapping[str, Any], seconds: float | None) -> Sequence[Any]:
        """The rows of one statement, which sees one committed state. None sets the statement no deadline."""
        if self._is_direct and isinstance(statement, TextClause):
            return self.read(lambda connection: _fetch_directly(connection, statement, parameters), seconds)
        return self.read(lambda connection: connection.execute(statement, parameters).all(), seconds)

    def read(self, work: Callable[[Connection], T], seconds: float | None) -> T:
        """Run work that only reads, again if it met a dead connection."""
        self._outage.check()
        started = time.monotonic()
        try:
            with translated():
                try:
                    with self._reading(seconds, started) as connection:
                        return work(connection)
                except Exception as error:
                    # After a restart, a pool hands out one dead connection before it drops them all.
                    if not failures.is_disconnect(error):
                        raise
                with self._reading(seconds, started) as connection:
                    return work(connection)
        except StoreError as error:
            if not (self._is_sqlite or self.is_async):  # a file does not hang, and a waiting task holds nobody up
                self._outage.note(error, started)
            raise

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A connection for reads that take as long as they take."""
        self._outage.check()
        with translated(), self._reading(None, time.monotonic()) as connection:
            yield connection

    def write(self, work: Callable[[Connection], T], *, locked: bool = True) -> T:
        """Run work in a transaction of our own, again if it lost a deadlock or met a dead connection.

        Getting the write lock takes at most about twice the timeout. The work then takes as long as it takes.
        """
        give_up = time.monotonic() + 1.5 * self.timeout
        attempt = 0
        with translated():
            while True:
                attempt += 1
                committing = False
                try:
                    with self._transaction(locked) as connection:
                        result = work(connection)
                        committing = True
                    return result
                except Exception as error:
                    if failures.is_disconnect(error):
                        if committing:
                            raise failures.outcome_unknown(error) from error
                        again = attempt == 1
                    else:
                        again = failures.is_contention(error) and (attempt == 1 or time.monotonic() < give_up)
                    if not again:
                        raise
                pause(random.uniform(0, 0.005 * 2 ** min(attempt, 6)))

    def close(self) -> None:
        self._outage.end()
        with translated():
            for connections in {self._readers, self._writers}:
                connections.close()

    def before_fork(self) -> None:
        for connections in {self._readers, self._writers}:
            connections.before_fork()

    def after_fork(self) -> None:
        self._outage = Outage(self._probe, self.timeout)
        for connections in {self._readers, self._writers}:
            connections.after_fork()

    def _probe(self) -> None:
        if self._owned:
            self._writers.close()  # or, after a failover, the next write would wait on a connection to the old server
        with translated(), self._reading(self.timeout, time.monotonic()) as connection:
            connection.execute(_PROBE).all()

    @contextmanager
    def _reading(self, seconds: float | None, started: float) -> Iterator[Connection]:
        with self._readers.lend(seconds or self.timeout, started) as (connection, watch):
            if seconds is None:
                watch.deadline = math.inf
            if self._is_shared:  # its transaction is the application's to end
                yield connection
                return
            if self._is_mariadb and not self._owned and _reads_uncommitted(connection):
                _begin_read_committed(connection)
            yield connection
            connection.commit()  # a rollback would make psycopg forget its prepared statements

    @contextmanager
    def _transaction(self, locked: bool) -> Iterator[Connection]:
        # The server gives up on the lock first, which leaves no session of ours queueing for it.
        with self._writers.lend(math.ceil(self.timeout) + self.timeout, time.monotonic()) as (connection, watch):
            try:
                if self._is_sqlite:
                    _begin_sqlite(connection)
                else:
                    if not self._owned:
                        _begin_read_committed(connection)
                    if locked:
                        self._take_lock(connection)
                watch.deadline = math.inf
                yield connection
                if _ignores_commit(connection):
                    connection.exec_driver_sql("COMMIT")
                connection.commit()
            except BaseException:
                _roll_back(connection)
                raise

    def _take_lock(self, connection: Connection) -> None:
        lock = "SELECT id FROM acl_state FOR UPDATE"
        if connection.dialect.name == "postgresql":
            connection.exec_driver_sql(f"SET LOCAL lock_timeout = {min(math.ceil(self.timeout * 1000), 2**31 - 1)}")
            connection.exec_driver_sql(lock).all()
        else:
            connection.exec_driver_sql(f"{lock} WAIT {math.ceil(self.timeout)}").all()


def require_transaction(connection: Connection) -> None:
    """See that what follows on an application's connection is all or nothing, and that a lock once taken is held."""
    driver: Any = connection.connection.driver_connection
    if connection.dialect.name == "sqlite":
        autocommit = _ignores_commit(connection) and not driver.in_transaction
    else:
        autocommit = getattr(connection.connection.dbapi_connection, "autocommit", None) is True or (
            hasattr(driver, "get_autocommit") and driver.get_autocommit()
        )
    if autocommit:
        raise InvalidInputError("ACL changes need a transaction, but this session's connection is in AUTOCOMMIT mode.")
    if connection.dialect.name == "sqlite":
        _begin_sqlite(connection)


def _fetch_directly(connection: Connection, statement: TextClause, parameters: Mapping[str, Any]) -> Sequence[Any]:
    """Plain tuples from `sqlite3`, which reads `:name` itself. SQLAlchemy would take twice as long as the query."""
    driver: Any = connection.connection.driver_connection
    if driver.in_transaction:  # some listener on all engines began one, and SQLAlchemy must end it
        return connection.execute(statement, parameters).all()
    rows: list[Any] = driver.execute(statement.text, parameters).fetchall()
    return rows


def _begin_read_committed(connection: Connection) -> None:
    """Whatever the application's engine is set to, autocommit included."""
    if connection.dialect.name == "postgresql":
        connection.rollback()
        connection.execution_options(isolation_level="READ COMMITTED")
        return
    # For this transaction alone. The execution option would be undone by a statement as the connection goes back
    # to the pool, which loses that connection for good if the statement fails.
    for statement in ("ROLLBACK", "SET TRANSACTION ISOLATION LEVEL READ COMMITTED", "START TRANSACTION"):
        connection.exec_driver_sql(statement)


def _roll_back(connection: Connection) -> None:
    """In SQL first: SQLAlchemy leaves the transaction open after a COMMIT that failed, and in autocommit modes."""
    with suppress(Exception):  # there is no transaction, or no connection, left
        if not connection.invalidated and connection.dialect.name != "postgresql":
            with closing(connection.connection.cursor()) as cursor:
                cursor.execute("ROLLBACK")
    with suppress(Exception):
        connection.rollback()


def _begin_sqlite(connection: Connection) -> None:
    if not connection.in_transaction():
        connection.begin()  # the application may listen for this, to send its own BEGIN
    driver: Any = connection.connection.driver_connection
    if not driver.in_transaction:
        connection.exec_driver_sql("BEGIN IMMEDIATE")


def _ignores_commit(connection: Connection) -> bool:
    """From Python 3.12 on, `sqlite3` has a mode in which its own commit and rollback do nothing."""
    driver = connection.connection.driver_connection
    return connection.dialect.name == "sqlite" and getattr(driver, "autocommit", None) is True


def _reads_uncommitted(connection: Connection) -> bool:
    level = connection.get_execution_options().get("isolation_level") or connection.default_isolation_level
    return str(level).replace("_", " ").upper() == "READ UNCOMMITTED"
