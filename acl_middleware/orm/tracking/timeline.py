"""The order in which a transaction's changes are made.

Staged changes keep their order, and so do the rows'. A flush comes later than the code that caused it, so the
two are merged: a staged change goes after the inserts that follow it, which may be of the rows that it names,
and before the moves and deletes that follow it. One that names a new instance always waits for its insert.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal, NamedTuple

from sqlalchemy import inspect

from acl_middleware.errors import InvalidInputError
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.users import Users
from acl_middleware.store.store import Store
from acl_middleware.store.verbs import Change


@dataclass(frozen=True, slots=True)
class Unsaved:
    """Stands in a change for an instance whose row is not inserted yet."""

    binding: Binding | Users
    instance: Any

    def name(self) -> str:
        # Not from its attributes: after a rolled-back insert they hold a key that another row may get.
        if (identity := inspect(self.instance).identity) is None:
            model = type(self.instance).__name__
            raise InvalidInputError(f"A staged ACL change names a new {model} that is not in the session. Add it.")
        return self.binding.party(self.instance) if isinstance(self.binding, Users) else self.binding.name(identity)


class Staged(NamedTuple):
    actor: str | None
    change: Change
    store: Store | None
    """That of the ACL which staged it. None if it follows from the rows."""


class Flushed(NamedTuple):
    """What a flush or a bulk DELETE did. A row that is inserted or moved comes with its parent."""

    actor: str | None
    inserted: Mapping[str, str]
    moved: Mapping[str, str]
    deleted: Set[str]


class Step(NamedTuple):
    actor: str | None
    kind: Literal["staged", "inserted", "moved", "deleted"]
    """The name of the `Syncer` method that takes the items."""
    items: list[Any]
    store: Store | None = None


def steps(events: Sequence[Staged | Flushed]) -> list[Step]:
    """Like neighbours are joined, so that a loop with a flush in each round still writes in batches."""
    merged = _merged(_old_users_first(events))
    runs = groupby((s for s in merged if s.items), key=lambda step: (step.actor, step.kind, step.store))
    return [Step(actor, kind, [i for step in run for i in step.items], store) for (actor, kind, store), run in runs]


def _old_users_first(events: Sequence[Staged | Flushed]) -> list[Staged | Flushed]:
    """Where a new user takes a deleted one's id in one flush, the removal must not take what is staged for the new."""
    first_named: dict[int, int] = {}
    places: list[float] = list(range(len(events)))
    for position, event in enumerate(events):
        if isinstance(event, Staged):
            for new in (each for each in event.change.arguments if isinstance(each, Unsaved)):
                first = first_named.setdefault(id(new.instance), position)
                if event.store is None:  # such a removal names the new user's instance
                    places[position] = first - 0.5
    return [events[position] for position in sorted(range(len(events)), key=places.__getitem__)]


def _merged(events: Sequence[Staged | Flushed]) -> Iterator[Step]:
    due = _awaited_flushes(events)
    held: deque[tuple[int, Staged]] = deque()

    def release(position: int) -> Iterator[Step]:
        while held and held[0][0] <= position:
            actor, change, store = held.popleft()[1]
            arguments = tuple(each.name() if isinstance(each, Unsaved) else each for each in change.arguments)
            yield Step(actor, "staged", [change._replace(arguments=arguments)], store)

    for position, event in enumerate(events):
        if isinstance(event, Staged):
            held.append((due[position], event))
            continue
        deleted = sorted(name for name in event.deleted if name not in event.inserted)
        if len(deleted) < len(event.deleted):  # a key passes to a new row, and what was meant for the old must not
            yield from release(position - 1)
        yield Step(event.actor, "inserted", list(event.inserted.items()))
        if event.moved or deleted:
            yield from release(position)
        yield Step(event.actor, "moved", list(event.moved.items()))
        yield Step(event.actor, "deleted", deleted)
    yield from release(len(events))


def _awaited_flushes(events: Sequence[Staged | Flushed]) -> dict[int, int]:
    """For the position of each staged change, that of the flush which inserts the last of its new instances."""
    due: dict[int, int] = {}
    next_insert: dict[str, int] = {}
    for position, event in reversed(list(enumerate(events))):
        if isinstance(event, Flushed):
            next_insert.update(dict.fromkeys(event.inserted, position))
        else:
            new = (each.name() for each in event.change.arguments if isinstance(each, Unsaved))
            due[position] = max((next_insert.get(name, 0) for name in new), default=0)
    return due
