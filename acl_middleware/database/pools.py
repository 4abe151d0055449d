"""Keeping and lending connections.

No lock here is held while waiting, and whatever is waited on is made for that wait. So it does not matter when
gevent patches, or whether the caller is a thread, a greenlet or a task.
"""

from __future__ import annotations

import asyncio
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Final
from weakref import WeakSet

from sqlalchemy import Connection, Engine, QueuePool, SingletonThreadPool, StaticPool, event
from sqlalchemy.util.concurrency import greenlet_spawn

from acl_middleware.database import failures, internals
from acl_middleware.database.connections import Link
from acl_middleware.database.engines import is_in_memory
from acl_middleware.database.runners import done_by, holding, ran_by

_SIZE: Final = 15
_POOLS: Final[WeakSet[Pool]] = WeakSet()
_INHERITED: Final[list[object]] = []
"""Kept from the garbage collector, which would close what the parent process still uses."""
_FORK_LOCKS: Final[dict[int, threading.Lock]] = {}
_pid = os.getpid()


class Pool:
    """Up to `_SIZE` links, of which `kept` stay open. `examine` may refuse a new one."""

    def __init__(self, engine: Engine, examine: Callable[[Link], None], *, autocommit: bool, kept: int) -> None:
        self.engine = engine
        self._examine = examine
        self._autocommit = autocommit
        self._kept = kept
        self._is_remote = engine.name != "sqlite"
        self._is_async: bool = engine.dialect.is_async
        self._reset()
        _POOLS.add(self)
        engine = internals.base_engine(engine)
        if not event.contains(engine, "engine_disposed", _disposed):
            event.listen(engine, "engine_disposed", _disposed)

    def take(self, deadline: float, seconds: float) -> Link:
        """A link that is cut at the deadline, unless it has been given back."""
        if _pid != os.getpid():
            _notice_fork()
        with self._lock:
            turn = None if self._free else Future[None]()
            if turn is None:
                self._free -= 1
            else:
                self._waiting.append(turn)
        try:
            if turn and not done_by(turn, deadline):
                raise failures.unanswered(seconds, ": all connections to it are in use")
            link = self._reuse() or self._open(deadline, seconds)
        except BaseException:
            if turn is None or not turn.cancel():
                self._pass_on()
            raise
        self._lent.add(link)
        if self._is_remote:
            link.start(deadline)
        return link

    def take_idle(self) -> Link | None:
        """A link that is open and free, with no deadline. It never waits or connects."""
        if _pid != os.getpid():
            _notice_fork()
        with self._lock:
            if not self._free:
                return None
            self._free -= 1
        if link := self._reuse():
            self._lent.add(link)
        else:
            self._pass_on()
        return link

    def open_one(self) -> None:
        """For `take_idle` to find, if that can be done."""
        with suppress(Exception):
            self.give_back(self.take(time.monotonic(), 0), sound=True)

    def give_back(self, link: Link, *, sound: bool) -> None:
        link.stop()
        sound = sound and link.is_open
        try:
            if sound and link in self._lent and len(self._idle) < self._kept:
                self._lent.discard(link)
                self._idle.append(link)
            else:
                self._lent.discard(link)
                link.close(politely=sound)
        finally:
            self._pass_on()

    def close(self, *, politely: bool = True) -> None:
        """Links that are in use are closed as they come back. The pool opens new ones if it is used again."""
        _notice_fork()
        self._lent.clear()
        with suppress(IndexError):
            while True:
                self._close(self._idle.pop(), politely)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._free = _SIZE
        self._waiting: deque[Future[None]] = deque()
        self._idle: list[Link] = []
        self._lent: set[Link] = set()

    def _pass_on(self) -> None:
        with self._lock:
            while self._waiting:
                if (turn := self._waiting.popleft()).set_running_or_notify_cancel():
                    break
            else:
                self._free += 1
                return
        turn.set_result(None)

    def _loop(self) -> object:
        """A socket belongs to one event loop, and set-up often runs in an `asyncio.run` of its own."""
        return asyncio._get_running_loop() if self._is_async and self._is_remote else None

    def _reuse(self) -> Link | None:
        while True:
            try:
                link = self._idle.pop()
            except IndexError:
                return None
            if link.loop is self._loop() and time.monotonic() < link.expires:
                return link
            self._close(link, True)

    def _close(self, link: Link, politely: bool) -> None:
        if link.loop is self._loop():
            link.close(politely=politely)
        else:
            link.cut()

    def _open(self, deadline: float, seconds: float) -> Link:
        link = Link(self.engine, autocommit=self._autocommit, loop=self._loop())

        def work() -> None:
            try:
                if self._is_remote:
                    link.start(deadline)
                with failures.wrapped(self.engine.dialect):
                    link.open()
                    self._examine(link)
                    link.end_transaction()
            except BaseException:
                link.close(politely=False)
                raise
            finally:
                link.stop()
            if link.is_cut:  # nobody waits for it any more
                link.close(politely=False)

        try:
            if not self._is_remote:
                work()
                return link
            # An application's engine may have no connect timeout, and its settings are not ours to change.
            if ran_by(work, deadline, on_loop=self._is_async) and link.is_open:
                return link
        except Exception:
            if time.monotonic() < deadline or not self._is_remote:
                raise
        link.cut()
        raise failures.unanswered(seconds, ": the server accepts no connection")


