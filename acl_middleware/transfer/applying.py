"""Writes that report what they changed, and that can be tried without being kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from sqlalchemy import select

from acl_middleware.database.runners import Runner
from acl_middleware.store.store import Store
from acl_middleware.store.tables import history
from acl_middleware.store.verbs import Change, Verbs
from acl_middleware.store.writing.writer import Writer

T = TypeVar("T")


class Drafts(Verbs[Change]):
    """Each verb checks its arguments and returns the change, without making it."""

    def _submit(self, change: Change) -> Change:
        return change


class _RollBack(Exception):
    pass


def apply_counting(writer: Writer, changes: Iterable[Change]) -> int:
    """Returns how many lines the history gained: none if the store already was as asked."""

    def newest() -> int:
        rows = writer.sql.rows(select(history.c.id).order_by(history.c.id.desc()).limit(1))
        return int(rows[0][0]) if rows else 0

    before = newest()
    writer.apply(changes)
    return newest() - before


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
