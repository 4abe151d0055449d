"""Reading who changed what, and when."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Final

from sqlalchemy import Select, func, or_, select

from acl_middleware.database.database import Database
from acl_middleware.store import instants
from acl_middleware.store.tables import history

Step = tuple[Any, ...]
"""A verb, then its arguments. An expiry is an instant as it is stored."""

BEFORE: Final = "before"
"""The key, in the stored details, of what a change replaced or removed. Release 0.1.0 did not write it."""


@dataclass(frozen=True, slots=True)
class HistoryEntry:
    """One change to the stored data."""

    id: int
    """Rises with each change. Pass it as `before` for the next page."""
    time: datetime
    """In UTC."""
    actor: str | None
    """The `actor=` of the transaction; otherwise the caller of the guarded request; otherwise `None`."""
    verb: str
    """The name of the write, such as `grant`."""
    party: str | None
    """Such as `user:alice`, if the change names one."""
    object: str | None
    """Such as `article:1`, if the change names one."""
    details: Mapping[str, Any]
    """The verb's other arguments."""


@dataclass(frozen=True, slots=True)
class Recorded(HistoryEntry):
    """A change, with what the history keeps for undoing it."""

    before: Sequence[Step] | None
    """The steps that would bring back what it replaced or removed. None if the history does not say."""

    @property
    def expires(self) -> int | None:
        text = self.details.get("expires")
        return None if text is None else instants.from_datetime(datetime.fromisoformat(text))


def recorded(row: Any) -> Recorded:
    details = json.loads(row.details)
    steps = details.pop(BEFORE, [] if row.verb == "add_object" else None)
    before = [*map(tuple, steps)] if isinstance(steps, list) and all(map(_is_step, steps)) else None
    when = instants.to_datetime(row.changed_at)
    return Recorded(row.id, when, row.actor, row.verb, row.party, row.object, details, before)


def _is_step(step: object) -> bool:
    """An import takes any JSON for the details."""
    match step:
        case (
            ["grant" | "deny" | "assign", str(), str(), str(), None | int()]
            | ["grant_action" | "deny_action" | "add_member", str(), str(), None | int()]
            | ["move" | "define_role" | "set_creator" | "rename_party" | "rename_action", str(), str()]
            | ["add_object", str(), str(), bool(), None | str(), None | str()]
            | ["set_inherit", str(), bool()]
            | ["define_access_type", str(), list()]
            | ["set_template", str(), dict()]
            | ["add_to_template", str(), str(), list()]
        ):
            return True
    return False


def between(first: int, last: int) -> Select[Any]:
    return select(history).where(history.c.id.between(first, last)).order_by(history.c.id)


def made_together(database: Database, change: HistoryEntry) -> tuple[int, int]:
    """The first and the last change of its transaction: its neighbours of the same time and actor."""
    id_ = history.c.id
    other = (history.c.changed_at != instants.from_datetime(change.time)) | history.c.actor.is_distinct_from(
        change.actor
    )
    below = select(id_).where(other, id_ < change.id).order_by(id_.desc()).limit(1).scalar_subquery()
    above = select(id_).where(other, id_ > change.id).order_by(id_).limit(1).scalar_subquery()
    ((before, after),) = database.fetch(select(below, above), {}, None)
    ends = select(func.min(id_), func.max(id_)).where(id_ > (before or 0), *([id_ < after] if after else []))
    ((first, last),) = database.fetch(ends, {}, None)
    return first or change.id, last or change.id


def _change_of(row: Any) -> HistoryEntry:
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
    return [_change_of(row) for row in database.fetch(query, {}, None)]
