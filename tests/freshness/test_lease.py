"""Changing the lease while a reader holds one."""

import asyncio
from contextlib import closing

import pytest
from sqlalchemy import create_engine, event

from acl_middleware import ACL, InvalidInputError
from acl_middleware.store import store
from tests.support.contents import contents
from tests.support.library import POLICY, may_read
from tests.support.waiting import PATIENCE, started, together, until

LONG = 0.7


def lease_and_wait(url):
    state = contents(url)["acl_state"][0]
    return state["lease"] / 1e6, state["writer_wait"] / 1e6


@pytest.fixture
def long_lease(writer, reader):
    writer.set_lease(LONG)
    assert may_read(reader)


def test_a_longer_lease_makes_every_writer_wait_longer(writer, reader, long_lease, database_url):
    with closing(ACL(database_url, POLICY)) as other:
        other.revoke("user:bob", "read", "doc:1")
    assert not may_read(reader)


def test_a_write_after_the_lease_was_shortened(writer, reader, long_lease, database_url):
    writer.set_lease(0)
    writer.revoke("user:bob", "read", "doc:1")
    assert not may_read(reader)
    assert lease_and_wait(database_url) == (0, 0)


def test_a_write_while_the_lease_is_being_shortened(writer, reader, long_lease, database_url):
    shortening = started(writer.set_lease, 0)
    until(lambda: lease_and_wait(database_url)[0] == 0)
    writer.revoke("user:bob", "read", "doc:1")
    assert not may_read(reader)
    shortening.result(PATIENCE)


def test_a_shortening_that_was_cut_off_leaves_the_longer_wait(writer, reader, long_lease, database_url, monkeypatch):
    async def interrupted(runner, wait):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store, "wait_out", interrupted)
        writer.set_lease(0)
    assert lease_and_wait(database_url) == (0, LONG)
    writer.set_lease(0)
    assert lease_and_wait(database_url) == (0, 0)


def test_leases_set_at_once_end_with_one_lease_and_its_wait(writer, database_url):
    leases = [0, 0.2, 0.001, 0.1, 0, 0.05]
    for future in together(*(lambda lease=lease: writer.set_lease(lease) for lease in leases)):
        future.result()
    lease, wait = lease_and_wait(database_url)
    assert lease == wait and lease in leases


def test_repeating_anothers_write_also_waits(writer, reader, long_lease, database_url):
    first = started(writer.revoke, "user:bob", "read", "doc:1")
    until(lambda: not contents(database_url)["acl_grants"])
    writer.revoke("user:bob", "read", "doc:1")
    assert not may_read(reader)
    first.result(PATIENCE)


def test_an_awaited_write_waits_and_lets_the_loop_run(writer, reader, long_lease, database_url):
    async def scenario():
        write = asyncio.create_task(writer.aio.revoke("user:bob", "read", "doc:1"))
        turns = 0
        while not write.done():
            await asyncio.sleep(0)
            turns += not contents(database_url)["acl_grants"] and not write.done()
        await write
        return turns

    assert asyncio.run(scenario()) > 0
    assert not may_read(reader)


@pytest.mark.parametrize(("lease", "queries"), [(0, 5), (60, 0)])
def test_the_lease_decides_whether_a_repeated_check_asks_the_database(writer, database_url, lease, queries):
    writer.set_lease(lease)
    engine, seen = create_engine(database_url), []
    acl = ACL(engine, POLICY, timeout=PATIENCE)
    assert may_read(acl)
    event.listen(engine, "before_cursor_execute", lambda *_: seen.append(1))
    assert all(may_read(acl) for _ in range(5))
    assert len(seen) == queries
    engine.dispose()


@pytest.mark.parametrize("seconds", [-1, 61, float("nan"), float("inf"), "5", None, True])
def test_a_lease_that_is_no_short_time_is_refused(sqlite_url, seconds):
    with pytest.raises(InvalidInputError, match="seconds from 0 to 60"):
        ACL(sqlite_url, POLICY).set_lease(seconds)
