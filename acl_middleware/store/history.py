"""Reading who changed what, and when."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Final

from sqlalchemy import or_, select

from acl_middleware.database.database import Database
from acl_middleware.store import instants
from acl_middleware.store.tables import history

BEFORE: Final = "before"
"""The key, in the stored details, of what a change replaced or removed. Release 0.1.0 did not write it."""


@dataclass(frozen=True, slots=True)
class HistoryEntry:
    """One change to the stored data."""

    id: int
    """Rises in the order of the changes."""
    time: datetime
    actor: str | None
    verb: str
    party: str | None
    object: str | None
    details: Mapping[str, Any]
    """The verb's other arguments."""


def entry_of(row: Any) -> HistoryEntry:
    when = instants.to_datetime(row.changed_at)
    details = json.loads(row.details)
    details.pop(BEFORE, None)
    return HistoryEntry(row.id, when, row.actor, row.verb, row.party, row.object, details)


def read_history(
    database: Database,
    obj: str | None,
    party: str | None,
    limit: int | None,
    before: int | None,
    actor: str | None = None,
) -> list[HistoryEntry]:
    query = select(history).order_by(history.c.id.desc()).limit(limit)
    if obj is not None:
        query = query.where(history.c.object == obj)
    if party is not None:
        query = query.where(or_(history.c.party == party, history.c.other_party == party))
    if actor is not None:
        query = query.where(history.c.actor == actor)
    if before is not None:
        query = query.where(history.c.id < before)
    return [entry_of(row) for row in database.fetch(query, {}, None)]
