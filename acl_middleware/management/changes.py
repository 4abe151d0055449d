"""Writes that tell what they changed, and that can be tried without being kept.

What a write does is read from the history that it leaves, so nothing here has to foresee the verbs.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from sqlalchemy import select

from acl_middleware.database.runners import Runner
from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.store.history import Recorded, between, recorded
from acl_middleware.store.store import Store
from acl_middleware.store.tables import history
from acl_middleware.store.verbs import Change, Verbs
from acl_middleware.store.writing.pruning import newest_change
from acl_middleware.store.writing.writer import Writer

T = TypeVar("T")


class Drafts(Verbs[Change]):
    """Each verb checks its arguments and returns the change, without making it."""

    def _submit(self, change: Change) -> Change:
        return change


class _RollBack(Exception):
    pass


def changes_made(writer: Writer, work: Callable[[Writer], object]) -> list[Recorded]:
    """Do the work. Returns what it changed: nothing, if the store already was as asked."""
    writer.flush()
    newest = newest_change(writer)
    work(writer)
    writer.flush()
    query = select(history).where(history.c.id > newest).order_by(history.c.id)
    return [recorded(row) for row in writer.sql.rows(query)]


async def write(store: Store, runner: Runner, work: Callable[[Writer], T], actor: str | None, *, dry_run: bool) -> T:
    """A dry run does all the work and rolls it back, so it finds every mistake that the real one would."""
    if not dry_run:
        return await store.write(runner, work, actor)
    results: list[T] = []

    def attempt(writer: Writer) -> None:
        results.append(work(writer))
        writer.flush()
        raise _RollBack

    with suppress(_RollBack):
        await store.write(runner, attempt, actor)
    return results[-1]


def fingerprint(changes: Sequence[Recorded]) -> str:
    """Equal for two tries of a write that did the same, so that an agreement holds only for what was shown."""
    outline = [(each.verb, each.party, each.object, each.details, each.before) for each in changes]
    return hashlib.sha256(ascii(outline).encode()).hexdigest()[:32]


def span_of(changes: Sequence[Recorded]) -> str:
    return spell_span(changes[0].id, changes[-1].id)


def spell_span(first: int, last: int) -> str:
    return str(first) if first == last else f"{first}-{last}"


def parse_span(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,15})(?:-([0-9]{1,15}))?", text)
    if not found or int(found[1]) > int(found[2] or found[1]):
        raise InvalidInputError(f"Expected the number of a change, or a range such as 57-60, not {quoted(text)}.")
    return int(found[1]), int(found[2] or found[1])


def read_span(writer: Writer, span: tuple[int, int]) -> list[Recorded]:
    changes = [recorded(row) for row in writer.sql.rows(between(*span))]
    if missing := [end for end in span if not changes or end not in (changes[0].id, changes[-1].id)]:
        raise InvalidInputError(f"The history has no change {missing[0]}.")
    return changes
