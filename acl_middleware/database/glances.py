"""Reading the revision without a thread, where that cannot hold up an event loop.

At ordinary traffic nearly every request reads it, and the way to a thread and back costs more than the read.
A glance explains no error and tries nothing twice. It gives None, and the ordinary read takes over.
"""

from __future__ import annotations

import asyncio
import os
from collections.abc import Callable, Sequence
from typing import Any, Final

from sqlalchemy import TextClause

from acl_middleware.database.connections import Link
from acl_middleware.database.pools import Pool

_NAME: Final = b"acl_glance"
_SUCCEEDED: Final = (1, 2)
"""libpq's COMMAND_OK and TUPLES_OK."""
_INTEGERS: Final = (20, 21, 23)


class Glance:
    """A tiny statement with one integer parameter, and columns of integers and texts. This one never answers."""

    def at_once(self, value: int | None) -> Sequence[Any] | None:
        return None

    def get_ready(self) -> None:
        """Where blocking is allowed."""

    async def on_loop(self, value: int | None, seconds: float) -> Sequence[Any] | None:
        return None


def glance_at(
    statement: TextClause, readers: Pool, new_pool: Callable[..., Pool], barred: Callable[[], bool]
) -> Glance:
    dialect = readers.engine.dialect
    compiled = statement.compile(dialect=dialect)
    if dialect.driver == "pysqlite" and dialect.paramstyle == "qmark":
        return _AtFile(compiled.string, new_pool(lambda link: link.rows("PRAGMA busy_timeout = 0")), barred)
    if dialect.driver == "psycopg" and dialect.paramstyle == "pyformat" and not dialect.is_async and os.name != "nt":
        return _AtSocket(compiled.string % dict.fromkeys(compiled.binds, "$1"), readers, barred)
    return Glance()


class _AtFile(Glance):
    """On a SQLite connection that fails where another would wait for a lock."""

    def __init__(self, sql: str, pool: Pool, barred: Callable[[], bool]) -> None:
        self._sql = sql
        self._pool = pool
        self._barred = barred
        self._missed = False

    def at_once(self, value: int | None) -> Sequence[Any] | None:
        if self._barred():
            return None
        if (link := self._pool.take_idle()) is None:
            self._missed = True
            return None
        rows = None
        try:
            rows = link.rows(self._sql, (value,))
            link.end_transaction()
        except Exception:
            rows = None
        finally:
            self._pool.give_back(link, sound=rows is not None)
        return rows

    def get_ready(self) -> None:
        if self._missed:
            self._missed = False
            self._pool.open_one()


class _AtSocket(Glance):
    """Through libpq's own calls that do not block, on an idle connection of blocking psycopg."""

    def __init__(self, sql: str, pool: Pool, barred: Callable[[], bool]) -> None:
        self._sql = sql.encode()
        self._pool = pool
        self._barred = barred

    async def on_loop(self, value: int | None, seconds: float) -> Sequence[Any] | None:
        if self._barred() or (link := self._pool.take_idle()) is None:
            return None
        if link.driver.pgconn.parameter_status(b"client_encoding") != b"UTF8":
            self._pool.give_back(link, sound=True)
            return None
        rows = None
        try:
            rows = await self._rows(link, [str(value).encode()], seconds / 4)  # the rest is for the ordinary read
        except Exception:
            rows = None
        finally:
            self._pool.give_back(link, sound=rows is not None)
        return rows

    async def _rows(self, link: Link, values: list[bytes], seconds: float) -> Sequence[Any]:
        libpq = link.driver.pgconn
        if link.driver.prepare_threshold is None:  # behind a pooler
            libpq.send_query_params(self._sql, values)
        else:
            if _NAME not in link.prepared:
                libpq.send_prepare(_NAME, self._sql)
                await _result(libpq, seconds)
                link.prepared.add(_NAME)
            libpq.send_query_prepared(_NAME, values)
        result = await _result(libpq, seconds)
        readers = list(enumerate(int if result.ftype(n) in _INTEGERS else bytes.decode for n in range(result.nfields)))
        return [
            tuple([None if (cell := result.get_value(row, n)) is None else read(cell) for n, read in readers])
            for row in range(result.ntuples)
        ]


async def _result(libpq: Any, seconds: float) -> Any:
    if libpq.flush():
        raise BlockingIOError
    loop, socket, results = asyncio.get_running_loop(), libpq.socket, []
    ended, watching = loop.create_future(), True

    def take_input() -> None:
        nonlocal watching
        try:
            libpq.consume_input()
            while not (libpq.is_busy() or ended.done()):
                if (result := libpq.get_result()) is None:
                    end(True)
                results.append(result)
        except Exception:
            watching = False
            loop.remove_reader(socket)  # libpq has closed it, and the number may soon be another's
            end(False)

    def end(whole: bool) -> None:
        if not ended.done():
            ended.set_result(whole)

    loop.add_reader(socket, take_input)
    timer = loop.call_later(seconds, end, False)
    try:
        if not await ended or results[0].status not in _SUCCEEDED:
            raise ConnectionError
    finally:
        timer.cancel()
        if watching:
            loop.remove_reader(socket)
    return results[0]
