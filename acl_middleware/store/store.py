"""The store as a whole: its database, its cache, and writes that no reader can miss."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable, Iterable, Mapping
from time import perf_counter
from typing import Final, TypeVar

from sqlalchemy import Connection

from acl_middleware.database.database import Database
from acl_middleware.database.runners import Runner
from acl_middleware.policy.model import Policy
from acl_middleware.store import schema
from acl_middleware.store.cache import Cache
from acl_middleware.store.verbs import Change
from acl_middleware.store.writing import lanes, locking
from acl_middleware.store.writing.ledger import Ledger
from acl_middleware.store.writing.sql import Sql
from acl_middleware.store.writing.writer import Writer

T = TypeVar("T")

_STORES: Final[weakref.WeakSet[Store]] = weakref.WeakSet()


class Store:
    def __init__(self, database: Database, policy: Policy, cache_size: int) -> None:
        self.database = database
        self.policy = policy
        self.cache = Cache(database, policy, cache_size)
        self.prepare: Callable[[Writer], None] = lambda writer: None
        _STORES.add(self)

    async def migrate(self, runner: Runner) -> None:
        if not await runner.io(schema.is_current, self.database):
            await runner.write(schema.migrate, self.database)

    async def apply(self, runner: Runner, changes: Iterable[Change], actor: str | None) -> None:
        """All or nothing. `changes` is gone through again if the transaction must be retried."""
        creating = lanes.created_by(changes) if isinstance(changes, list) else {}
        await self.write(runner, lambda writer: writer.apply(changes), actor, creating)

    async def write(
        self, runner: Runner, work: Callable[[Writer], T], actor: str | None, creating: Mapping[str, str] = {}
    ) -> T:
        def prepared(writer: Writer) -> T:
            self.prepare(writer)
            return work(writer)

        def transaction(connection: Connection) -> tuple[T, float]:
            return locking.write(connection, self.policy, actor, prepared, creating, last=True)

        result, wait = await runner.write(
            lambda: self.database.write(transaction, shared=locking.fits_a_lane(creating))
        )
        # Also after a write that changed nothing: another writer may have made the change and still be waiting.
        await wait_out(runner, wait if self.database.leases else 0)
        return result

    async def set_lease(self, runner: Runner, lease: int, actor: str | None) -> None:
        """In two steps: writers may shorten their wait only once no reader holds the earlier lease."""
        revision = await self.write(runner, lambda writer: writer.ledger.set_lease(lease), actor)

        def settle(connection: Connection) -> None:
            ledger = Ledger(Sql(connection), actor, {})
            ledger.settle_lease(revision)
            ledger.close()

        await runner.write(self.database.write, settle)


async def wait_out(runner: Runner, wait: float) -> None:
    """Wait until no reader still trusts an earlier state. The margin covers clocks that run at different rates."""
    end = perf_counter() + (wait * 1.1 + 0.0005 if wait else 0)
    while (left := end - perf_counter()) > 0:  # an event loop's timer may fire early
        await runner.sleep(left)


def _after_fork() -> None:
    for store in list(_STORES):
        store.cache.reset()  # another thread may have held its lock


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
