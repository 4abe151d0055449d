"""The store as a whole: its database, its cache, and writes that no reader can miss."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from sqlalchemy import Connection

from acl_middleware.policy.model import Policy
from acl_middleware.runners import Runner
from acl_middleware.store import schema
from acl_middleware.store.cache import Cache, clock
from acl_middleware.store.changes import Change
from acl_middleware.store.database import Database
from acl_middleware.store.writing.writer import Writer

T = TypeVar("T")


class Store:
    def __init__(self, database: Database, policy: Policy, cache_size: int) -> None:
        self.database = database
        self.policy = policy
        self.cache = Cache(database, policy, cache_size)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=partial(_after_fork, weakref.ref(self)))

    async def migrate(self, runner: Runner) -> None:
        if await runner.io(schema.is_current, self.database):
            return
        # Polled, because the holder may be another task on this very event loop.
        while not schema.ALEMBIC_LOCK.acquire(blocking=False):
            await runner.sleep(0.01)
        try:
            await runner.io(schema.migrate, self.database)
        finally:
            schema.ALEMBIC_LOCK.release()

    async def apply(self, runner: Runner, changes: Iterable[Change], actor: str | None) -> None:
        """All or nothing. `changes` is gone through again if the transaction must be retried."""
        await self.write(runner, lambda writer: writer.apply(changes), actor)

    async def write(self, runner: Runner, work: Callable[[Writer], T], actor: str | None) -> T:
        def transaction(connection: Connection) -> tuple[T, float]:
            writer = Writer(connection, self.policy, actor)
            return work(writer), writer.close()

        result, wait = await runner.io(self.database.write, transaction)
        # Also after a write that changed nothing: another writer may have made the change and still be waiting.
        await wait_out(runner, wait)
        return result

    async def set_lease(self, runner: Runner, lease: int, actor: str | None) -> None:
        def announce(writer: Writer) -> int:
            writer.ledger.set_lease(lease)
            return writer.ledger.revision

        revision = await self.write(runner, announce, actor)
        await self.write(runner, lambda writer: writer.ledger.settle_lease(revision), actor)


async def wait_out(runner: Runner, wait: float) -> None:
    """Wait until no reader still trusts an earlier state. The margin covers clocks that run at different rates."""
    end = clock() + (wait * 1.1 + 0.0005 if wait else 0)
    while (left := end - clock()) > 0:  # an event loop's timer may fire early
        await runner.sleep(left)


def _after_fork(reference: weakref.ref[Store]) -> None:
    if store := reference():
        store.database.forget_parent_process()
        store.cache.reset()
