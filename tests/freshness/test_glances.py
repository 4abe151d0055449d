"""Under asyncio the revision is read without a thread, but never in a way that holds up the loop."""

import asyncio
import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import create_engine, make_url

from acl_middleware import ACL, StoreError
from acl_middleware.database.runners import LoopRunner
from tests.support.contents import connected
from tests.support.library import POLICY, stocked
from tests.support.proxy import relayed
from tests.support.waiting import PATIENCE

on_postgresql = pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)


@pytest.fixture
def threads(monkeypatch):
    """Each piece of work that was sent to a thread."""
    sent, io = [], LoopRunner.io
    monkeypatch.setattr(LoopRunner, "io", lambda runner, work, *args: sent.append(work) or io(runner, work, *args))
    return sent


async def may_read(acl, user="user:bob", obj="doc:1"):
    return (await acl.aio.check(user, "display", obj)).allowed


async def warm(acl):
    for _ in range(3):
        assert await may_read(acl)


async def turns_until(task):
    """It would end before the first, if it held up the loop."""
    for _ in range(5):
        await asyncio.sleep(0.01)
        assert not task.done()


@pytest.mark.parametrize("database_url", ["sqlite", "postgresql"], indirect=True)
def test_no_thread_until_something_must_be_read_again(writer, database_url, threads):
    async def scenario(acl):
        await warm(acl)
        threads.clear()
        await warm(acl)
        writer.add_member("group:staff", member="user:Zoë 😀")
        await warm(acl)
        assert threads == []
        writer.revoke("user:bob", "read", "doc:1")
        assert not await may_read(acl)

    writer.set_lease(0)
    with closing(ACL(database_url, POLICY, timeout=PATIENCE)) as acl:
        asyncio.run(scenario(acl))


def test_a_locked_file_is_waited_for_in_a_thread(sqlite_url):
    """Without the write-ahead log, a writer keeps readers out."""

    async def scenario():
        await warm(acl)
        with closing(sqlite3.connect(make_url(sqlite_url).database)) as holder:
            holder.execute("BEGIN EXCLUSIVE")
            await turns_until(check := asyncio.ensure_future(may_read(acl)))
        assert await check

    engine = create_engine(sqlite_url, connect_args={"timeout": PATIENCE})
    with stocked(engine, timeout=PATIENCE) as acl:
        acl.set_lease(0)
        asyncio.run(scenario())
    engine.dispose()


@on_postgresql
def test_a_read_that_waits_lets_the_loop_run_and_may_be_cancelled(writer, database_url):
    async def scenario(acl):
        await warm(acl)
        with connected(database_url) as holder:
            holder.exec_driver_sql("LOCK TABLE acl_state")
            await turns_until(first := asyncio.ensure_future(may_read(acl)))
            first.cancel()
            await turns_until(second := asyncio.ensure_future(may_read(acl)))
        assert await second
        await warm(acl)

    writer.set_lease(0)
    with closing(ACL(database_url, POLICY, timeout=PATIENCE)) as acl:
        asyncio.run(scenario(acl))


@on_postgresql
def test_a_lost_connection_is_replaced_and_a_silent_server_is_an_error(writer, database_url):
    async def scenario(acl):
        await warm(acl)
        relay.drop()
        await warm(acl)
        relay.fall_silent()
        with pytest.raises(StoreError, match="did not answer"):
            await may_read(acl)

    writer.set_lease(0)
    with relayed(database_url) as relay, closing(ACL(relay.url, POLICY, timeout=3)) as acl:
        asyncio.run(scenario(acl))
