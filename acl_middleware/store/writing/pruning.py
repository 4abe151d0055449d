"""Deleting old history."""

from __future__ import annotations

from datetime import datetime

from sqlalchemy import func, select

from acl_middleware.store import instants
from acl_middleware.store.tables import history
from acl_middleware.store.writing.writer import Writer


def newest_change(writer: Writer) -> int:
    rows = writer.sql.rows(select(history.c.id).order_by(history.c.id.desc()).limit(1))
    return int(rows[0].id) if rows else 0


def prune_history(writer: Writer, before: datetime, settled: int) -> int:
    """Returns how many changes were deleted. The history says that they were.

    `settled` is what `newest_change` gave in an earlier write, which has waited out the lease. A creation looks in the
    history for a removal of its name that may still be waiting, so no later change may go.
    """
    writer.flush()
    id_ = history.c.id
    # By id, so that clocks that disagree leave no gap: undo must see every change after the one that it undoes.
    newer = select(id_).where(history.c.changed_at >= instants.from_datetime(before)).order_by(id_).limit(1)
    old = id_ <= min([settled, *(row.id - 1 for row in writer.sql.rows(newer))])
    if not (count := writer.sql.rows(select(func.count()).select_from(history).where(old))[0][0]):
        return 0
    # First, so that the table is never empty and no id is used again.
    writer.ledger.record("prune_history", details={"until": before.isoformat(), "changes": count})
    writer.flush()
    return writer.sql.run(history.delete().where(old))
