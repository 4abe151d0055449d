"""What a database error means for the caller."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Final

from sqlalchemy import Dialect
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from acl_middleware.errors import StoreError
from acl_middleware.names import printable

MIGRATE: Final = "Run acl.migrate(), or the command `acl migrate`."

# PostgreSQL's codes, MariaDB's and MySQL's numbers, and the words that SQLite's messages begin with.
_MISSING_TABLE: Final = ("42P01", 1146, "no such table")
_MISSING_COLUMN: Final = ("42703", 1054, "no such column")
_FORBIDDEN: Final = ("42501", 1044, 1142)
_READ_ONLY: Final = ("25006", 1290, 1792, "attempt to write a readonly database")
_FULL: Final = ("53100", 1021, 1114, "database or disk is full")
_UNWRITTEN: Final = ("disk I/O error",)
_LOCKED: Final = ("55P03", 1205, 3024, "database is locked")
_LOST_A_RACE: Final = ("40001", "40P01", 1020, 1213)
_DONE_ALREADY: Final = (1050, 1060, 1061, 1062, 1091, 1412, 1684)


class Unanswered(Exception):
    """The server kept us waiting until the deadline. It leaves `translated` as a `StoreError`."""


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except Unanswered as error:
        raise StoreError(*error.args) from None
    except Exception as error:
        # asyncpg lets its own errors, and the socket's, through SQLAlchemy when it cannot connect.
        if isinstance(error, SQLAlchemyError | OSError) or type(error).__module__.startswith("asyncpg"):
            raise StoreError(_explanation(error)) from error
        raise


@contextmanager
def wrapped(dialect: Dialect, connection: Any = None, sql: str | None = None) -> Iterator[None]:
    """Raise the errors of direct calls to a driver as SQLAlchemy would."""
    try:
        yield
    except dialect.loaded_dbapi.Error as error:
        kind, lost = dialect.loaded_dbapi.Error, dialect.is_disconnect(error, connection, None)
        raise DBAPIError.instance(sql, None, error, kind, connection_invalidated=lost) from error


def is_disconnect(error: BaseException) -> bool:
    return (isinstance(error, DBAPIError) and error.connection_invalidated) or isinstance(error, ConnectionResetError)


def is_contention(error: BaseException) -> bool:
    """A deadlock, a serialization failure or a lock that was not freed in time."""
    return _code(error) in _LOCKED + _LOST_A_RACE


def was_done_already(error: BaseException) -> bool:
    """On MariaDB: another has made this change to the tables or their rows, or is making it now."""
    return _code(error) in _DONE_ALREADY


def too_slow(seconds: float) -> StoreError:
    return StoreError(*unanswered(seconds).args)


def unanswered(seconds: float, detail: str = "") -> Unanswered:
    return Unanswered(f"The ACL store did not answer within {seconds:.3g} seconds{detail}.")


def outcome_unknown(error: BaseException) -> StoreError:
    return StoreError(
        f"The connection to the ACL store was lost during the commit ({_cause(error)}). "
        "The change may or may not have been made; repeat it to be sure."
    )


def _explanation(error: BaseException) -> str:
    code, cause = _code(error), _cause(error)
    if code in _MISSING_TABLE and "acl_" in cause:
        return f"The ACL tables are missing ({cause}). {MIGRATE}"
    statement = getattr(error, "statement", None)  # which may be one on the application's own tables
    if code in _MISSING_COLUMN and (statement is None or "acl_state" in statement):
        hint = "If the column is one of a bound model, migrate the application's own tables."
        return f"The ACL tables do not fit this version of acl-middleware ({cause}). {MIGRATE} {hint}"
    if code in _FORBIDDEN:
        return (
            f"The database role lacks a right ({cause}). It needs SELECT, INSERT, UPDATE and DELETE on the acl_ "
            "tables, and only a role that may create tables can migrate them."
        )
    if code in _READ_ONLY:
        return f"The ACL store is read-only ({cause}). It must be the primary database, and writable."
    if code in _FULL:
        return f"The ACL store is out of disk space ({cause})."
    if code in _UNWRITTEN:
        return f"The ACL store's file cannot be read or written ({cause}). Is its disk full, or its quota used up?"
    if code in _LOCKED:
        return f"The ACL store is locked: another connection has kept a write transaction open ({cause})."
    if code in _LOST_A_RACE:
        return f"The transaction collided with another ({cause}). Roll it back and run it again."
    return f"The ACL store failed: {cause}"


def _cause(error: BaseException) -> str:
    """The driver's own words. SQLAlchemy's add the statement and its parameters."""
    original = getattr(error, "orig", None) or error
    return printable(str(original).strip().partition("\n")[0] or type(original).__name__)


def _code(error: BaseException) -> object:
    original = getattr(error, "orig", None)
    if original is None:
        return None
    if original.args and isinstance(original.args[0], int):
        return original.args[0]
    return getattr(original, "sqlstate", None) or getattr(original, "pgcode", None) or str(original).partition(":")[0]
