"""Lending an engine's connections, each for a limited time."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Final

from sqlalchemy import Connection, Engine, QueuePool, SingletonThreadPool, StaticPool
from sqlalchemy.util.concurrency import greenlet_spawn

from acl_middleware.runners import pause, undisturbed
from acl_middleware.store import attempts, failures
from acl_middleware.store.engines import is_in_memory
from acl_middleware.store.watchdog import WATCHDOG, Watch

_KEPT: Final = 5


class Connections:
    """`owned` says that the engine is the library's own. Of an application's, nothing is held between two loans."""

    def __init__(self, engine: Engine, *, owned: bool, keep: bool = False) -> None:
        self.engine = engine
        self._owned = owned
        self._is_async: bool = engine.dialect.is_async
        self._is_sqlite = engine.dialect.name == "sqlite"
        self._in_memory = is_in_memory(engine.url)
        # A kept connection is had without the pool, which may block, and so without a helper thread.
        self._room = _KEPT if keep and owned and not self._is_async and not self._in_memory else 0
        self._kept: set[Connection] = set()
        self._idle: list[Connection] = []
        self._loop: asyncio.AbstractEventLoop | None = None
        self._inherited: list[object] = []
        if not self._is_sqlite:
            attempts.prepare(engine)

    @contextmanager
    def lend(self, seconds: float, started: float) -> Iterator[tuple[Connection, Watch]]:
        """A connection until `seconds` after `started`. The borrower ends its transaction."""
        watch = Watch(started + seconds)
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._take(watch.deadline, seconds)
        try:
            if not self._is_sqlite:
                watch.driver_connection = connection.connection.driver_connection
                WATCHDOG.add(watch)
            yield connection, watch
        except BaseException as error:
            self._uninterrupted(lambda: self._clean_up(connection, watch))
            if watch.fired and isinstance(error, Exception):
                raise failures.too_slow(seconds) from None
            raise
        else:
            if watch.fired:
                self._uninterrupted(lambda: self._clean_up(connection, watch))
            elif connection in self._kept:
                self._idle.append(connection)
            else:
                self._uninterrupted(connection.close)
        finally:
            if not self._is_sqlite:
                WATCHDOG.remove(watch)

    def close(self) -> None:
        self._drop_idle()
        if self._owned:
            self._follow_loop()
            self.engine.dispose()

    def before_fork(self) -> None:
        self._drop_idle()
        if self._is_sqlite and not self._in_memory and isinstance(self.engine.pool, QueuePool):
            # A child inherits SQLite's belief that it holds locks on the file, but not the locks. Once the parent
            # let go, another process would delete the write-ahead log under the child, which would read the old one
            # for ever.
            if self._is_async:
                attempts.HELPERS.submit(asyncio.run, greenlet_spawn(self.engine.dispose)).result()
            else:
                self.engine.dispose()

    def after_fork(self) -> None:
        """Two processes on one socket could each read the other's answers."""
        if not self._in_memory:
            # Kept from the garbage collector, which would close what the parent still uses.
            self._inherited += self.engine.pool, self._kept
            self._kept, self._idle = set(), []
            self.engine.dispose(close=False)

    def _take(self, deadline: float, seconds: float) -> Connection:
        self._follow_loop()
        connection = self.engine.connect() if self._is_sqlite else attempts.take(self.engine, deadline, seconds)
        if len(self._kept) < self._room:
            self._kept.add(connection)
        return connection

    def _follow_loop(self) -> None:
        """Async connections belong to one event loop, and set-up often runs in an `asyncio.run` of its own."""
        if self._owned and self._is_async and not self._in_memory:
            before, self._loop = self._loop, asyncio.get_running_loop()
            if before not in (None, self._loop):
                self.engine.dispose(close=False)

    def _uninterrupted(self, give_back: Callable[[], None]) -> None:
        """Cancelled halfway, SQLAlchemy 2.0 loses the place in its pool until the garbage is collected."""
        if self._is_async:
            undisturbed(give_back)
        else:
            give_back()

    def _clean_up(self, connection: Connection, watch: Watch) -> None:
        self._kept.discard(connection)
        if connection.invalidated or watch.fired:
            self._drop_idle()  # they most likely went the same way
        try:
            if watch.fired:
                connection.invalidate()
            connection.close()
        except Exception:  # the error that brought us here says more
            if not connection.closed:
                connection.invalidate()
                connection.close()

    def _drop_idle(self) -> None:
        with suppress(IndexError):
            while True:
                connection = self._idle.pop()
                self._kept.discard(connection)
                connection.invalidate()  # which, unlike a return to the pool, does not wait for the server
                connection.close()


class SharedConnection(Connections):
    """For the pools that hand everybody the same connection, as the engines of test suites often do."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine, owned=False)
        self._turn = threading.Lock()
        self._open: dict[int, Connection] = {}

    @staticmethod
    def suits(engine: Engine) -> bool:
        return isinstance(engine.pool, StaticPool | SingletonThreadPool)

    @contextmanager
    def lend(self, seconds: float, started: float) -> Iterator[tuple[Connection, Watch]]:
        """Never given back to the pool, whose rollback would end the application's transaction."""
        key = 0 if isinstance(self.engine.pool, StaticPool) else threading.get_ident()
        with holding(self._turn):  # or a read could see half of another thread's write
            if key not in self._open or self._open[key].invalidated:
                self._open[key] = self.engine.connect()
            yield self._open[key], Watch(started + seconds)

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def after_fork(self) -> None:
        self._turn = threading.Lock()
        if not self._in_memory:
            self._inherited.append(self._open)
            self._open = {}
        super().after_fork()


@contextmanager
def holding(lock: threading.Lock) -> Iterator[None]:
    """Polled, because the holder may be another task on this very event loop."""
    while not lock.acquire(blocking=False):
        pause(0.002)
    try:
        yield
    finally:
        lock.release()
