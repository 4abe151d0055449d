"""From a URL to an engine with the settings that the library wants."""

from __future__ import annotations

import math
import time
import uuid
from typing import Any, Final

from sqlalchemy import URL, AsyncAdaptedQueuePool, Engine, NullPool, QueuePool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError
from sqlalchemy.ext.asyncio import create_async_engine

from acl_middleware.database.dialects import dialect_named
from acl_middleware.database.runners import pause
from acl_middleware.errors import InvalidInputError, StoreError

# A URL that names no driver gets the one that our extras install.
_DRIVERS: Final = {"postgres": "postgresql+psycopg", "postgresql": "postgresql+psycopg"} | {
    name: f"{name}+pymysql" for name in ("mysql", "mariadb")
}
_WITH_CONNECT_TIMEOUT: Final = (
    "psycopg",
    "psycopg_async",
    "psycopg2",
    "aiomysql",
    "asyncmy",
    "mysqldb",
    "mariadbconnector",
)


def is_in_memory(url: URL) -> bool:
    return url.get_backend_name() == "sqlite" and (
        (url.database or "").removeprefix("file:") in ("", ":memory:") or url.query.get("mode") == "memory"
    )


def parse_url(address: str | URL) -> URL:
    """No error repeats any of the text: a misread URL has part of its password in some other field."""
    try:
        url = make_url(address)
    except (ArgumentError, ValueError):
        example = "sqlite:///acl.db or postgresql://user@host/name"
        raise InvalidInputError(f"Expected a database URL such as {example}.") from None
    if isinstance(address, str) and url.get_backend_name() != "sqlite" and "@" in f"{url.host}{url.database}":
        raise InvalidInputError("The database URL has a stray '@'. In a password, write it as %40.")
    return url.set(drivername=_DRIVERS.get(url.drivername, url.drivername))


def open_engine(address: str | URL, timeout: float) -> Engine:
    """The sync face of a new engine. Nothing connects yet. The connections to keep are kept by `Pool`."""
    url = parse_url(address)
    try:
        dialect = url.get_dialect()
    except ArgumentError:
        raise InvalidInputError(f"SQLAlchemy knows no database or driver named {url.drivername!r}.") from None
    dialect_named(dialect.name)

    options: dict[str, Any] = {"poolclass": NullPool, "connect_args": _connect_args(url, timeout)}
    if is_in_memory(url):
        # Each connection would be another, empty database, so threads take turns on one.
        poolclass = AsyncAdaptedQueuePool if dialect.is_async else QueuePool
        options |= {"poolclass": poolclass, "pool_size": 1, "max_overflow": 0, "pool_timeout": timeout}
    try:
        engine = create_async_engine(url, **options).sync_engine if dialect.is_async else create_engine(url, **options)
    except ImportError as error:
        extra = "postgresql" if dialect.name == "postgresql" else "mysql"
        advice = "Install it." if dialect.is_async else f"Install it; acl-middleware's [{extra}] extra has a driver."
        raise StoreError(f"The database driver is missing ({error}). {advice}") from error

    if dialect.name == "sqlite":
        event.listen(engine, "connect", lambda connection, record: _prepare_sqlite(connection, timeout))
    elif dialect.driver == "pymysql" and "read_timeout" not in url.query:
        # PyMySQL bounds its handshake by the read timeout alone, which must not then cut a long write short.
        event.listen(engine, "connect", lambda connection, record: setattr(connection, "_read_timeout", None))
    return engine


def _connect_args(url: URL, timeout: float) -> dict[str, Any]:
    driver, seconds = url.get_driver_name(), math.ceil(timeout)
    wanted: dict[str, Any] = {"connect_timeout": seconds} if driver in _WITH_CONNECT_TIMEOUT else {}
    if url.get_backend_name() == "sqlite":
        wanted = {"timeout": timeout, "check_same_thread": False}
    elif driver == "asyncpg":  # whose own names, being numbered, collide behind a pooler
        wanted = {"timeout": timeout, "prepared_statement_name_func": lambda: f"acl_{uuid.uuid4().hex}"}
    elif driver == "pymysql":
        wanted = {"connect_timeout": seconds, "read_timeout": seconds}
    elif driver.startswith("psycopg"):
        # What ends a write, which has no deadline, once the server's host is gone.
        wanted |= {"keepalives_idle": 15, "keepalives_interval": 5, "keepalives_count": 3, "tcp_user_timeout": 30_000}
    return {name: value for name, value in wanted.items() if name not in url.query}


def _prepare_sqlite(connection: Any, timeout: float) -> None:
    cursor = connection.cursor()
    cursor.execute("PRAGMA foreign_keys = ON")
    deadline = time.monotonic() + timeout
    while True:
        try:
            cursor.execute("PRAGMA journal_mode = WAL")
            break
        except Exception as error:
            if "readonly" in str(error):
                break
            # The switch ignores the busy timeout when two processes open a new file at once.
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            pause(0.005)
    cursor.close()