class SharedConnection:
    """For an engine whose database or transaction no second connection would see, as in many test suites."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._pid = os.getpid()
        self._turn = threading.Lock()
        self._open: dict[int, Connection] = {}

    @staticmethod
    def suits(engine: Engine) -> bool:
        return isinstance(engine.pool, StaticPool | SingletonThreadPool) or is_in_memory(engine.url)

    @contextmanager
    def lend(self) -> Iterator[Connection]:
        if self._pid != os.getpid():
            self._pid, self._turn = os.getpid(), threading.Lock()
            if not is_in_memory(self._engine.url):
                _INHERITED.extend((self._open, self._engine.pool))
                self._open = {}
                self._engine.dispose(close=False)
        with holding(self._turn):  # or a read could see half of another thread's write
            if not isinstance(self._engine.pool, StaticPool | SingletonThreadPool):
                with self._engine.connect() as connection:
                    yield connection
                return
            # Never given back to the pool, whose rollback would end the application's transaction.
            key = 0 if isinstance(self._engine.pool, StaticPool) else threading.get_ident()
            if key not in self._open or self._open[key].invalidated:
                self._open[key] = self._engine.connect()
            yield self._open[key]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def _disposed(engine: Engine) -> None:
    for pool in list(_POOLS):
        if pool.engine.pool is engine.pool:
            pool.close()


def _notice_fork() -> None:
    """Two processes on one socket would read each other's answers. uWSGI forks without running Python's hooks."""
    global _pid
    with _FORK_LOCKS.setdefault(os.getpid(), threading.Lock()):
        if _pid == os.getpid():
            return
        for pool in list(_POOLS):
            links = pool._idle
            _INHERITED.extend((links, pool._lent))
            pool._reset()
            if not (pool._is_remote or pool._is_async):  # for the reason in `_before_fork`
                for link in links:
                    link.close(politely=True)
                if isinstance(pool.engine.pool, QueuePool):
                    pool.engine.pool.dispose()
        _pid = os.getpid()


def _before_fork() -> None:
    # A child inherits SQLite's belief that it holds locks on the file, but not the locks. Once the parent let go,
    # another process would delete the write-ahead log under the child, which would read the old one for ever.
    for engine in {pool.engine for pool in list(_POOLS) if not pool._is_remote}:
        if engine.dialect.is_async:
            closing = threading.Thread(target=asyncio.run, args=(greenlet_spawn(engine.dispose),))
            closing.start()
            closing.join()
        else:
            engine.dispose()


def _after_fork() -> None:
    # Sessions write to the store on the engine's own connections.
    for engine in {pool.engine for pool in list(_POOLS)}:
        _INHERITED.append(engine.pool)
        engine.dispose(close=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
