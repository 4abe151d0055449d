"""Doing a transaction's work in a lane if it can be, and otherwise under the write lock."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from acl_middleware.policy.model import Policy
from acl_middleware.store.writing import lanes
from acl_middleware.store.writing.ledger import Ledger
from acl_middleware.store.writing.sql import Sql
from acl_middleware.store.writing.writer import Writer

T = TypeVar("T")

_SAME_NAME = ("23505", "40P01")
"""Another lane has added it, or is adding two of them in the other order."""


def write(
    connection: Connection,
    policy: Policy,
    actor: str | None,
    work: Callable[[Writer], T],
    creating: Mapping[str, str],
    *,
    last: bool,
) -> tuple[T, float]:
    """Returns the result, and how long to wait after the commit. `work` may run twice.

    `last` promises that the transaction writes no more. Two that each held a lane and then wanted all would deadlock.
    """

    def attempt(sql: Sql, lane: lanes.Lane | None) -> tuple[T, float]:
        writer = Writer(sql, Ledger(sql, actor, creating, lane), policy)
        return work(writer), writer.close()

    if last and fits_a_lane(creating) and lanes.exist_on(connection):
        sql = Sql(connection, gathering=True)
        sql.send("SAVEPOINT acl_lane")
        try:
            return attempt(sql, lanes.Lane(sql, creating))
        except lanes.NeedsLock:
            pass
        except DBAPIError as error:
            if (getattr(error.orig, "sqlstate", None) or getattr(error.orig, "pgcode", None)) not in _SAME_NAME:
                raise
        sql.send("ROLLBACK TO SAVEPOINT acl_lane")  # which gives the lane up
    return attempt(Sql(connection), None)


def fits_a_lane(creating: Mapping[str, str]) -> bool:
    return 0 < len(creating) <= lanes.BLOCK
