"""Reads and transactions. Every database error leaves here as a `StoreError`."""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, Final, TypeVar

from sqlalchemy import URL, Connection, Engine, Executable, NullPool, TextClause
from sqlalchemy.ext.asyncio import AsyncEngine
from sqlalchemy.types import NullType

from acl_middleware.database import failures
from acl_middleware.database.connections import Link
from acl_middleware.database.dialects import dialect_named
from acl_middleware.database.engines import open_engine
from acl_middleware.database.failures import too_slow as too_slow
from acl_middleware.database.failures import translated as translated
from acl_middleware.database.glances import Glance, glance_at
from acl_middleware.database.pools import Pool, SharedConnection
from acl_middleware.database.runners import QUEUED_AT, pause
from acl_middleware.database.servers import Server, refuse_translation
from acl_middleware.errors import ACLError, InvalidInputError, StoreError

T = TypeVar("T")
Source = str | URL | Engine | AsyncEngine

_LOCKED_TABLE: Final = "acl_state"


class Database:
    """All methods block. On an async engine they run in a greenlet, through a `LoopRunner`."""

    leases = True
    """Whether readers trust their cache for a lease, which writers then wait out."""

    def __init__(self, source: Source, timeout: float) -> None:
        self._owned = isinstance(source, str | URL)
        if isinstance(source, str | URL):
            self.engine = open_engine(source, timeout)
        elif isinstance(source, Engine | AsyncEngine):
            self.engine = source.sync_engine if isinstance(source, AsyncEngine) else source
        else:
            raise InvalidInputError(f"Expected a database URL, an Engine or an AsyncEngine, not {type(source)}.")
        self.dialect = dialect_named(self.engine.name)
        self.is_async: bool = self.engine.dialect.is_async
        self.timeout = timeout
        self.server = Server(self.engine, _LOCKED_TABLE)
        self._is_sqlite = self.engine.name == "sqlite"
        self._keeps_none = not self._owned and isinstance(self.engine.pool, NullPool)
        self._shared = SharedConnection(self.engine) if SharedConnection.suits(self.engine) else None
        self._pools: list[Pool] = []
        if self._shared is None:
            self._readers = self._pool(autocommit=True, kept=10)  # a read is one statement and needs no BEGIN
            self._observed_readers = self._pool(autocommit=False, kept=10)
            # Apart, so that writers who queue for the lock leave checks their connections.
            self._writers = self._pool(autocommit=False, kept=5)
        self._compiled: dict[Executable, tuple[str, Sequence[str] | None] | None] = {}
        self._trial_began: float | None = None
        self._last_commit = -math.inf

    def fetch(self, statement: Executable, parameters: Mapping[str, Any], seconds: float | None) -> Sequence[Any]:
        """The rows of one statement, which sees one committed state. None sets the statement no deadline."""
        if self._shared or self._is_observed() or not (plain := self._plain(statement)):
            return self.read(lambda connection: connection.execute(statement, parameters).all(), seconds)
        sql, order = plain
        values = parameters if order is None else tuple([parameters[name] for name in order])
        rows = self._retried(self._fetch_directly, seconds, sql, values)
        # Opening the connection may have shown that an answer needs its origin confirmed.
        return self.fetch(statement, parameters, seconds) if self.server.may_vary else rows

    def glance(self, statement: TextClause) -> Glance:
        def new_pool(prepare: Callable[[Link], None]) -> Pool:
            self._pools.append(Pool(self.engine, prepare, autocommit=True, kept=4))
            return self._pools[-1]

        if self._shared or not self.leases:
            return Glance()
        return glance_at(statement, self._readers, new_pool, self._is_observed)

    def read(self, work: Callable[[Connection], T], seconds: float | None) -> T:
        """Run work that only reads, again if it met a dead connection."""

        def attempt(started: float, seconds: float | None) -> T:
            with self._reading(started, seconds) as connection:
                return work(connection)

        return self._retried(attempt, seconds)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A connection for reads that take as long as they take."""
        with translated():
            self._await_trial()
            with self._reading(time.monotonic(), None) as connection:
                yield connection
            self._trial_began = None

    def write(self, work: Callable[[Connection], T], *, locked: bool = True, shared: bool = False) -> T:
        """Run work in a transaction of our own, again if it lost a deadlock or met a dead connection.

        Getting the write lock takes at most about twice the timeout. The work then takes as long as it takes.
        With `shared`, work on PostgreSQL takes the locks that it needs by itself.
        """
        asked = (locked and QUEUED_AT.get()) or time.monotonic()

        def has_time() -> bool:  # a queue that moves is no reason to give up
            return time.monotonic() < max(asked, self._last_commit) + 1.5 * self.timeout

        if not has_time():
            raise StoreError("The ACL store is locked, or does not answer: the writes before this one are waiting too.")
        attempt = 0
        with translated():
            while True:
                attempt += 1
                committing = False
                try:
                    with self._transaction(locked, shared) as connection:
                        result = work(connection)
                        committing = True
                    self._last_commit = time.monotonic()
                    return result
                except Exception as error:
                    if failures.is_disconnect(error):
                        if committing:
                            raise failures.outcome_unknown(error) from error
                        again = attempt == 1
                    elif isinstance(error, failures.Unanswered):
                        again = not committing and self._last_commit > asked and has_time()
                    else:
                        again = failures.is_contention(error) and (attempt == 1 or has_time())
                    if not again:
                        raise
                pause(random.uniform(0, 0.005 * 2 ** min(attempt, 6)))

    def close(self) -> None:
        with translated():
            for pool in self._pools:
                pool.close()
            if self._shared:
                self._shared.close()
            if self._owned:
                self.engine.dispose()

    def _pool(self, *, autocommit: bool, kept: int) -> Pool:
        def examine(link: Link) -> None:
            self.server.examine(link, locate=not self._is_observed())

        self._pools.append(Pool(self.engine, examine, autocommit=autocommit, kept=0 if self._keeps_none else kept))
        return self._pools[-1]

    def _is_observed(self) -> bool:
        """Whether others have a hand in each use of a connection, to trace it or to set it up for a request."""
        engine = self.engine
        on_engine, on_pool = engine.dispatch, engine.pool.dispatch
        return bool(
            self._keeps_none
            or self.server.may_vary
            or on_pool.checkout
            or on_pool.checkin
            or on_engine.engine_connect
            or on_engine.begin
            or on_engine.before_cursor_execute
            or on_engine.after_cursor_execute
            or engine.echo
        )

    def _plain(self, statement: Executable) -> tuple[str, Sequence[str] | None] | None:
        """The driver's SQL and the order of its parameters, for a text whose parameters need no conversion."""
        if not isinstance(statement, TextClause):
            return None
        if (plain := self._compiled.get(statement, False)) is False:
            compiled = statement.compile(dialect=self.engine.dialect)
            simple = all(
                bind.required and isinstance(bind.type, NullType) and not bind.expanding
                for bind in compiled.binds.values()
            )
            if len(self._compiled) > 200:
                self._compiled.clear()
            plain = self._compiled[statement] = (compiled.string, compiled.positiontup) if simple else None
        return plain  # type: ignore[return-value]

    def _retried(self, attempt: Callable[..., T], seconds: float | None, *args: Any) -> T:
        started = time.monotonic()
        try:
            if self._trial_began is not None:
                self._await_trial()
            try:
                result = attempt(started, seconds, *args)
            except Exception as error:
                if not failures.is_disconnect(error):
                    if not isinstance(error, failures.Unanswered):
                        self._trial_began = None
                    elif self._trial_began is None and not (self._is_sqlite or self.is_async):
                        self._trial_began = -math.inf
                    raise
                result = attempt(started, seconds, *args)
        except Exception:
            with translated():
                raise
        self._trial_began = None
        return result

    def _await_trial(self) -> None:
        """After a timeout, one read at a time tries the server, so that it cannot hold up all the app's threads."""
        while (began := self._trial_began) is not None:
            if (waited := time.monotonic() - began) > self.timeout:
                self._trial_began = time.monotonic()
                return
            if waited > min(1, self.timeout / 2):
                raise failures.unanswered(self.timeout, ". It has not answered since")
            pause(0.005)

    def _fetch_directly(self, started: float, seconds: float | None, sql: str, values: Any) -> Sequence[Any]:
        link = self._take(self._readers, started, seconds)
        try:
            rows = link.rows(sql, values)
            link.end_transaction()
        except BaseException:
            with (
                self._giving_back(self._readers, link, seconds),
                failures.wrapped(self.engine.dialect, link.dbapi, sql),
            ):
                raise
        self._readers.give_back(link, sound=True)
        return rows

    def _take(self, pool: Pool, started: float, seconds: float | None) -> Link:
        link = pool.take(started + (seconds or self.timeout), seconds or self.timeout)
        if seconds is None:
            link.deadline = math.inf
        return link

    @contextmanager
    def _giving_back(self, pool: Pool, link: Link, seconds: float | None) -> Iterator[None]:
        sound = False
        try:
            yield
            sound = True
        except Exception as error:
            late = link.is_cut
            if late or failures.is_disconnect(error):
                for each in self._pools:  # whose connections most likely went the same way
                    each.close(politely=False)
            if late:
                raise failures.unanswered(seconds or self.timeout) from None
            sound = isinstance(error, ACLError) and not isinstance(error, StoreError)  # refused, and rolled back
            raise
        finally:
            pool.give_back(link, sound=sound)

    @contextmanager
    def _lent(self, pool: Pool, started: float, seconds: float | None) -> Iterator[tuple[Connection, Link]]:
        link = self._take(pool, started, seconds)
        with self._giving_back(pool, link, seconds), failures.wrapped(self.engine.dialect, link.dbapi):
            connection = link.connect()
            checked_out = connection.connection
            try:
                options = connection.get_execution_options()
                refuse_translation(options)
                if "isolation_level" in options and not self._is_sqlite:
                    connection.execution_options(isolation_level="READ COMMITTED")
                yield connection, link
            except BaseException as error:
                if isinstance(error, Exception):
                    _roll_back(connection)
                else:
                    link.close(politely=False)
                raise
            finally:
                checked_out.close()  # `Connection.close` would send a ROLLBACK

    @contextmanager
    def _reading(self, started: float, seconds: float | None) -> Iterator[Connection]:
        if self._shared:
            with self._shared.lend() as connection:  # its transaction is the application's to end
                yield connection
        elif not self._is_observed():
            with self._lent(self._readers, started, seconds) as (connection, link):
                yield connection
                link.end_transaction()
        else:
            with self._lent(self._observed_readers, started, seconds) as (connection, link):
                if not connection.in_transaction():
                    connection.begin()
                yield connection
                self.server.confirm(link)
                _commit(connection)

    @contextmanager
    def _transaction(self, locked: bool, shared: bool) -> Iterator[Connection]:
        if self._shared:
            with self._shared.lend() as connection:
                try:
                    if not self._is_sqlite:
                        connection.rollback()
                        connection.execution_options(isolation_level="READ COMMITTED")
                    self._begin(connection, locked, shared)
                    yield connection
                    _commit(connection)
                except BaseException:
                    _roll_back(connection)
                    raise
            return
        # The server gives up on the lock first, which leaves no session of ours queueing for it.
        with self._lent(self._writers, time.monotonic(), math.ceil(self.timeout) + self.timeout) as (connection, link):
            self._begin(connection, locked, shared)
            link.deadline = math.inf
            yield connection
            if self._is_observed():
                self.server.confirm(link)
            _commit(connection)

    def _begin(self, connection: Connection, locked: bool, shared: bool) -> None:
        lock = f"SELECT id FROM {_LOCKED_TABLE} FOR UPDATE"
        if self._is_sqlite:
            _begin_sqlite(connection)
        elif locked and connection.dialect.name == "postgresql":
            connection.exec_driver_sql(f"SET LOCAL lock_timeout = {min(math.ceil(self.timeout * 1000), 2**31 - 1)}")
            if not shared:
                connection.exec_driver_sql(lock).all()
        elif locked and getattr(connection.dialect, "is_mariadb", False):
            connection.exec_driver_sql(f"{lock} WAIT {math.ceil(self.timeout)}").all()
        elif locked:  # MySQL has no WAIT
            limit = f"/*+ MAX_EXECUTION_TIME({math.ceil(self.timeout) * 1000}) */"
            connection.exec_driver_sql(lock.replace("SELECT", f"SELECT {limit}")).all()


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


def _commit(connection: Connection) -> None:
    if _ignores_commit(connection) and connection.connection.driver_connection.in_transaction:  # type: ignore[union-attr]
        connection.exec_driver_sql("COMMIT")
    connection.commit()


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
