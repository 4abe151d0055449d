"""Requests are cancelled all the time, at any point of a read or a write."""

import asyncio
from contextlib import suppress

import pytest
from sqlalchemy import create_engine, event
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.util.concurrency import await_only

from acl_middleware import ACL
from acl_middleware.acl import checker_of
from acl_middleware.database import pools
from tests.support.databases import async_url
from tests.support.library import POLICY, stocked
from tests.support.waiting import PATIENCE


async def all_given_back(acl):
    while any(pool._free < pools._SIZE for pool in checker_of(acl).store.database._pools):
        await asyncio.sleep(0.01)


@pytest.mark.parametrize("is_async", [False, True], ids=["sync-engine", "async-engine"])
def test_a_cancelled_call_leaves_no_half_write_no_lock_and_no_lost_connection(database_url, is_async):
    async def write(acl, key):
        async with acl.aio.transaction() as tx:
            tx.add_object(f"doc:{key}")
            tx.grant("user:eve", "read", f"doc:{key}")

    async def scenario():
        make, url = (create_async_engine, async_url(database_url)) if is_async else (create_engine, database_url)
        engine = make(url)
        acl = ACL(engine, POLICY, cache_size=0, timeout=PATIENCE)
        discarded = []
        event.listen(engine.pool, "invalidate", lambda *_: discarded.append(True))
        for step in range(20):
            await acl.aio.check("user:bob", "display", "doc:1")
            calls = asyncio.gather(write(acl, f"new{step}"), acl.aio.check("user:bob", "display", "doc:1"))
            with suppress(TimeoutError):
                await asyncio.wait_for(calls, 0.0002 * 1.4**step)
        await write(acl, "last")
        await all_given_back(acl)
        if engine.name == "sqlite":  # where a discarded connection may keep its lock
            assert not discarded
        added = {entry.object for entry in await acl.aio.history() if entry.verb == "add_object"} - {"doc:1"}
        assert "doc:last" in added
        assert all(await acl.aio.check_many("user:eve", "display", added))
        await engine.dispose() if is_async else engine.dispose()

    with stocked(database_url):
        asyncio.run(asyncio.wait_for(scenario(), PATIENCE))


@pytest.mark.parametrize("member", ["user:eve", "group:a"], ids=["after-a-write", "after-an-error"])
def test_a_call_cancelled_as_its_connection_goes_back_does_not_keep_it(database_url, member):
    async def write(acl):
        async with acl.aio.transaction() as tx:
            tx.add_member("group:a", member=member)

    async def scenario():
        engine = create_async_engine(async_url(database_url))
        acl = ACL(engine, POLICY, timeout=PATIENCE)
        call = asyncio.create_task(write(acl))

        @event.listens_for(engine.pool, "reset", once=True)
        def cancel(*_):
            call.cancel()
            await_only(asyncio.sleep(0.01))

        with pytest.raises(asyncio.CancelledError):
            await call
        await all_given_back(acl)
        await acl.aio.grant("user:eve", "read", "doc:1")
        await engine.dispose()

    with stocked(database_url):
        asyncio.run(asyncio.wait_for(scenario(), PATIENCE))
