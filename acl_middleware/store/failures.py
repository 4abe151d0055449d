"""What a database error means for the caller."""

from __future__ import annotations

from typing import Final

from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from acl_middleware.errors import StoreError
from acl_middleware.names import printable

_MISSING_TABLE: Final = ("42P01", 1146)
_WORTH_RETRYING: Final = ("40001", "40P01", 1020, 1205, 1213)


def is_database_error(error: BaseException) -> bool:
    # asyncpg lets its own errors, and the socket's, through SQLAlchemy when it cannot connect.
    return isinstance(error, SQLAlchemyError | OSError) or type(error).__module__.startswith("asyncpg")


def is_disconnect(error: BaseException) -> bool:
    return isinstance(error, DBAPIError) and error.connection_invalidated


def is_contention(error: BaseException) -> bool:
    """A deadlock, a serialization failure or a lock that was not freed in time."""
    return _code(error) in _WORTH_RETRYING or "database is locked" in _cause(error)


def store_error(error: BaseException) -> StoreError:
    cause = _cause(error)
    if _code(error) in _MISSING_TABLE or "no such table" in cause:
        if "acl_" in cause:
            return StoreError(f"The ACL tables are missing ({cause}). Run acl.migrate(), or the command `acl migrate`.")
    elif "database is locked" in cause:
        return StoreError("The SQLite database is locked: another connection has kept a write transaction open.")
    return StoreError(f"The ACL store failed: {cause}")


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
    return getattr(original, "sqlstate", None) or getattr(original, "pgcode", None)
