"""Getting a connection to a server from a pool, which may wait, connect or ping for as long as it likes.

An attempt that was given up on goes on in its thread, and keeps its place in the pool. A silent server would soon
have them all, for minutes or for good, so each step of an attempt is made to end.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Final
from weakref import WeakSet

from sqlalchemy import Connection, Dialect, Engine
from sqlalchemy.util.concurrency import await_only, greenlet_spawn

from acl_middleware.store import failures
from acl_middleware.store.engines import connect_limits, lift_read_timeout
from acl_middleware.store.watchdog import WATCHDOG, Watch
from acl_middleware.workers import Workers

HELPERS: Final = Workers("acl-connect")
_CURRENT: Final[ContextVar[_Attempt | None]] = ContextVar("acl_attempt", default=None)
_PREPARED: Final[WeakSet[Dialect]] = WeakSet()
_WATCHDOG_FIRST: Final = 0.25
"""A ping whose socket is cut ends at once. One that is cancelled first waits for the server's consent."""


def prepare(engine: Engine) -> None:
    """Let attempts limit their steps. Whatever else connects or pings through this engine is passed on as it is."""
    # SQLAlchemy has no event before a ping, and in 2.0 `do_connect` would change the settings of every connection.
    dialect: Any = engine.dialect
    if dialect not in _PREPARED:
        _PREPARED.add(dialect)
        dialect.connect = partial(_connect, dialect, dialect.connect)
        dialect.do_ping = partial(_ping, dialect, dialect.do_ping)


def take(engine: Engine, deadline: float, seconds: float) -> Connection:
    """A connection by about the deadline. No step of the attempt goes on for much over `seconds`."""
    attempt, left = _Attempt(seconds), deadline - time.monotonic()
    if engine.dialect.is_async:
        try:
            return await_only(_cancelled_after(left + _WATCHDOG_FIRST, attempt, engine))
        except TimeoutError:
            raise failures.no_connection(seconds) from None
    coming = HELPERS.submit(attempt.run, engine)
    try:
        if not wait([coming], left).done:
            raise failures.no_connection(seconds)
    except BaseException:
        coming.add_done_callback(attempt.give_back)
        raise
    return coming.result()


class _Attempt:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._watch = Watch(0)

    def run(self, engine: Engine) -> Connection:
        with self._going_on():
            return engine.connect()

    def give_back(self, coming: Future[Connection]) -> None:
        if coming.exception() is None:
            with self._going_on(), coming.result() as connection:
                self.watch(connection.connection.driver_connection)  # the pool rolls back what it is given

    def watch(self, driver_connection: Any) -> None:
        WATCHDOG.remove(self._watch)
        self._watch = Watch(time.monotonic() + self.seconds, driver_connection)
        WATCHDOG.add(self._watch)

    @contextmanager
    def _going_on(self) -> Iterator[None]:
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)
            WATCHDOG.remove(self._watch)


def _connect(dialect: Dialect, connect: Callable[..., Any], /, *args: Any, **settings: Any) -> Any:
    if (attempt := _CURRENT.get()) is None:
        return connect(*args, **settings)
    limits = connect_limits(dialect.driver, attempt.seconds)
    added = {name: value for name, value in limits.items() if name not in settings}
    connection = connect(*args, **settings, **added)
    if "read_timeout" in added:
        lift_read_timeout(connection)
    attempt.watch(dialect.get_driver_connection(connection))  # SQLAlchemy's first statements on it are still to come
    return connection


def _ping(dialect: Dialect, ping: Callable[[Any], bool], connection: Any) -> bool:
    if attempt := _CURRENT.get():
        attempt.watch(dialect.get_driver_connection(connection))
    return ping(connection)


async def _cancelled_after(seconds: float, attempt: _Attempt, engine: Engine) -> Connection:
    async with asyncio.timeout(seconds):
        return await greenlet_spawn(attempt.run, engine)
